"""From a rule's name to the rule on each reference cell."""

import re
from collections.abc import Iterable
from functools import cache

from ..cells import SHAPES, Shape
from ..support.errors import MeshquadError, listing, suggest
from . import controls, haber, radial, uniform
from .custom import Rule
from .rule import CellRule

MONTE_CARLO = "MC"

# Each family lists its unbiased rules for a shape. Where two have the same degree, the cheaper one keeps the name.
_FAMILIES = (uniform.rules, radial.rules, haber.rules)

_GAUSS_DEGREE = 3  # of "gauss" with no number

_NAMES = 'The rules: "P0", "P1", "P2", ... (unbiased, by degree), "MC", and the controls "gauss" and "biased".'


def canonical_name(name: str) -> str:
    """Give the usual spelling of a rule's name, or raise an error. A user's own rule is its own name."""
    if isinstance(name, Rule):
        return name
    word = name.strip().lower() if isinstance(name, str) else ""
    if re.fullmatch(r"mc|p\d{1,2}", word):
        return word.upper()
    if re.fullmatch(r"biased|gauss\d{0,2}", word):
        return word
    raise MeshquadError(f'There is no rule "{name}".{suggest(name, ["MC", "gauss", "biased"])} {_NAMES}', key="rule")


def named_degree(name: str) -> int | None:
    """Give the n of the canonical name "Pn", and None for any other rule."""
    return int(name[1:]) if name.startswith("P") and not isinstance(name, Rule) else None


def unbiased_rules(shape: Shape) -> tuple[CellRule, ...]:
    """Give the cheapest rule of each degree that the cell has, the lowest degree first."""
    return _cheapest_by_degree(_built_in(shape))


def orbit_rules(shape: Shape) -> tuple[CellRule, ...]:
    """Give the same among the rules that are orbits of a uniform point, which `integrate` needs for its pilots."""
    return _cheapest_by_degree(rule for rule in _built_in(shape) if rule.symmetries is not None)


def rule_for(name: str, shape: Shape) -> CellRule:
    """Give the rule that a name means on one cell. Monte Carlo puts a uniform point in each cell that it picks."""
    if not isinstance(name, Rule):
        return _named(canonical_name(name), shape)
    if shape.dim == 0:
        return _named("P0", shape)
    own = name._by_shape
    if shape not in own:
        known = listing(each.name for each in own)
        raise MeshquadError(f'The rule "{name}" has no function for {shape.name} cells, only for {known}.', key="rule")
    return own[shape]


def rule_along_interval(name: str) -> CellRule:
    """Give the rule for an extra coordinate. A user's with no function for lines gets a built-in one of its degree."""
    line = SHAPES["line"]
    if isinstance(name, Rule):
        own = name._by_shape
        if line in own:
            return own[line]
        degree = max(0, *(rule.degree for rule in own.values()))
        name = f"P{degree}"
    if name.startswith("P") and int(name[1:]) > unbiased_rules(line)[-1].degree:
        return haber.on_line(int(name[1:]))
    return rule_for(name, line)


@cache
def _built_in(shape: Shape) -> tuple[CellRule, ...]:
    return tuple(rule for family in _FAMILIES for rule in family(shape))


def _cheapest_by_degree(rules: Iterable[CellRule]) -> tuple[CellRule, ...]:
    by_degree: dict[int, CellRule] = {}
    for rule in sorted(rules, key=lambda rule: (rule.degree, rule.n_points)):
        by_degree.setdefault(rule.degree, rule)
    return tuple(by_degree.values())


@cache
def _named(name: str, shape: Shape) -> CellRule:
    available = unbiased_rules(shape)
    if name == MONTE_CARLO or shape.dim == 0:
        return available[0]
    if name == "biased":
        return controls.biased(shape)
    if name.startswith("gauss"):
        return controls.gauss(shape, int(name.removeprefix("gauss") or _GAUSS_DEGREE))
    enough = [rule for rule in available if rule.degree >= int(name[1:])]
    if not enough:
        raise MeshquadError(
            f'There is no rule "{name}" on {shape.name} cells: the highest is "{available[-1].name}".', key="rule"
        )
    return min(enough, key=lambda rule: rule.n_points)
