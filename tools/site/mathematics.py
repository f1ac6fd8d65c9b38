"""A hook for MkDocs that turns LaTeX into MathML, which a browser draws without any script."""

import re
from html import unescape
from typing import Any

from latex2mathml.converter import convert

# What pymdownx.arithmatex makes of $...$ and $$...$$. It leaves dollar signs in code alone.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _mathml(formula: re.Match[str]) -> str:
    tag, latex = formula[1], unescape(formula[2]).strip()
    mathml = convert(latex, display="block" if tag == "div" else "inline")
    # The converter passes on a command that it does not know, as if it were a variable.
    if unknown := re.search(r"\\[A-Za-z]+", mathml):
        raise ValueError(f"{unknown[0]} cannot be drawn, in {latex}")
    # HTML needs no namespace.
    mathml = re.sub(r' xmlns="[^"]*"', "", mathml)
    return f'<{tag} class="formula">{mathml}</{tag}>'


def on_page_content(html: str, **_: Any) -> str:
    return FORMULA.sub(_mathml, html)
