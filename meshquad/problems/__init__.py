"""Poisson, Elasticity and Energy, and the `Formulation` that a solver gets of each."""

from ..support.devices import export
from .constraints import Constraint
from .elasticity import Elasticity
from .energy import Energy
from .formulation import Formulation, Scales
from .poisson import Poisson
from .problem import Problem, formulation_of
from .terms import Coefficients, NonlinearTerm, Term

__all__ = [
    "Coefficients",
    "Constraint",
    "Elasticity",
    "Energy",
    "Formulation",
    "NonlinearTerm",
    "Poisson",
    "Problem",
    "Scales",
    "Term",
    "formulation_of",
]
export(__name__)
