"""Random nodes and weights on one reference cell. A rule knows no mesh."""

from ..support.devices import export
from .audit import RuleCheck
from .check import check_rule
from .custom import Rule
from .names import MONTE_CARLO, canonical_name, named_degree, rule_along_interval, rule_for
from .rule import CellRule, ReferenceSample
from .stream import Seed, Stream
from .uniform import uniform_points

__all__ = [
    "MONTE_CARLO",
    "CellRule",
    "ReferenceSample",
    "Rule",
    "RuleCheck",
    "Seed",
    "Stream",
    "canonical_name",
    "check_rule",
    "named_degree",
    "rule_along_interval",
    "rule_for",
    "uniform_points",
]
export(__name__)
