"""Integrals with error bars: refinement on pilot draws, then the answer and its interval from fresh ones."""

from ..support.devices import export
from .estimate import Estimate
from .integrate import integrate

__all__ = ["Estimate", "integrate"]
export(__name__)
