"""A hook for MkDocs that runs each `python` block, and shows its output under it.

The blocks of a page run in order in a scratch folder, and share their names. An exception or a
DeprecationWarning stops the build. A `py` block is highlighted, but not run.
"""

import ast
import base64
import contextlib
import io
import re
import tempfile
import time
import warnings
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import outputs
import pandas as pd
from matplotlib.artist import Artist
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.pages import Page

EXAMPLE = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
log = get_plugin_logger("examples")


def _evaluate(code: str, filename: str, names: dict[str, Any]) -> Any:
    """Run the code, and return the value of its last statement if that is an expression."""
    module = ast.parse(code, filename)
    last = module.body.pop() if isinstance(module.body[-1], ast.Expr) else None
    exec(compile(module, filename, "exec"), names)
    return last and eval(compile(ast.Expression(last.value), filename, "eval"), names)


def _shown(value: Any) -> list[str]:
    """The value as a notebook shows it, except that a plot's axes are left to their figure."""
    first = value.flat[0] if isinstance(value, np.ndarray) and value.size else value
    if value is None or isinstance(first, Artist):
        return []
    if hasattr(value, "_repr_html_") and (html := value._repr_html_()):
        return [outputs.html(html)]
    return [outputs.text(repr(value))]


def _figures() -> list[str]:
    found = []
    for number in plt.get_fignums():
        plt.figure(number).savefig(png := io.BytesIO(), dpi=110, metadata={"Software": None})
        found.append(outputs.figure(base64.b64encode(png.getvalue()).decode()))
    plt.close("all")
    return found


def _output(code: str, filename: str, names: dict[str, Any]) -> str:
    with (
        contextlib.redirect_stdout(io.StringIO()) as printed,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("error", DeprecationWarning)
        results = _shown(_evaluate(code, filename, names)) + _figures()
    # Python would print a warning with the path of the file that raised it.
    notes = "".join(f"{note.category.__name__}: {note.message}\n" for note in caught)
    text = notes + printed.getvalue()
    return outputs.block([outputs.text(text), *results] if text else results)


def with_outputs(markdown: str, filename: str) -> str:
    """The page, with each example's output after it."""
    names, start = {"__name__": "example"}, time.perf_counter()

    def run(example: re.Match[str]) -> str:
        # The blank lines make a traceback point at the page's own line.
        code = "\n" * markdown.count("\n", 0, example.start(1)) + example[1]
        return example[0] + _output(code, filename, names)

    plt.switch_backend("agg")
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        pd.option_context("display.width", 100, "display.max_columns", 20),
    ):
        page, count = EXAMPLE.subn(run, markdown)
    # The next page's reader starts afresh.
    jax.config.update("jax_enable_x64", False)
    if count:
        log.info(f"ran {count} of {filename} in {time.perf_counter() - start:.0f} s")
    return page


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    return with_outputs(markdown, f"docs/{page.file.src_uri}")


def on_post_build(**_: Any) -> None:
    # The README is no page of the site, but its examples must work too.
    with_outputs((outputs.ROOT / "README.md").read_text("utf-8"), "README.md")
