"""The Deep Ritz method: networks, trial functions, the loss and optimisers."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from ..problems import Elasticity, Energy, Poisson
from ..support.devices import export
from .network import Network
from .training import Adam, GaussNewton, RitzLoss
from .trial import Cutoff, Trial

__all__ = [
    "Adam",
    "Cutoff",
    "Elasticity",
    "Energy",
    "GaussNewton",
    "Network",
    "Poisson",
    "RitzLoss",
    "Trial",
]
export(__name__)

# Released under this package's name. They live in a later layer, so they are looked up only when asked for.
_IN_SOLVERS = ("Solution", "eigenmodes", "evolve", "load", "solve")
__all__.extend(_IN_SOLVERS)


def __getattr__(name: str) -> Any:
    if name not in _IN_SOLVERS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("..solvers", __name__), name)


# `from meshquad.ritz.solve import solve` works too. A file of that name would hide the function once it was imported.
for _name in ("eigenmodes", "evolve", "solution", "solve"):
    _module = sys.modules[f"{__name__}.{_name}"] = ModuleType(f"{__name__}.{_name}")
    vars(_module)["__getattr__"] = __getattr__
