"""The Deep Ritz method: networks, trial functions, optimisers and solutions."""

from ..problems import Elasticity, Energy, Poisson
from .assess import assess
from .eigenmodes import eigenmodes
from .evolve import evolve
from .network import Network
from .solution import Solution, load
from .solve import solve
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
    "Solution",
    "Trial",
    "assess",
    "eigenmodes",
    "evolve",
    "load",
    "solve",
]
