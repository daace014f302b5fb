"""Rule × mesh → tensors of nodes and weights."""

from importlib import import_module
from typing import Any

from ..support.devices import export
from .core import QuadratureCore
from .mapped import Draw
from .quadrature import Quadrature

__all__ = ["Draw", "Quadrature", "QuadratureCore"]
export(__name__)

# Released under this package's name. They live in a later layer, so they are looked up only when asked for.
_IN_INTEGRATION = ("Estimate", "integrate")


def __getattr__(name: str) -> Any:
    if name not in _IN_INTEGRATION:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("..integration", __name__), name)
