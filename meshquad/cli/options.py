"""Arguments that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import Any

from ..errors import MeshquadError

MESHING = ("size", "order", "unit")


def add_mesh(parser: ArgumentParser) -> None:
    parser.add_argument("mesh", metavar="MESH", type=path_or_example, help="a mesh file, or one like example:bracket")


def add_format(parser: ArgumentParser) -> None:
    parser.add_argument("--format", metavar="F", help="the mesh's format, such as gmsh or abaqus, if it is misjudged")


def add_meshing(parser: ArgumentParser) -> None:
    parser.add_argument("--size", metavar="H", type=float, help="the length that a geometry's cell edges aim at")
    parser.add_argument("--order", metavar="N", type=int, help="1 for straight cells, 2 or 3 for curved ones")
    parser.add_argument("--unit", metavar="U", help="convert a STEP or IGES file to m, cm, mm, um, in or ft")


def add_rule(parser: ArgumentParser, purpose: str = "the rule") -> None:
    parser.add_argument("--rule", metavar="R", help=f"{purpose}: P0, P1, P2, ..., MC, or the controls gauss and biased")


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", metavar="S", type=int, help="a whole number that makes the run repeatable")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def path_or_example(text: str) -> str:
    from ..io.examples import resolved

    try:
        return resolved(text)
    except MeshquadError as error:  # argparse would put words of its own in place of a ValueError's
        raise ArgumentTypeError(str(error).removesuffix(".")) from error


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options that the user typed, so that the others keep the library's defaults."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
