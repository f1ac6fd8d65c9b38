"""Times jaxqr beside its peers, and writes the tables and the chart of docs/speed.md.

Usage: python -m benchmarks.speed [WORDS ...]
Given words, it runs only the jobs and sections whose names hold one, and prints their tables.
"""

import sys

from benchmarks.speed import report
from benchmarks.speed.comparison import compare
from benchmarks.speed.jobs import JOBS

ALONE = {
    "everyday": report.everyday,
    "gradients": report.gradients,
    "batches": report.batches,
    "growth": report.growth,
    "policy": report.policy,
    "censoring": report.censoring,
    "noncrossing": report.noncrossing,
    "distributions": report.distributions,
    "long": report.long_problems,
    "imports": report.imports,
}


def main(words: list[str]) -> None:
    def wanted(name: str) -> bool:
        return not words or any(word in name for word in words)

    def publish(section: str, text: str) -> None:
        print(f"\n{text}", flush=True)
        if not words:
            report.write(section, text)

    publish("machine", report.machine())
    found = []
    for job in (job for job in JOBS if wanted(job.name)):
        try:
            found.append(compare(job))
            print(f"{job.name}: {found[-1].ratio:.1f} (target {job.target})", flush=True)
        except FileNotFoundError as error:
            if not str(error.filename).endswith(".csv"):
                raise
            print(f"{job.name}: skipped; tests/expected/README.md says where to get its data.")
    if found:
        for table in (report.warm, report.costs, report.others):
            publish(table.__name__, table(found))
    if not words:
        report.chart(found)
    for section in filter(wanted, ALONE):
        publish(section, ALONE[section]())


if __name__ == "__main__":
    main(sys.argv[1:])
