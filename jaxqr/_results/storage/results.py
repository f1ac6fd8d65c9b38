"""Results in files. Nothing in a file is ever run, and no row of the data is in one.

A result declares its `_kind`, and in `_saved` a `Field` for each further attribute that it keeps.
"""

import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

from jaxqr._results.hypotheses import HypothesisTest
from jaxqr._results.storage import older_files
from jaxqr._results.storage.archive import NewerVersion, Reader, Writer, checked, texts, write_whole
from jaxqr._results.storage.tables import (
    MOST_WHOLE,
    read_statistics,
    read_table,
    write_statistics,
    write_table,
)
from jaxqr._results.summary import Facts
from jaxqr._results.table import Table

# All that zipfile, json and NumPy raise on bytes that are not what they should be.
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, struct.error, tokenize.TokenError, SyntaxError, EOFError),
    *(OSError, RuntimeError, LookupError, TypeError, ValueError, OverflowError),
)


class Field(NamedTuple):
    """How the attribute `_key` of a result is kept under `key`.

    Attributes:
        write: From its value, the file and `full_covariance` to its entry.
        read: From that entry, the file and the result's main table to its value.
        if_absent: For a key that older files lack: its value, from the whole result's entry and
            its main table.
    """

    write: Callable[[Any, Writer, bool], Any]
    read: Callable[[Any, Reader, Table], Any]
    if_absent: Callable[[dict[str, Any], Table], Any] | None = None

    def or_none(self) -> "Field":
        """The same for an attribute that may be None."""
        return self._replace(
            write=lambda value, *rest: None if value is None else self.write(value, *rest),
            read=lambda entry, *rest: None if entry is None else self.read(entry, *rest),
        )

    def optional(self) -> "Field":
        """Likewise, and None too where a file lacks it."""
        return self.or_none()._replace(if_absent=lambda *_: None)


def _numbers(axis: int) -> Field:
    return Field(
        lambda values, file, _: file.array(values),
        lambda name, file, main: file.array(name, (main.estimate.shape[axis],)),
    )


def _write_if_small(table: Table, file: Writer, full: bool) -> dict[str, Any] | None:
    return write_table(table, file, True) if full or table.estimate.size <= MOST_WHOLE else None


def _read_test(entry: dict[str, Any], *_: Any) -> HypothesisTest:
    return HypothesisTest(**{key: checked(entry[key], kind) for key, kind in _OF_TEST.items()})


_OF_TEST: dict[str, Any] = {
    own.name: own.type for own in fields(HypothesisTest) if own.name != "cells"
}
TEST = Field(lambda test, *_: {key: getattr(test, key) for key in _OF_TEST}, _read_test)
BY_QUANTILE, BY_TERM = _numbers(0), _numbers(-1)
TEXTS = Field(lambda value, *_: list(value), lambda entry, *_: texts(entry))
TABLE = Field(write_table, lambda entry, file, _: read_table(entry, file))
TABLE_IF_SMALL = TABLE._replace(write=_write_if_small).or_none()
STATISTICS = Field(
    lambda value, file, _: write_statistics(value, file),
    lambda entry, file, _: read_statistics(entry, file),
)


def results_by_outcome(*kinds: type) -> Field:
    """A dict of results of these classes, each under the name of its outcome."""
    return Field(
        lambda results, *rest: [_write(result, *rest) for result in results.values()],
        lambda entries, file, _: {entry["outcome"]: _read(entry, file, kinds) for entry in entries},
    )


# A dict of results of any class, by their labels.
RESULTS = Field(
    lambda results, *rest: [[label, _write(own, *rest)] for label, own in results.items()],
    lambda pairs, file, _: {checked(key, str): _read(own, file, file.kinds) for key, own in pairs},
)


def save_result(result: Any, path: str | os.PathLike[str], full_covariance: bool) -> None:
    """See `Estimates.save`."""
    file, target = Writer(), Path(path).expanduser()
    write_whole({target: file.finish(_write(result, file, full_covariance))})


def load_result(path: str | os.PathLike[str], kinds: Sequence[Any]) -> Any:
    """The result in a file, which must be of one of these classes."""
    with Path(path).expanduser().open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                file = Reader(archive, kinds)
                return _read(file.result, file, kinds)
        except NewerVersion as error:
            raise ValueError(f"{path} {error}. Upgrade jaxqr.") from None
        except _DAMAGE as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"{path} is damaged, or was not written by a jaxqr result's save ({reason}). "
                "Copy it again, or fit and save again."
            ) from error


def _write(result: Any, file: Writer, full: bool) -> dict[str, Any]:
    facts, saved = result._facts, result._saved
    return {
        "kind": result._kind,
        "title": facts.title,
        "facts": list(map(str, facts.lines)),
        "warnings": facts.warnings,
        "nobs": facts.nobs,
        "outcome": facts.outcome,
        "absorbed": facts.absorbed,
        "se_type": facts.se_type,
        "estimator": facts.estimator,
        "clusters": facts.clusters,
        "table": write_table(result._table, file, full),
        **{key: how.write(getattr(result, f"_{key}"), file, full) for key, how in saved.items()},
    }


def _read(entry: dict[str, Any], file: Reader, kinds: Sequence[Any]) -> Any:
    name = checked(entry["kind"], str)
    if (kind := {each._kind: each for each in kinds}.get(name)) is None:
        raise NewerVersion(f"holds a result of the kind {name!r:.40}, which this release lacks")
    table, lines = read_table(entry["table"], file), texts(entry["facts"])
    se_type = entry["se_type"] if "se_type" in entry else older_files.se_type(lines)
    facts = Facts(
        title=checked(entry["title"], str),
        outcome=checked(entry["outcome"], str),
        nobs=checked(entry["nobs"], int),
        se_type=None if se_type is None else checked(se_type, str),
        absorbed=tuple(texts(entry["absorbed"])),
        lines=tuple(lines),
        warnings=tuple(texts(entry["warnings"])),
        estimator=checked(entry.get("estimator") or older_files.estimator(entry), str),
        clusters=tuple(
            checked(own, int) for own in entry.get("clusters", older_files.clusters(lines))
        ),
    )

    def value(key: str, how: Field) -> Any:
        if key not in entry and how.if_absent is not None:
            return how.if_absent(entry, table)
        return how.read(entry[key], file, table)

    return kind._restore(table, facts, **{key: value(key, how) for key, how in kind._saved.items()})
