"""Rule × mesh → tensors of nodes and weights, and integrals with error bars."""

from .estimate import Estimate
from .integrate import integrate
from .mapped import Draw
from .quadrature import Quadrature

__all__ = ["Draw", "Estimate", "Quadrature", "integrate"]
