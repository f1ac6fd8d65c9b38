"""The most that jaxqr takes of each thing. docs/limits.md states them."""

TERMS = 10_000
PRODUCTS = 200_000  # that formulaic forms while it expands a formula, before it merges equal ones
CROSSED_CATEGORIES = 10  # formulaic's work doubles with each categorical factor of a term
LEVELS = 10_000
COLUMNS = 20_000
BASIS_COLUMNS = 1_000
DRAWS = 100_000
CELLS = 100_000
CANDIDATES = 1_000_000


def check_limit(count: int, limit: int, subject: str, things: str, cure: str) -> None:
    """Raise, as in "`subject` 12 `things`, and the limit is 10. `cure`."."""
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else "over 1e15"
        raise ValueError(f"{subject} {shown} {things}, and the limit is {limit:,}. {cure}.")
