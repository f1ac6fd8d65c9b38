"""The releases of JAX that jaxqr must not run on. This is checked without importing JAX."""

import warnings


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
