"""Facts that some files hold only in their summary's text.

That text is frozen on users' disks, so these patterns do not follow today's summary.
"""

import re
from typing import Any

import numpy as np

from jaxqr._results.storage.archive import checked, texts
from jaxqr._results.table import Statistics, Table

_NUMBER = r"[\d,.]+|nan|inf"


def se_type(lines: list[str]) -> str | None:
    """The kind of standard errors."""
    found = (re.match("Standard errors: ([^;]*)", line) for line in lines)
    return next((match[1] for match in found if match), None)


def estimator(entry: dict[str, Any]) -> str:
    """Its name, after the title of any derived table."""
    return re.split("[:,]", checked(entry["title"], str))[0].rpartition(". ")[2]


def clusters(lines: list[str]) -> list[int]:
    """How many there are, in each way."""
    return [int(_number(n)) for n in re.findall(r"\(([\d,]+) clusters\)", se_type(lines) or "")]


def first_stage_f(entry: dict[str, Any], table: Table) -> Statistics | None:
    """The F statistics, to one decimal; None if the text has only their range or their least."""
    if "strengths" not in entry:
        return _for_all_quantiles(texts(entry["facts"]), table)
    if len(table.grid) > 2:
        return None
    (text,), taus = texts(entry["strengths"]), table.grid["tau2"]
    found = dict(re.findall(rf"(\S+): ({_NUMBER})", text.rpartition("F at each tau2")[2]))
    if not all(f"{tau:g}" in found for tau in taus):
        return None
    values = np.array([[_number(found[f"{tau:g}"])] for tau in taus])
    return Statistics({"tau2": taus}, [checked(entry["stages"][1]["outcome"], str)], values)


def _for_all_quantiles(lines: list[str], table: Table) -> Statistics | None:
    line = "".join(line for line in lines if line.startswith("First stage: "))
    found = re.findall(rf"for (.+?), F = ({_NUMBER})( to [^;]+)?(?:; |$)", line)
    if not found or any(upper for _, _, upper in found):
        return None
    values = np.tile([_number(text) for _, text, _ in found], (len(table.estimate), 1))
    return Statistics(table.grid, [name for name, _, _ in found], values)


def _number(text: str) -> float:
    return float(text.replace(",", ""))
