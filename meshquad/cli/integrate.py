"""Integrate a formula over a mesh or one of its groups, with an error bar."""

import math
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from contextlib import suppress

from ..support.launch import is_first
from .options import add_group, add_json, add_mesh, add_reading, add_rule, add_seed, given, group_of
from .printing import report, shown

EXAMPLE = 'meshquad integrate example:plate "exp(-x^2)*y" --group hot --rtol 1e-8'
FIELDS = ("value", "stderr", "interval", "n_points", "converged", "resolution")
DIGITS = {"value": 12, "stderr": 2, "interval": 12, "resolution": 2}


def add_arguments(parser: ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument(
        "formula", metavar="FORMULA", type=str.strip, help="a formula in x, y, z and the file's data, in quotes"
    )
    add_group(parser)
    add_rule(parser)
    parser.add_argument("--rtol", metavar="T", type=_tolerance, help="the relative tolerance")
    parser.add_argument("--atol", metavar="T", type=_tolerance, help="the absolute tolerance, for an integral near 0")
    parser.add_argument("--max-points", metavar="N", type=float, help="the most evaluations to spend, such as 1e8")
    parser.add_argument(
        "--resolution", metavar="W", type=_resolution, help="search for features this wide, or off for no search"
    )
    parser.add_argument(
        "--hints", metavar="X,Y", type=_point, nargs="+", action="extend", help="points at which to look for a feature"
    )
    add_seed(parser)
    add_reading(parser)
    add_json(parser)


def run(arguments: Namespace) -> None:
    from ..integration import integrate

    mesh = group_of(arguments)
    options = given(arguments, "rule", "rtol", "atol", "max_points", "resolution", "hints", "seed")
    estimate = integrate(arguments.formula, mesh, **options)
    if not is_first():
        return
    fields = {name: getattr(estimate, name) for name in FIELDS}
    if not arguments.json:
        fields |= {key: shown(fields[key], digits) for key, digits in DIGITS.items()}
        fields["interval"] += " (95 %)"
    report(fields, arguments.json)


def _resolution(text: str) -> float:
    if text == "off":
        return math.inf
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ArgumentTypeError(f'"{text.strip()}" is not a resolution: give a width such as 1e-3, or off')


def _point(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise ArgumentTypeError(f'"{text.strip()}" is not a point: give its coordinates as in 0.37,0.61') from None


def _tolerance(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f'"{text.strip()}" is not a tolerance: give a number, 0 or more, such as 1e-6')
