"""Measures of how well a rule serves an integrand, a loss or a training run, after Taylor and Pardo."""

from ..support.devices import export
from .bias import bias_density
from .comparison import compare_rules
from .history import ErrorHistory, log_binned
from .noise import loss_noise
from .variance import cell_variances

__all__ = ["ErrorHistory", "bias_density", "cell_variances", "compare_rules", "log_binned", "loss_noise"]
export(__name__)
