"""Random nodes and weights on one reference cell. A rule knows no mesh."""

from .names import MONTE_CARLO, canonical_name, rule_for
from .rule import CellRule, ReferenceSample
from .stream import Seed, Stream
from .uniform import uniform_points

__all__ = [
    "MONTE_CARLO",
    "CellRule",
    "ReferenceSample",
    "Seed",
    "Stream",
    "canonical_name",
    "rule_for",
    "uniform_points",
]
