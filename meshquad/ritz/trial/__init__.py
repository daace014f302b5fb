"""The trial function: a network, made to meet the Dirichlet data and to join the materials."""

from .cutoff import Cutoff
from .function import TrialFunction
from .trial import Trial, function_of, trial_of

__all__ = ["Cutoff", "Trial", "TrialFunction", "function_of", "trial_of"]
