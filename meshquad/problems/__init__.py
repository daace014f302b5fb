"""Poisson, Elasticity and Energy: their data, conditions and densities. `contract` says what a solver gets of them."""

from .contract import Coefficients, Constraint, Formulation, NonlinearTerm, Problem, Scales, Term, formulation_of
from .elasticity import Elasticity
from .energy import Energy
from .poisson import Poisson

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
