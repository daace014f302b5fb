import gc
from dataclasses import replace

import pytest

from meshquad.elements import quadrature_error


def pytest_collection_finish():
    """The libraries' objects live to the end, so the garbage collector need not walk them again and again."""
    gc.freeze()


@pytest.fixture
def set_options(monkeypatch):
    """Gives a function that changes some of a module's `OPTIONS` until the test ends."""
    return lambda module, **changes: monkeypatch.setattr(module, "OPTIONS", replace(module.OPTIONS, **changes))


@pytest.fixture
def smooth_data(set_options):
    """For solves whose data have no small features. The search for those would take most of their time."""
    set_options(quadrature_error, search_nodes=(1, 2000, 4000, 6000))
