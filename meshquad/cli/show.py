"""Show a mesh, a rule's nodes or variance on it, or a solution, in a window or as a picture."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from ..support.errors import MeshquadError
from .options import MESHING, add_points, add_reading, add_rule, add_seed, given, mesh_of, path_or_example
from .printing import say

EXAMPLE = "meshquad show example:plate --rule P2 -o nodes.png"

# What each picture is called, and the options that it takes.
_TAKES = {
    "a mesh": ("groups", "cut"),
    "a rule's nodes": ("rule", "points", "clusters", "seed", "draws", "cut"),
    "the variance": ("variance", "rule", "seed", "draws", "cut"),
    "a solution": ("field", "component", "cut"),
    "the history": ("history",),
}
_PICTURE_OPTIONS = list(dict.fromkeys(name for names in _TAKES.values() for name in names))
_OF_A_MESH = ("a mesh", "a rule's nodes", "the variance")
_OF_A_SOLUTION = ("a solution", *_OF_A_MESH, "the history")


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "mesh", metavar="MESH_OR_SOLUTION", type=path_or_example, help="a mesh or CAD file, or a solution ending in .mq"
    )
    add("-o", "--output", metavar="PICTURE", help="write an image or an .html page instead of opening a window")
    add("--group", dest="groups", metavar="G", action="append", help="colour only this group; may be repeated")
    add_rule(parser, "show the nodes of this rule")
    add_points(parser)
    add("--clusters", action="store_const", const=True, help="colour the clusters of cells that --points makes")
    add("--draws", metavar="N", type=int, help="animate this many draws; the picture is then a .gif")
    add("--variance", metavar="FORMULA", help="colour each cell by the rule's variance on this formula")
    add("--field", metavar="F", help="the solution's field, such as gradient or von_mises; or error, or shares")
    add("--component", metavar="I", type=int, nargs="+", help="one entry of that field, counted from 0")
    add("--history", action="store_const", const=True, help="graph how the solution's training went")
    add("--cut", choices=["x", "y", "z", "none"], help="the axis across which to cut a solid open")
    add_seed(parser)
    add_reading(parser)


def run(arguments: Namespace) -> None:
    import meshquad as mq

    is_solution = Path(arguments.mesh).suffix.lower() == ".mq" and not given(arguments, "format", *MESHING)
    options = given(arguments, *_PICTURE_OPTIONS)
    picture = _picture(options, is_solution)
    solution: Any = None
    if is_solution:
        solution = mq.load(arguments.mesh)
        mesh = solution.mesh
    else:
        mesh = mesh_of(arguments)
    options["screenshot"] = arguments.output
    if arguments.cut == "none":
        options["cut"] = False

    if picture == "a mesh":
        mq.plot_mesh(mesh, **options)
    elif picture == "a solution":
        mq.plot_solution(solution, **options)
    elif picture == "the history":
        mq.plot_histories(solution, screenshot=arguments.output)
    else:
        quadrature = mq.Quadrature(
            mesh, **{name: options.pop(name) for name in given(arguments, "rule", "points", "seed")}
        )
        if picture == "the variance":
            mq.plot_variance(options.pop("variance"), quadrature, **options)
        else:
            mq.plot_samples(quadrature, **options)
    if arguments.output is not None:
        say(f"Wrote {arguments.output}.")


def _picture(options: dict[str, Any], is_solution: bool) -> str:
    """Choose the first picture that takes all the options."""
    possible = _OF_A_SOLUTION if is_solution else _OF_A_MESH
    for name in possible:
        if options.keys() <= set(_TAKES[name]):
            return name
    flags = " and ".join(f"--{name}" for name in options).replace("--groups", "--group")
    raise MeshquadError(f"No picture of {possible[0]} takes {flags}. See meshquad show --help.")
