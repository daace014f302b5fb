"""Finite elements that make up what a trial function lacks, and measure its error. Nothing here knows of a network.

`Adaptation` runs the loop, and its `Outcome` holds an `Approximation`, which can be evaluated anywhere.
"""

from .adapt import Adaptation, Outcome, TrialParts
from .approximation import Approximation
from .effort import Effort
from .gauge import Gauge
from .space import elements_fit
from .strategy import Goal

__all__ = ["Adaptation", "Approximation", "Effort", "Gauge", "Goal", "Outcome", "TrialParts", "elements_fit"]
