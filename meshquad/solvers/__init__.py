"""The entry points that solve a problem, and the `Solution` that they give, with its files."""

from .assess import assess
from .eigenmodes import eigenmodes
from .evolve import evolve
from .solution import Solution, load
from .solve import solve

__all__ = ["Solution", "assess", "eigenmodes", "evolve", "load", "solve"]
