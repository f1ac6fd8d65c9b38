"""Saving and loading results. Nothing in a file is ever run, and no row of the data is in one."""

import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxqr._frontend.files import write_whole
from jaxqr._frontend.ivqr.result import IVQRResult
from jaxqr._frontend.mmqr.result import MMQRResult
from jaxqr._frontend.model_results import QuantileResult
from jaxqr._frontend.results import About, Estimates, Paths
from jaxqr._frontend.storage.archive import VERSION, NewerVersion, Reader, Writer, checked, texts
from jaxqr._frontend.storage.tables import MOST_WHOLE, read_table, write_table
from jaxqr._frontend.structural_result import StructuralResult
from jaxqr._frontend.table import Table
from jaxqr._frontend.two_stage.result import TwoStageResult

# All that zipfile, json and NumPy raise on bytes that are not what they should be.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError, SyntaxError, EOFError),
    *(OSError, RuntimeError, LookupError, TypeError, ValueError, OverflowError),
)


class _Field(NamedTuple):
    """How an attribute is written, given `full_covariance`, and read, given the main table."""

    write: Callable[[Any, Writer, bool], Any]
    read: Callable[[Any, Reader, Table], Any]


def _optional(field: _Field) -> _Field:
    return _Field(
        lambda value, *rest: None if value is None else field.write(value, *rest),
        lambda entry, *rest: None if entry is None else field.read(entry, *rest),
    )


def _numbers(axis: int) -> _Field:
    return _Field(
        lambda values, file, _: file.array(values),
        lambda name, file, main: file.array(name, (main.estimate.shape[axis],)),
    )


def _write_if_small(table: Table, file: Writer, full: bool) -> dict[str, Any] | None:
    return write_table(table, file, True) if full or table.estimate.size <= MOST_WHOLE else None


_BY_QUANTILE, _BY_TERM = _numbers(0), _numbers(-1)
_TEXTS = _Field(lambda value, *_: list(value), lambda entry, *_: texts(entry))
_TABLE = _Field(write_table, lambda entry, file, _: read_table(entry, file))
_STAGES = _Field(
    lambda stages, *rest: [_write(stage, *rest) for stage in stages.values()],
    lambda entries, file, _: {entry["outcome"]: _read(entry, file) for entry in entries},
)

# Each field is the result's attribute of that name, after an underscore.
_KINDS: dict[str, tuple[type[Estimates], dict[str, _Field]]] = {
    "estimates": (Estimates, {}),
    "paths": (Paths, {}),
    "quantreg": (QuantileResult, {"loss": _BY_QUANTILE}),
    "structural": (
        StructuralResult,
        {"stages": _STAGES, "strengths": _TEXTS, "shock_slopes": _TABLE},
    ),
    "ivqr": (
        IVQRResult,
        {"endogenous": _TEXTS, "bandwidths": _optional(_BY_QUANTILE), "least_squares": _BY_TERM},
    ),
    "two_stage": (TwoStageResult, {"q": _BY_QUANTILE, "corrected": _optional(_TABLE)}),
    "mmqr": (
        MMQRResult,
        {
            **dict.fromkeys(["location", "scale", "error"], _TABLE),
            "joint": _optional(_TABLE._replace(write=_write_if_small)),
        },
    ),
}


def save(result: Estimates, path: str | os.PathLike[str], full_covariance: bool) -> None:
    """See `Estimates.save`."""
    file, target = Writer(), Path(path).expanduser()
    write_whole({target: file.finish(_write(result, file, full_covariance))})


def load(path: str | os.PathLike[str]) -> Any:
    """Read a result that its `save` wrote. Nothing in the file is run.

    Returns:
        A result of the same class. What needs the data, as `predict` does, raises a ValueError.
    """
    with Path(path).expanduser().open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                file = Reader(archive)
                return _read(file.result, file)
        except NewerVersion as error:
            raise ValueError(
                f"{path} is in version {error} of the format, and this release of jaxqr reads up "
                f"to version {VERSION}. Upgrade jaxqr."
            ) from None
        except _DAMAGE as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is damaged, or was not written by a jaxqr result's save ({reason}). "
                "Copy it again, or fit and save again."
            ) from error


def _write(result: Estimates, file: Writer, full: bool) -> dict[str, Any]:
    kind = next(name for name in reversed(_KINDS) if isinstance(result, _KINDS[name][0]))
    about, fields = result._about, _KINDS[kind][1]
    return {
        "kind": kind,
        "title": about.title,
        "facts": about.facts,
        "warnings": about.notes,
        "nobs": result.nobs,
        "outcome": about.outcome,
        "absorbed": about.absorbed,
        "table": write_table(result._table, file, full),
        **{key: how.write(getattr(result, f"_{key}"), file, full) for key, how in fields.items()},
    }


def _read(entry: dict[str, Any], file: Reader) -> Estimates:
    cls, fields = _KINDS[entry["kind"]]
    table = read_table(entry["table"], file)
    about = About(
        checked(entry["title"], str),
        texts(entry["facts"]),
        texts(entry["warnings"]),
        pd.DataFrame(index=pd.RangeIndex(checked(entry["nobs"], int))),
        checked(entry["outcome"], str),
        tuple(texts(entry["absorbed"])),
    )
    # The subclasses' own constructors take an estimation, which holds the data.
    result = cls.__new__(cls)
    Estimates.__init__(result, table, about)
    for key, how in fields.items():
        setattr(result, f"_{key}", how.read(entry[key], file, table))
    return result
