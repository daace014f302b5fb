"""The loss, its gradient and metric, and the optimisers."""

from .first_order import Adam
from .gauss_newton import GaussNewton
from .loss import RitzLoss

__all__ = ["Adam", "GaussNewton", "RitzLoss"]
