"""The tables and the chart of docs/speed.md."""

import re
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.speed import alone
from benchmarks.speed import everyday as days
from benchmarks.speed.comparison import Comparison
from jaxqr._runtime.resources import cores

PAGE = Path(__file__).parents[2] / "docs" / "speed.md"


def _seconds(value: float) -> str:
    number, unit = (value * 1000, "ms") if value < 0.9995 else (value, "s")
    return f"{number:.3g} {unit}"


def _ratio(value: float, met: bool) -> str:
    return f"{value:.1f}" if met else f"**{value:.1f}**"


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
        ratio, target = day.ours / day.theirs, days.TARGETS[day.name]
        name, share = f"{len(days.DAYS[day.name])} fits, {day.name}", f"{ratio:.2f}"
        shown = share if ratio <= target else f"**{share}**"
        return [name, _seconds(day.ours), _seconds(day.theirs), shown, target]

    return _table("day | jaxqr | R | share of R's time | target", map(row, days.measure_days()))


def warm(found: list[Comparison]) -> str:
    def row(c: Comparison) -> list[object]:
        times = map(_seconds, (c.floor, c.ours.wall))
        ratio = _ratio(c.ratio, c.ratio >= c.job.target)
        return [c.job.name, *times, f"{_seconds(c.theirs.wall)}, `{c.peer}`", ratio, c.job.target]

    return _table("job | one pass | jaxqr | best peer | ratio | target", map(row, found))


def costs(found: list[Comparison]) -> str:
    def row(c: Comparison) -> list[object]:
        firsts = map(_seconds, (c.ours.first, c.cached_first, c.theirs.first))
        cpu = f"{_seconds(c.ours.cpu)}, {_seconds(c.theirs.cpu)}"
        return [c.job.name, *firsts, cpu, f"{c.ours.mebibytes:,.0f}, {c.theirs.mebibytes:,.0f}"]

    header = "job | first call | with the cache | the peer's | warm CPU time | peak MiB"
    return _table(header, map(row, found))


def others(found: list[Comparison]) -> str:
    def row(c: Comparison) -> list[object]:
        return [c.job.name, "; ".join(f"`{peer}` {fate}" for peer, fate in c.others.items())]

    return _table("job | the other peers", (row(c) for c in found if c.others))


def long_problems() -> str:
    rows = (
        [name, f"{n:,}", _seconds(run.wall), f"{1e6 * run.wall / n:.2f}", f"{run.mebibytes:,.0f}"]
        for name, n, run in alone.long_problems()
    )
    return _table("job | rows | warm | µs for each row | peak MiB", rows)


def gradients() -> str:
    rows = (
        [name, _seconds(a.wall), _seconds(b.wall), _ratio(b.wall / a.wall, b.wall <= 2 * a.wall)]
        for name, a, b in alone.gradients()
    )
    return _table("fit | value | value and gradient | ratio", rows)


def imports() -> str:
    ours, theirs = (_seconds(alone.import_seconds(name)) for name in ("jaxqr", "jax"))
    return f"`import jaxqr` takes {ours}, and `import jax` {theirs}."


def chart(found: list[Comparison]) -> None:
    """Write the ratios, beside their targets, to a picture by the page."""
    figure = Figure(figsize=(8, 0.3 * len(found) + 1.2), layout="constrained")
    ax, places = figure.subplots(), np.arange(len(found))
    ax.barh(places, [c.ratio - 1 for c in found], 0.6, 1, color="#56B4E9", label="measured")
    targets = [c.job.target for c in found]
    ax.plot(targets, places, "|", color="black", markersize=12, markeredgewidth=2, label="target")
    ax.set_yticks(places, [c.job.name for c in found])
    ax.set(xscale="log", xlabel="times as fast as the best peer, warm", ylim=(len(found), -1))
    ax.set_xticks(ticks := [1, 2, 5, 10, 20, 50], map(str, ticks))
    ax.secondary_yaxis("right").set_yticks(places, [f"{c.ratio:.1f}" for c in found])
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    figure.savefig(PAGE.with_suffix(".png"), dpi=110, metadata={"Software": None})


def write(section: str, text: str) -> None:
    """Put the text between the page's marks for that section."""
    marks = rf"(<!-- {section} -->\n).*?(<!-- end -->)"
    page = PAGE.read_text(encoding="utf-8")
    page, count = re.subn(marks, lambda m: f"{m[1]}\n{text}\n\n{m[2]}", page, flags=re.DOTALL)
    if count != 1:
        raise LookupError(f"{PAGE.name} needs the marks <!-- {section} --> and <!-- end -->.")
    PAGE.write_text(page, encoding="utf-8")
