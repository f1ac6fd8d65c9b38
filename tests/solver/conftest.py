import pytest

from jaxqr._solver import solve


@pytest.fixture(params=["host", "program"])
def engine(request, monkeypatch):
    """`solve` as a plain call on a CPU takes it, and as `jit` or a GPU does."""
    if request.param == "program":
        monkeypatch.setattr(solve, "_stays_on_host", lambda *_: False)
