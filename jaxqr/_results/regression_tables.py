"""What the package maketables reads from a result. It needs no import of that."""

from typing import Any

import numpy as np
import pandas as pd

from jaxqr._results.summary import Facts
from jaxqr._results.table import Band, Table

_COLUMNS = {
    "estimate": "b",
    "std_error": "se",
    "statistic": "t",
    "p_value": "p",
    "conf_low": "ci95l",
    "conf_high": "ci95u",
}


class TableColumn:
    """Estimates as one column of a regression table."""

    _table: Table
    _facts: Facts

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self._table
        rows = table.tidy(Band())
        names = rows.term
        if len(rows) > len(table.terms):
            cells = [", ".join(f"{tau:g}" for tau in at) for at in rows[list(table.grid)].values]
            names = names + [f"@({cell})" if "," in cell else f"@{cell}" for cell in cells]
        return rows[list(_COLUMNS)].rename(columns=_COLUMNS).set_index(names.rename("Coefficient"))

    @property
    def __maketables_depvar__(self) -> str:
        return self._facts.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._facts.absorbed) or None

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [*self._table.grid, "N"]

    def __maketables_stat__(self, key: str) -> Any:
        if key in self._table.grid:
            return ", ".join(f"{tau:g}" for tau in np.unique(self._table.grid[key]))
        return {"N": self._facts.nobs, "se_type": self._facts.se_type}.get(key)
