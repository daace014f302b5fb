"""Show a mesh, a rule's nodes on it, or a solution, in a window or as a picture."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..errors import MeshquadError
from .options import add_format, add_rule, path_or_example
from .printing import say

EXAMPLE = "meshquad show example:plate --rule P2 -o nodes.png"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="MESH_OR_SOLUTION", type=path_or_example, help="a mesh file, or a solution that ends in .mq"
    )
    add_rule(parser, "show the nodes of this rule")
    parser.add_argument("-o", "--output", metavar="PICTURE", help="write a picture instead of opening a window")
    add_format(parser)


def run(arguments: Namespace) -> None:
    try:
        _plot(arguments)
    except MeshquadError as error:
        # The plots tell how to get a file in Python's terms.
        raise MeshquadError(str(error).replace("Pass screenshot=", "Add -o ")) from error
    if arguments.output is not None:
        say(f"Wrote {arguments.output}.")


def _plot(arguments: Namespace) -> None:
    import meshquad as mq

    saved = arguments.format is None and Path(arguments.file).suffix.lower() == ".mq"
    solution = mq.load(arguments.file) if saved else None
    mesh = mq.read(arguments.file, arguments.format) if solution is None else solution.mesh
    if arguments.rule is not None:
        mq.plot_samples(mq.Quadrature(mesh, arguments.rule), screenshot=arguments.output)
    elif solution is not None:
        mq.plot_solution(solution, screenshot=arguments.output)
    else:
        mq.plot_mesh(mesh, screenshot=arguments.output)
