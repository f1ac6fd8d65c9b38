"""The container, written whole or not at all: a zip file of one JSON document and its arrays."""

import io
import json
import math
import os
import secrets
import shutil
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "jaxqr result", 3
_DOCUMENT = "result.json"


class NewerVersion(Exception):
    """The file is sound, but from a later release. The message says what is new in it."""


class Writer:
    """Collects arrays, and then makes the file's bytes."""

    def __init__(self) -> None:
        self._members: dict[str, bytes] = {}

    def array(self, values: Any) -> str:
        """Add an array, and return the name by which the document refers to it."""
        name, buffer = f"{len(self._members)}.npy", io.BytesIO()
        np.lib.format.write_array(buffer, np.array(values, "<f8", order="C"), (1, 0), False)
        self._members[name] = buffer.getvalue()
        return name

    def finish(self, result: dict[str, Any]) -> bytes:
        document = {"format": FORMAT, "version": VERSION, "result": result}
        text, buffer = json.dumps(document, indent=1, allow_nan=False), io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in {_DOCUMENT: text.encode(), **self._members}.items():
                # A bare ZipInfo has no time, so the same result gives the same bytes.
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 1)
        return buffer.getvalue()


class Reader:
    """An open file, whose version this release can read."""

    def __init__(self, archive: zipfile.ZipFile, kinds: Any = ()) -> None:
        """`kinds` are the classes of result that it may hold."""
        self._archive, self.kinds = archive, kinds
        document = json.loads(archive.read(_DOCUMENT))
        if document["format"] != FORMAT:
            raise ValueError(f"its format is {document['format']!r}")
        if checked(document["version"], int) > VERSION:
            raise NewerVersion(
                f"is in version {document['version']} of the format, and this release of jaxqr "
                f"reads up to version {VERSION}"
            )
        self.result = document["result"]

    def array(self, name: str, shape: tuple[int, ...]) -> np.ndarray:
        """The array of that name. The header is checked first, so it cannot claim any memory."""
        with self._archive.open(checked(name, str)) as member:
            version = np.lib.format.read_magic(member)
            header = version == (1, 0) and np.lib.format.read_array_header_1_0(member)
            if header != (shape, False, np.dtype("<f8")):
                raise ValueError(f"{name} is not a float64 array of shape {shape}")
            # Reading past the end makes zipfile compare the checksum.
            content = member.read(8 * math.prod(shape) + 1)
        return np.frombuffer(content, "<f8").reshape(shape).astype(float)


def checked(value: Any, kind: type) -> Any:
    """A value of the document, if it is of that type."""
    if type(value) is not kind:
        raise ValueError(f"{value!r:.40} should be of type {kind.__name__}")
    return value


def texts(value: Any) -> list[str]:
    """A list of strings from the document."""
    return [checked(text, str) for text in checked(value, list)]


def write_whole(files: dict[Path, bytes]) -> None:
    """Put the files in place once all of them are on the disk."""
    drafts = {path: draft_beside(path) for path in files}
    try:
        for path, draft in drafts.items():
            with draft.open("xb") as file:
                file.write(files[path])
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, draft)
        for path, draft in drafts.items():
            draft.replace(path.resolve())
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def draft_beside(path: Path) -> Path:
    """A new name in the same folder, since a rename is atomic only within a file system."""
    return path.resolve().with_name(f".jaxqr-{secrets.token_hex(8)}.tmp")
