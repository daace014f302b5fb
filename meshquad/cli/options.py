"""Arguments that several commands share."""

from argparse import ArgumentParser, Namespace
from typing import Any


def add_mesh(parser: ArgumentParser) -> None:
    parser.add_argument("mesh", metavar="MESH", help="a mesh file, such as part.msh")


def add_rule(parser: ArgumentParser, purpose: str = "the rule") -> None:
    parser.add_argument("--rule", metavar="R", help=f"{purpose}: P0, P1, P2, ..., MC, or the controls gauss and biased")


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", metavar="S", type=int, help="a whole number that makes the run repeatable")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that the user typed, so that the others keep the library's defaults."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
