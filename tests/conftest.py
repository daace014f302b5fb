import gc

import pytest

from meshquad.elements import quadrature_error


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not walk them again and again."""
    gc.freeze()


@pytest.fixture
def smooth_data(monkeypatch):
    """For solves whose data have no small features. The search for those would take most of their time."""
    monkeypatch.setattr(quadrature_error, "SEARCH_POINTS", (1, 2000, 4000, 6000))
