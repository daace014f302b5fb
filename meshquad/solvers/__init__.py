"""The entry points that solve a problem, and the `Solution` that they give, with its files."""

from ..support.devices import export
from .assess import assess
from .eigenmodes import eigenmodes
from .evolve import evolve
from .families import FamilySolution
from .load import load
from .solution import Solution
from .solve import solve

__all__ = ["FamilySolution", "Solution", "assess", "eigenmodes", "evolve", "load", "solve"]
export(__name__)
