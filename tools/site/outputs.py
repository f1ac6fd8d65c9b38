"""The HTML that the site shows under an example, or under a notebook's cell."""

import re
import sys
import tempfile
from html import escape
from pathlib import Path

ROOT = Path(__file__).parents[2]
_LOCAL_FOLDERS = (ROOT, Path.home(), Path(sys.prefix), Path(tempfile.gettempdir()))


def _without_paths(output: str) -> str:
    """The output itself. Raises if it would publish a path of the machine that builds the site."""
    for folder in _LOCAL_FOLDERS:
        if folder.name and re.search(rf"(?<!\w){re.escape(str(folder))}(?!\w)", output):
            raise ValueError(f"An output holds the path {folder}:\n{output}")
    return output


def text(output: str) -> str:
    return f"<pre><code>{escape(_without_paths(output).rstrip())}</code></pre>"


def html(output: str) -> str:
    # The theme styles only tables that have no class, and pandas gives its own one.
    output = re.sub(r"<style scoped>.*?</style>", "", output, flags=re.DOTALL)
    return _without_paths(re.sub(r'<table [^>]*class="dataframe"[^>]*>', "<table>", output))


def figure(png_in_base64: str) -> str:
    source = f"data:image/png;base64,{''.join(png_in_base64.split())}"
    return f'<p><img alt="The figure that the code above draws" src="{source}"></p>'


def block(parts: list[str]) -> str:
    """A block of raw HTML, which Markdown passes through unchanged."""
    return f'\n\n<div class="output">{"".join(parts)}</div>\n' if parts else ""
