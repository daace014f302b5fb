"""Finite elements that make up what a trial function lacks, and measure its error. Nothing here knows of a network.

`Adaptation` runs the loop, and its `AdaptiveResult` holds an `Approximation`, which can be evaluated anywhere.

The function that is sought is u = α T + (1 - α) R + w. T is the trial function, w is a finite element function, and R
is the remainder of the Dirichlet data, which keeps those exact. `space.py` lays these out as one vector.

In the shapes of arrays, E counts elements, J the points of a rule in one element and n its nodes, m the components of
u, d the mesh's dimension and D that of its space. N and P count a space's nodes, vertices, or scattered points.
"""

from .adapt import Adaptation, AdaptiveResult, TrialParts
from .approximation import Approximation
from .effort import Effort
from .residual import ResidualEstimator
from .space import elements_fit
from .strategy import Goal

__all__ = [
    "Adaptation",
    "AdaptiveResult",
    "Approximation",
    "Effort",
    "Goal",
    "ResidualEstimator",
    "TrialParts",
    "elements_fit",
]
