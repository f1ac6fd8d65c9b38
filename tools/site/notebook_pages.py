"""A hook for MkDocs that makes a page of each notebook, from its stored outputs."""

import json
import re
from pathlib import Path
from typing import Any

import outputs
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def _output(output: dict[str, Any]) -> str:
    if output["output_type"] == "stream":
        return outputs.text("".join(output["text"]))
    forms = {"image/png": outputs.figure, "text/html": outputs.html, "text/plain": outputs.text}
    best = next(form for form in forms if form in output["data"])
    return forms[best]("".join(output["data"][best]))


def _cell(cell: dict[str, Any]) -> str:
    source = "".join(cell["source"])
    if cell["cell_type"] != "code":
        return source
    # As a `python` block it would be run again.
    return f"```py\n{source}\n```{outputs.block([_output(each) for each in cell['outputs']])}"


def _page(notebook: Path) -> str:
    cells = map(_cell, json.loads(notebook.read_text("utf-8"))["cells"])
    return "\n\n".join([*cells, f"*This page shows the notebook `notebooks/{notebook.name}`.*"])


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for notebook in sorted(outputs.ROOT.glob("notebooks/*.ipynb")):
        name = f"notebooks/{notebook.stem}.md"
        files.append(File.generated(config, name, content=_page(notebook)))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    # A link to a notebook opens the file in the repository, and its page in the site.
    return re.sub(r"\]\(\.\./(notebooks/\w+)\.ipynb\)", r"](\1.md)", markdown)
