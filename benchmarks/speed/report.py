"""The tables and the chart of docs/speed.md."""

import re
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.speed import alone
from benchmarks.speed import batches as batched
from benchmarks.speed import everyday as days
from benchmarks.speed import growth as growing
from benchmarks.speed.comparison import Comparison
from jaxqr._runtime.resources import cores

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"


def _seconds(value: float) -> str:
    number, unit = (value * 1000, "ms") if value < 0.9995 else (value, "s")
    return f"{number:.3g} {unit}"


def _table(header: str, rows: Iterable[Sequence[object]]) -> str:
    lines = [header, *(" | ".join(map(str, row)) for row in rows)]
    lines = [f"| {line} |" for line in lines]
    return "\n".join([lines[0], "|---" * (header.count("|") + 1) + "|", *lines[1:]])


def machine() -> str:
    script = "cat(paste0('R ', getRversion(), ' and quantreg ', packageVersion('quantreg')))"
    r = subprocess.run(["Rscript", "-e", script], check=True, capture_output=True, text=True).stdout
    device = jax.devices()[0].device_kind
    return f"Measured on {cores()} cores, with JAX {jax.__version__} on the {device}, {r}."


def everyday() -> str:
    def row(day: days.Day) -> list[object]:
        name, share = f"{len(days.DAYS[day.name])} fits, {day.name}", day.ours / day.theirs
        print(f"{name}: {share:.2f} (target {days.TARGETS[day.name]})", flush=True)
        return [name, _seconds(day.ours), _seconds(day.theirs), f"{share:.2f}"]

    return _table("Job | jaxqr | R | Share of R's time", map(row, days.measure_days()))


def warm(found: list[Comparison]) -> str:
    def row(c: Comparison) -> list[object]:
        times = map(_seconds, (c.floor, c.ours.wall))
        return [c.job.name, *times, f"{_seconds(c.theirs.wall)}, `{c.peer}`", f"{c.ratio:.1f}"]

    return _table("Job | One pass | jaxqr | Best alternative | Ratio", map(row, found))


def costs(found: list[Comparison]) -> str:
    # The peers compile nothing, and a slow one runs only once, so its first call is its warm time.
    def row(c: Comparison) -> list[object]:
        firsts = map(_seconds, (c.ours.first, c.cached_first))
        cpu = f"{_seconds(c.ours.cpu)}, {_seconds(c.theirs.cpu)}"
        return [c.job.name, *firsts, cpu, f"{c.ours.mebibytes:,.0f}, {c.theirs.mebibytes:,.0f}"]

    header = "Job | First call | First call with the cache | Warm CPU time | Peak memory, MiB"
    return _table(header, map(row, found))


def others(found: list[Comparison]) -> str:
    def row(c: Comparison) -> list[object]:
        return [c.job.name, "; ".join(f"`{peer}` {fate}" for peer, fate in c.others.items())]

    return _table("Job | Other methods", (row(c) for c in found if c.others))


def long_problems() -> str:
    rows = (
        [name, f"{n:,}", _seconds(run.wall), f"{1e6 * run.wall / n:.2f}", f"{run.mebibytes:,.0f}"]
        for name, n, run in alone.long_problems()
    )
    return _table("Job | Rows | Warm time | µs per row | Peak memory, MiB", rows)


def distributions() -> str:
    rows = (
        [name, _seconds(small.wall), _seconds(large.wall), f"{large.mebibytes:,.0f}"]
        for name, small, large in alone.distributions()
    )
    return _table("Method | 100,000 rows | 1,000,000 rows | Their peak memory, MiB", rows)


def gradients() -> str:
    # Only the ratio, since the warm table has the time of each fit.
    rows = ([name, f"{both.wall / fit.wall:.1f}"] for name, fit, both in alone.gradients())
    return _table("Fit | Time with the gradient, as a multiple", rows)


def batches() -> str:
    study, split = batched.measure("power_study"), batched.measure("sharded")
    return (
        f"The batch takes {_seconds(study['first'])} on its first call, and "
        f"{_seconds(study['warm'])} warm. The loop takes {_seconds(study['loop'])}, which is "
        f"{study['loop'] / study['warm']:.1f} times as long.\nIntervals of 1.96 standard errors "
        f"cover {study['least']:.1%} to {study['most']:.1%} of the time in the nine cells. Sharded "
        f"over {batched.DEVICES} CPU devices,\na batch takes {split['all'] / split['one']:.2f} "
        "times the CPU time that it takes on one."
    )


def growth() -> str:
    def row(name: str) -> list[str]:
        usual, factors = growing.measure_job(name)
        cells = (f"{own.seconds:.1f}, {own.memory:.1f}" for own in factors)
        return [name, _seconds(usual.seconds), *cells]

    header = " | ".join(["Job", "Usual time", *map(str.capitalize, growing.DIMENSIONS)])
    return _table(header, map(row, growing.JOBS))


def policy() -> str:
    ours, surface = alone.policy_and_surface()
    return (
        f"On 12,000 x 12, a policy after `control_variate` takes {_seconds(ours.wall)} warm.\n"
        f"That is {ours.wall / surface.wall:.1f} times a surface with standard errors on its grid "
        "of 25 x 25."
    )


def censoring() -> str:
    ours, plain = alone.censored_and_plain_surface()
    return (
        "With a fifth of the outcomes censored, the 19 x 19 surface on 12,000 x 12 takes "
        f"{_seconds(ours.wall)} warm.\nThat is {ours.wall / plain.wall:.1f} times the "
        "uncensored one."
    )


def noncrossing() -> str:
    rows = (
        [name, _seconds(joint.wall), _seconds(apart.wall), f"{joint.wall / apart.wall:.1f}"]
        for name, joint, apart in alone.joint_and_separate()
    )
    return _table("Regressors | Jointly | Separately | Multiple", rows)


def imports() -> str:
    ours, theirs = (_seconds(alone.import_seconds(name)) for name in ("jaxqr", "jax"))
    return f"`import jaxqr` takes {ours}, and `import jax` {theirs}."


def chart(found: list[Comparison]) -> None:
    """Write the ratios to a picture by the page."""
    figure = Figure(figsize=(8, 0.3 * len(found) + 0.8), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(found))
    ax.barh(places, [c.ratio - 1 for c in found], 0.6, 1, color="#56B4E9")
    ax.set_yticks(places, [c.job.name for c in found])
    ax.set(xscale="log", xlabel="Times as fast as the best alternative", ylim=(len(found), -1))
    ax.set_xticks(ticks := [1, 2, 5, 10, 20, 50], map(str, ticks))
    ax.grid(axis="x", color="0.85")
    ax.set_axisbelow(True)
    figure.savefig(PAGE.with_suffix(".png"), dpi=110, metadata={"Software": None})


def write(section: str, text: str) -> None:
    """Put the text between the page's marks for that section."""
    marks = rf"(<!-- {section} -->\n).*?(<!-- end -->)"
    page = PAGE.read_text(encoding="utf-8")
    page, count = re.subn(marks, lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page, flags=re.DOTALL)
    if count != 1:
        raise LookupError(f"{PAGE.name} needs the marks <!-- {section} --> and <!-- end -->.")
    PAGE.write_text(page, encoding="utf-8")
