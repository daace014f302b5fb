"""The trial function: a network, corrected to meet the Dirichlet data and to join the materials."""

from .function import TrialFunction
from .trial import Trial, function_of

__all__ = ["Trial", "TrialFunction", "function_of"]
