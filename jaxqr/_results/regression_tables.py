"""What the package maketables reads from a result. It needs no import of that."""

from collections.abc import Mapping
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
STATISTIC_LABELS = {
    "estimator": "Estimator",
    "tau": "Quantile",
    "N": "Observations",
    "n_clusters": "Clusters",
    "fstat_1st": "First-stage F",
    "pseudo_r2": "Pseudo R²",
}


class TableColumn:
    """Estimates as one column of a regression table."""

    _table: Table
    _facts: Facts
    # Those of one cell, by maketables' keys; and `head` for its fit's label among several.
    _statistics: Mapping[str, Any] = {}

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
        return [key for key in STATISTIC_LABELS if self.__maketables_stat__(key) is not None]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return STATISTIC_LABELS

    def __maketables_stat__(self, key: str) -> Any:
        grid, facts = self._table.grid, self._facts
        axes = {name: ", ".join(f"{t:g}" for t in np.unique(own)) for name, own in grid.items()}
        quantile = ", ".join(axes.values())
        known = {
            **axes,
            "estimator": facts.estimator,
            "tau": (f"({quantile})" if len(grid) > 1 else quantile) or None,
            "N": facts.nobs,
            "n_clusters": " and ".join(f"{count:,}" for count in facts.clusters) or None,
            "se_type": facts.se_type,
        }
        found = {**known, **self._statistics}.get(key)
        return None if isinstance(found, float) and np.isnan(found) else found
