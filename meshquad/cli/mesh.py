"""Make a mesh of a STEP, BREP, IGES or .geo file, or fill a closed surface. A .geo file is a script, and is run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..support.errors import listing
from .options import MESHING, add_meshing, given, one_or_several, path_or_example
from .printing import say

EXAMPLE = "meshquad mesh example:bracket.step -o bracket.msh --size 5 --order 2"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "geometry",
        metavar="GEOMETRY",
        nargs="+",
        type=path_or_example,
        help="a file such as part.step, or one surface for each boundary",
    )
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="a .msh or .vtu file")
    add_meshing(parser)


def run(arguments: Namespace) -> None:
    from ..io import generate, write
    from ..io.paths import check_writable
    from ..io.writers.writing import writer_for

    writer_for(arguments.output)
    check_writable([Path(arguments.output)])
    mesh = generate(one_or_several(arguments.geometry), **given(arguments, *MESHING))
    write(mesh, arguments.output)
    cells = listing(f"{len(rows):,} {kind}" for kind, rows in mesh.cells.items())
    say(f"Wrote {cells} cells to {arguments.output}. Groups: {listing(mesh.groups)}.")
