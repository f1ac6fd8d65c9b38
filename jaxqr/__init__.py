"""Fast, differentiable quantile regression in JAX, with estimators for an endogenous regressor."""

import jaxlib.version as _jaxlib_version
import lazy_loader as _lazy_loader

# First, since it notes the files' times at import.
from jaxqr._runtime.source import warn_if_unsafe as _warn_if_unsafe

__version__ = "0.1.0"

# The names of `__init__.pyi` load on first use, so that a JAX program that needs only `solve` does
# not wait for pandas, and so that the command line can take over Ctrl-C before JAX loads.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
__all__.remove("sklearn")  # an extra, which `import *` must not need

_warn_if_unsafe(_jaxlib_version.__version__)
