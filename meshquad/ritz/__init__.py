"""The Deep Ritz method: problems, trial functions, optimisers and solutions.

Jets are tensors (m, 1 + D, N): for each of m components, its value and then its gradient, at N points. Points come
last because torch is slow along a short last axis.
"""

from .adam import Adam
from .elasticity import Elasticity
from .energy import Energy
from .gauss_newton import GaussNewton
from .loss import RitzLoss
from .network import Network
from .poisson import Poisson
from .solution import Solution, load
from .solve import solve
from .trial import Trial

__all__ = [
    "Adam",
    "Elasticity",
    "Energy",
    "GaussNewton",
    "Network",
    "Poisson",
    "RitzLoss",
    "Solution",
    "Trial",
    "load",
    "solve",
]
