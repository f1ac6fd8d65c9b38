"""Files written whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Collection
from pathlib import Path


def check_destination(flag: str, path: Path, suffixes: Collection[str], source: Path) -> None:
    """Raise now what writing would raise after a long fit."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in one of {', '.join(suffixes)}; got {str(path)!r}.")
    if path.exists():
        if source.exists() and path.samefile(source):
            raise ValueError(f"{flag} would overwrite the data in {path}. Choose another name.")
        if not (path.is_file() and os.access(path, os.W_OK)):
            raise ValueError(f"{flag} cannot replace {path}, which is not a writable file.")
    probe = _beside(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise ValueError(f"{flag} cannot write in {probe.parent}: {error.strerror}.") from error
    probe.unlink()


def write_whole(files: dict[Path, bytes]) -> None:
    """Put the files in place once all of them are on the disk."""
    drafts = {path: _beside(path) for path in files}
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


def _beside(path: Path) -> Path:
    """A new name in the same folder, since a rename is atomic only within a file system."""
    return path.resolve().with_name(f".jaxqr-{secrets.token_hex(8)}.tmp")
