"""The Deep Ritz method: networks, trial functions, optimisers and solutions."""

from ..problems import Elasticity, Energy, Poisson
from .adam import Adam
from .gauss_newton import GaussNewton
from .loss import RitzLoss
from .network import Network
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
