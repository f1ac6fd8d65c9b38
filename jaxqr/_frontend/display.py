"""A summary as HTML, for notebooks. Names come from the data, and must stay text."""

from html import escape

from jaxqr._frontend.text import Block

# Or else a notebook reads what lies between two dollar signs as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def summary_html(title: str, facts: list[str], blocks: list[Block | str], notes: list[str]) -> str:
    """What `summary` says, in the same order."""
    head = "<br>".join([f"<strong>{escape(title)}</strong>", *map(escape, facts)])
    warnings = [f"<p><strong>Warning:</strong> {escape(note)}</p>" for note in notes]
    parts = [f"<p>{head}</p>", *map(_block, blocks), *warnings]
    return "\n".join([f'<div class="{_NO_MATHEMATICS}">', *parts, "</div>"])


def _block(block: Block | str) -> str:
    if isinstance(block, str):
        return f"<pre>{escape(block)}</pre>"
    head = "".join(f"<th>{escape(name.strip())}</th>" for name in ["", *block.cells.columns])
    rows = [
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{escape(c.strip())}</td>' for c in cells)}</tr>"
        for name, *cells in block.cells.itertuples()
    ]
    table = ["<table>", f"<thead><tr>{head}</tr></thead>", "<tbody>", *rows, "</tbody>", "</table>"]
    return "\n".join([f"<p>{escape(block.title)}</p>", *table])
