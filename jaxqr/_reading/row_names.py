"""Rows with one field more than the header. R's `write.table` starts each with a row name.

Other programs end each row, but not the header, with a delimiter.
"""

import re
from collections.abc import Sequence

from jaxqr._reading.header import Row
from jaxqr._reading.request import setting


def is_quoted_as_by_r(header: str, line: str) -> bool:
    """Whether the header and a line's first field are in quotes."""
    return header.startswith('"') and header.rstrip().endswith('"') and line.startswith('"')


def have_row_names(rows: Sequence[Row], header: str, line: str) -> tuple[bool, list[str]]:
    """Whether each of the longer `rows` starts with a name, and notes. `line` is the first."""
    names = [cells[0].strip() for _, cells in rows]
    if len(set(names)) < len(names) or not all(names) or any(map(_is_fraction, names)):
        return False, []
    quoted = is_quoted_as_by_r(header, line)
    counting = names == [str(number + 1) for number in range(len(names))]
    yes, no = setting("row_names", True), setting("row_names", False)
    if any(cells[-1].strip() for _, cells in rows):
        return quoted or (counting and len(rows) > 2), []
    # R quotes a row's number, and no other number.
    has_bare_number = re.search(r"\d", re.sub(r'"[^"]*"', "", line))
    if quoted and has_bare_number and all(map(str.isdecimal, names)):
        return True, []
    if quoted or counting:
        raise ValueError(
            "Each row has one field more than the header, and its last is empty. Give "
            f"{yes} if the first is a row name, as R writes it, or {no} if it is the first column."
        )
    return False, [
        f"The empty field that ends each row is left out. For R's row names, give {yes}."
    ]


def _is_fraction(text: str) -> bool:
    return re.fullmatch(r"-\d.*|\d*[.,]\d{3,}", text) is not None
