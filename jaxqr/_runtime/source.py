"""Which source of jaxqr, and which release of JAX, this process runs. It does not import JAX."""

import functools
import hashlib
import os
import warnings
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


def _stamps() -> list[tuple[str, int, int, int]]:
    """Each source file's path, size and times; none if one cannot be read."""
    try:
        paths = (
            os.path.join(folder, name)
            for folder, _, names in os.walk(_PACKAGE)
            for name in names
            if name.endswith(".py")
        )
        found = ((path, os.stat(path)) for path in sorted(paths))
        return [(path, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for path, s in found]
    except OSError:
        return []


_AT_IMPORT = _stamps()


@functools.cache
def _content_digest() -> str:
    whole = hashlib.sha256()
    for path, *_ in _AT_IMPORT:
        whole.update(os.path.relpath(path, _PACKAGE).encode())
        whole.update(hashlib.sha256(Path(path).read_bytes()).digest())
    return whole.hexdigest()


def digest() -> str | None:
    """A digest of the source; None if any file has changed since jaxqr was imported.

    Modules load on first use, so after an upgrade the process may run a mix of two versions.
    """
    try:
        found = _content_digest()
    except OSError:
        return None
    return found if _AT_IMPORT and _stamps() == _AT_IMPORT else None


def warn_if_unsafe(jaxlib_version: str) -> None:
    """Warn of the releases that `pyproject.toml` excludes, since pip can be made to ignore it."""
    release = jaxlib_version.split(".")[:3]
    if release[:2] == ["0", "10"] or release == ["0", "11", "0"]:
        warnings.warn(
            f"jaxlib {jaxlib_version} can deadlock on a CPU in the batched linear algebra that "
            "jaxqr uses. Install another release: "
            "pip install 'jax!=0.10.*,!=0.11.0' 'jaxlib!=0.10.*,!=0.11.0'",
            RuntimeWarning,
            stacklevel=3,
        )
