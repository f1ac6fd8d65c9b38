"""SPSS and SAS files. A value that SPSS declares to be missing is read as missing."""

from typing import Any, BinaryIO

from jaxqr._reading.request import Cells, Hints, Uses, optional_library
from jaxqr._reading.typed import Loaded, typed_cells


def read_by_readstat(function: str, file: BinaryIO, uses: Uses, hints: Hints) -> Cells:
    """The columns in use, by this function of pyreadstat."""
    reader = getattr(optional_library("pyreadstat", "an SPSS or SAS file"), function)
    encoding = {"encoding": hints.encoding} if hints.encoding and function != "read_por" else {}

    def read(**settings: Any) -> Any:
        file.seek(0)
        return reader(file, **settings, **encoding)

    def load(columns: list[str]) -> Loaded:
        frame, metadata = read(usecols=columns)
        return frame, metadata.variable_value_labels

    return typed_cells(read(metadataonly=True)[1].column_names, load, uses, hints)
