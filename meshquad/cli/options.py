"""Arguments that several commands share."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import Any

from ..support.errors import MeshquadError

MESHING = ("size", "order", "unit")


def add_mesh(parser: ArgumentParser) -> None:
    parser.add_argument("mesh", metavar="MESH", type=path_or_example, help="a mesh or CAD file, or example:bracket")


def add_reading(parser: ArgumentParser) -> None:
    parser.add_argument("--format", metavar="F", help="the mesh's format, such as gmsh or abaqus, if it is misjudged")
    add_meshing(parser)


def add_group(parser: ArgumentParser) -> None:
    parser.add_argument("--group", metavar="G", type=str.strip, help="the name or number of a region or boundary")
    parser.add_argument("--dim", metavar="D", type=int, help="the group's dimension, if several share its name")


def add_meshing(parser: ArgumentParser) -> None:
    parser.add_argument("--size", metavar="H", type=float, help="the length that a geometry's cell edges aim at")
    parser.add_argument("--order", metavar="N", type=int, help="1 for straight cells, 2 or 3 for curved ones")
    parser.add_argument("--unit", metavar="U", help="convert a STEP or IGES file to m, cm, mm, um, in or ft")


def add_rule(parser: ArgumentParser, purpose: str = "the rule") -> None:
    parser.add_argument("--rule", metavar="R", help=f"{purpose}: P0, P1, P2, ..., MC, or the controls gauss and biased")


def add_points(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--points", metavar="N", type=int, help="about how many nodes; by default the rule on each cell"
    )


def add_seed(parser: ArgumentParser) -> None:
    parser.add_argument("--seed", metavar="S", type=int, help="a whole number that makes the run repeatable")


def add_json(parser: ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")


def path_or_example(text: str) -> str:
    """Turn "example:plate" into that file's path. Any other text is a path already."""
    from ..io.examples import resolved

    try:
        return resolved(text)
    except MeshquadError as error:  # argparse would put words of its own in place of a ValueError's
        raise ArgumentTypeError(str(error).removesuffix(".")) from error


def one_or_several(paths: list[str]) -> Any:
    """Give the one file that was typed, or else the list, which makes up a surface."""
    return paths[0] if len(paths) == 1 else paths


def mesh_of(arguments: Namespace) -> Any:
    """Load the mesh that the options of `add_reading` ask for. A gmsh script is not run for a mere look at it."""
    from ..io.meshing.mesh_or_geometry import generate_or_read

    if Path(arguments.mesh).suffix.lower() == ".geo" and arguments.format is None:
        raise MeshquadError(f"{arguments.mesh} is a gmsh script. If you trust it, run it with meshquad mesh first.")
    return generate_or_read(arguments.mesh, **given(arguments, "format", *MESHING))


def group_of(arguments: Namespace) -> Any:
    """Load the mesh, or the part of it that the options of `add_group` ask for."""
    if arguments.group is None and arguments.dim is not None:
        raise MeshquadError("--dim chooses among groups, so it needs --group.")
    mesh = mesh_of(arguments)
    return mesh if arguments.group is None else mesh.group(arguments.group, arguments.dim)


def given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Gather those of the options that the user typed, so that the others keep the library's defaults."""
    return {name: getattr(arguments, name) for name in names if getattr(arguments, name) is not None}
