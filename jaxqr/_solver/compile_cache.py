"""Keeping compiled programs on disk, so that a new process need not compile them again."""

import functools
import logging
import os
import sys
from pathlib import Path

import jax
import jaxlib.version
from jax.experimental.compilation_cache import compilation_cache

VARIABLE = "JAXQR_CACHE_DIR"
_folder: Path | None = None


def enable_compile_cache(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Turn on JAX's persistent compile cache, for every program of this process.

    jaxqr's own programs are also kept as traced, which spares most of the rest of a first call.

    Anyone who can write to the folder can make you run their code, so keep it to yourself.

    Args:
        folder: By default `$JAXQR_CACHE_DIR`, or else `jaxqr` in the user's cache folder.

    Returns:
        The folder; None if it cannot be written, in which case nothing has changed.
    """
    global _folder
    try:
        path = Path(folder or os.environ.get(VARIABLE) or _user_cache() / "jaxqr").expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    if not os.access(path, os.W_OK):
        return None
    # A fit is many programs, most of which compile in less than JAX's threshold of a second.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.set_cache_dir(str(path))
    compilation_cache.reset_cache()
    _folder = path
    _hush_loading()
    return path


def _hush_loading() -> None:
    """jaxlib 0.9 logs an idle warning from C++ for each program that it loads."""
    levels = [logging.getLogger(name).level for name in ("jax", "jaxlib")]
    # JAX itself sets the variable to 1.
    chosen = any(levels) or os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") != "1"
    if jaxlib.version.__version__.startswith("0.9.") and not chosen:
        # The second call restores Python's loggers alone, so JAX's own warnings still show.
        jax.config.update("jax_logging_level", "ERROR")
        jax.config.update("jax_logging_level", "NOTSET")


def traces_folder() -> Path | None:
    """Where to keep traced programs, while the cache that jaxqr turned on is in use."""
    config = jax.config.values
    if config["jax_enable_compilation_cache"] and _folder is not None:
        return _folder / "traces" if config["jax_compilation_cache_dir"] == str(_folder) else None
    return None


@functools.cache
def heed_cache_variable() -> None:
    """Turn the cache on if the environment asks. The first fit does so, as an import must not."""
    if os.environ.get(VARIABLE) and not jax.config.values["jax_compilation_cache_dir"]:
        enable_compile_cache()


def _user_cache() -> Path:
    if sys.platform == "darwin":
        return Path.home() / "Library" / "Caches"
    given = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    return Path(given) if given else Path.home() / ".cache"
