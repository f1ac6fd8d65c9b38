"""The folder in which compiled programs are kept for later processes.

An entry is a checksum and then its content. It is written under another name and renamed, so no
process needs a lock. Any failure to read or write costs a compilation and nothing else.
"""

import contextlib
import hashlib
import os
import re
import secrets
import stat
import sys
import time
import warnings
from pathlib import Path

FOLDER_VARIABLE, SWITCH_VARIABLE = "JAXQR_CACHE_DIR", "JAXQR_NO_CACHE"
SIZE_LIMIT = 256 * 2**20
_OURS = re.compile(r"[0-9a-f]{64}\.(program|[0-9a-f]{16}\.draft)")
_DRAFT_LIFE = 3600  # seconds, after which its writer must have died

_chosen: Path | None = None
_refused: set[Path] = set()


def enable_compile_cache(folder: str | os.PathLike[str]) -> Path | None:
    """Choose the folder in which jaxqr keeps its compiled programs.

    They are kept without this call too, unless `JAXQR_NO_CACHE=1` is in the environment. Neither
    JAX's settings nor your own programs are touched.

    Args:
        folder: It takes the place of the environment variable `JAXQR_CACHE_DIR`, and of `jaxqr`
            in the user's cache folder.

    Returns:
        The folder. None if the cache is switched off, or if the folder cannot be written, or can
        be by other users; nothing has then changed.

    Examples:
        >>> import jaxqr
        >>> folder = jaxqr.enable_compile_cache("~/jaxqr-programs")  # doctest: +SKIP
    """
    global _chosen
    path = _usable(folder)
    if path is None or not os.access(path, os.W_OK):
        return None
    _chosen = path.absolute()
    return path


def folder_in_use() -> Path | None:
    """The cache's folder, made if need be; None if there is none to trust."""
    return _usable(_chosen)


def _usable(given: str | os.PathLike[str] | None) -> Path | None:
    if os.environ.get(SWITCH_VARIABLE, "") not in ("", "0"):
        return None
    try:
        path = Path(given or os.environ.get(FOLDER_VARIABLE) or _user_cache()).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):
        return None
    if path not in _refused:
        _refused.add(path)
        warnings.warn(
            f"jaxqr does not keep its compiled programs in {path}: other users can write to that "
            "folder, and so could make you run their code. Each process will compile anew. Make "
            f"it yours alone (chmod 700), or set {FOLDER_VARIABLE} to a folder that is.",
            stacklevel=3,
        )
    return None


def _user_cache() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches" / "jaxqr"
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    return (Path(given) if os.path.isabs(given) else Path.home() / ".cache") / "jaxqr"


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user and root can write to it. Windows has no such modes."""
    if sys.platform == "win32":
        return True
    return status.st_uid in (os.geteuid(), 0) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read(folder: Path, name: str) -> bytes | None:
    """An entry's content; None if it is missing, damaged, or another user's."""
    path = folder / f"{name}.program"
    try:
        with path.open("rb") as file:
            # The open file is checked, since the folder may have been swapped since it was.
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content


def write(folder: Path, name: str, content: bytes) -> None:
    """Add or replace an entry, and drop those unused for longest until the rest fit the limit."""
    draft = folder / f"{name}.{secrets.token_hex(8)}.draft"
    with contextlib.suppress(OSError):
        try:
            with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
                file.write(_checksum(name, content) + content)
            os.replace(draft, folder / f"{name}.program")
        finally:
            draft.unlink(missing_ok=True)
        _prune(folder)


def _prune(folder: Path) -> None:
    """Files that are not entries are left alone: the folder may hold the user's own."""
    entries = []
    for path in folder.iterdir():
        if _OURS.fullmatch(path.name):
            with contextlib.suppress(OSError):
                entries.append((path, path.stat()))
    kept = 0
    for path, status in sorted(entries, key=lambda entry: -entry[1].st_mtime_ns):
        if path.suffix == ".draft":
            surplus = time.time() - status.st_mtime > _DRAFT_LIFE
        else:
            kept += status.st_size
            surplus = kept > SIZE_LIMIT
        if surplus:
            with contextlib.suppress(OSError):
                path.unlink()
