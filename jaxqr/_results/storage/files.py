"""Files written whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path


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
