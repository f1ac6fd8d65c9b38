"""The tables of "Hard designs" in docs/simulations.md.

Usage: python -m benchmarks.coverage [SAMPLES [PATTERN]], where PATTERN picks "study: design".
"""

import re
import sys

from benchmarks.coverage.case import Design
from benchmarks.coverage.study import STUDIES, coverage, over_published

HEAD = "| Design | Covers | Worst | None | Length | Over published | Warns |"


def row(design: Design, samples: int) -> str:
    found = coverage(design, samples)
    shares = (f"{100 * share:.1f}" for share in found[:3])
    lengths = (f"{ratio:.2f}" for ratio in (found.length, over_published(design)))
    return " | ".join([*shares, *lengths, f"{100 * found.warns:.0f}"])


if __name__ == "__main__":
    samples, pattern = int(sys.argv[1]) if sys.argv[1:] else 500, "".join(sys.argv[2:])
    for title, designs in STUDIES.items():
        chosen = [name for name in designs if re.search(pattern, f"{title}: {name}")]
        print(f"\n{title}\n{HEAD}\n" * bool(chosen), end="")
        for name in chosen:
            print(f"| {name} | {row(designs[name], samples)} |", flush=True)
