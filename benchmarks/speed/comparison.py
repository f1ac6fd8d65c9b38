"""One job, timed for jaxqr and then for each peer."""

import tempfile
from typing import NamedTuple

import numpy as np

from benchmarks.speed.jobs import Job
from benchmarks.speed.processes import Run, measure, measure_ours

_FIRST_LIMIT, _ONLY_LIMIT = 90, 600
_FOR_SCALE = ("statsmodels", "pyfixest")


class Comparison(NamedTuple):
    """`others` says what became of each peer but the best; `floor` is one pass over the data."""

    job: Job
    ours: Run
    cached_first: float
    floor: float
    peer: str
    theirs: Run
    others: dict[str, str]

    @property
    def ratio(self) -> float:
        return self.theirs.wall / self.ours.wall


def compare(job: Job) -> Comparison:
    """Raises unless some peer has our answer."""
    data = job.data()
    with tempfile.TemporaryDirectory() as cache:
        ours = measure_ours(job.ours, data, repeat=3, cache=cache)
        cached = measure_ours(job.ours, data, repeat=1e-9, cache=cache)
    fits = np.array([job.fits or len(data["taus"])])
    floor = measure_ours("one_pass", data | {"fits": fits}, repeat=0.3).wall

    right: dict[str, Run] = {}
    others = {}
    for peer in job.peers:
        # A method that takes much longer than the best so far need not finish.
        limit = min([_FIRST_LIMIT, *(5 + 1.25 * run.wall for run in right.values())])
        limit = _FIRST_LIMIT if peer in _FOR_SCALE else limit
        run = measure(peer, data, limit if len(job.peers) > 1 else _ONLY_LIMIT)
        if isinstance(run, str):
            others[peer] = run
            continue
        run = run._replace(wall=job.repeats * run.wall, cpu=job.repeats * run.cpu)
        if job.agree(data, ours.answer, run.answer):
            right[peer], others[peer] = run, f"{run.wall:.3g} s"
        else:
            others[peer] = f"{run.wall:.3g} s, inexact"
    if not right:
        raise ArithmeticError(f"No peer has jaxqr's answer to '{job.name}': {others}")
    best = min(right, key=lambda peer: right[peer].wall)
    del others[best]
    return Comparison(job, ours, cached.first, floor, best, right[best], others)
