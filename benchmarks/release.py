"""Times the resampling and the first calls beside another commit's, and checks both answers.

Usage: python -m benchmarks.release COMMIT
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.speed import data as sets
from benchmarks.speed.methods import REFITTED
from benchmarks.speed.processes import measure_ours

_ROUNDS = 3


class Job(NamedTuple):
    """`time` is a field of `Run`. The two answers must agree to within the relative `tolerance`."""

    name: str
    method: str
    data: sets.Data
    time: str
    tolerance: float = 1e-6


def jobs() -> Iterator[Job]:
    data = sets.triangular(5000, sets.QUARTILES, False)
    data["X"] = data["X"][:, [0, 1, 2, 3, 4, -2, -1]]
    for which, name in enumerate(REFITTED):
        # The default estimators may differ, and ivqr's search may end elsewhere in a flat stretch.
        tolerance = 0.5 if "default" in name else 0.1 if "ivqr" in name else 1e-6
        for clusters, kind in (0, "200 bootstrap draws"), (50, "jackknife of 50 clusters"):
            own = data | {"which": np.array([which]), "clusters": np.array([clusters])}
            yield Job(f"{name}, {kind}", "refits", own, "wall", tolerance)
    for n, p in (500, 5), (12_000, 12), (100_000, 10):
        for method, kind in ("solve", ""), ("jitted_solve", " under jit"):
            name = f"first call of `solve`{kind}, {n:,} x {p}"
            yield Job(name, method, sets.simulated(n, p, False), "first")
    yield Job("first call of Table 6.1", "table_6_1", sets.table_6_1(), "first")


def main(commit: str) -> None:
    print(f"| Job | {commit} | Now | Times as fast |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jaxqr"])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for job in jobs():
            times = []
            for _ in range(_ROUNDS):
                old, new = (
                    measure_ours(job.method, job.data, repeat=0.5, source=source)
                    for source in (folder, None)
                )
                if (
                    not abs(new.answer - old.answer).mean()
                    <= job.tolerance * abs(old.answer).mean()
                ):
                    raise ArithmeticError(f"The two answers differ: {job.name}.")
                times.append([getattr(run, job.time) for run in (old, new)])
            before, now = np.median(times, axis=0)
            print(f"| {job.name} | {before:.3g} s | {now:.3g} s | {before / now:.1f} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
