import pytest

from mssm_dist.linalg import backends


@pytest.fixture(params=["Cholmod", "SuperLU"])
def backend(request, monkeypatch):
    if request.param == "Cholmod":
        pytest.importorskip("sksparse.cholmod", reason="the extra 'cholmod' is not installed")
    monkeypatch.setattr(backends, "best_backend", lambda: getattr(backends, request.param))
