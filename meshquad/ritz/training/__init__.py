"""The loss, its gradient and metric, the optimisers, and checkpoints."""

from .adam import Adam
from .gauss_newton import GaussNewton
from .loss import RitzLoss

__all__ = ["Adam", "GaussNewton", "RitzLoss"]
