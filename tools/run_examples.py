"""Run the Python examples of the README and the manual. Those on one page share their names.

Usage: python tools/run_examples.py [PAGE ...]
"""

import contextlib
import io
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run(page: Path) -> None:
    text, names, start = page.read_text("utf-8"), {"__name__": "example"}, time.perf_counter()
    examples = list(EXAMPLE.finditer(text))
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        for example in examples:
            # The blank lines make a traceback point at the page's own line.
            code = "\n" * text.count("\n", 0, example.start(1)) + example[1]
            exec(compile(code, page, "exec"), names)
    # The next page's reader starts afresh.
    plt.close("all")
    jax.config.update("jax_enable_x64", False)
    if examples:
        print(f"{page.name}: {len(examples)} in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    plt.switch_backend("agg")
    warnings.simplefilter("error", DeprecationWarning)
    every_page = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    for page in [Path(name).resolve() for name in sys.argv[1:]] or every_page:
        run(page)
