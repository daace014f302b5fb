"""Write one draw of a rule's nodes and weights on a mesh."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..support.errors import MeshquadError, listing
from ..support.files import replacing
from .options import add_mesh, add_points, add_reading, add_rule, add_seed, given, mesh_of
from .printing import say

EXAMPLE = "meshquad sample example:plate -o nodes.csv --rule P2"


def add_arguments(parser: ArgumentParser) -> None:
    add_mesh(parser)
    parser.add_argument("-o", "--output", metavar="OUT", required=True, help="a .npz, .csv, .vtp, .png or .html file")
    add_rule(parser)
    add_points(parser)
    add_seed(parser)
    add_reading(parser)


def run(arguments: Namespace) -> None:
    from ..io.writers.nodes import NODE_WRITERS
    from ..quadrature import Quadrature
    from ..rules import named_degree

    extension, known = Path(arguments.output).suffix.lower(), [*NODE_WRITERS, ".png", ".html"]
    if extension not in known:
        raise MeshquadError(f"Cannot write {arguments.output}: the name must end in one of {listing(known)}.")
    quadrature = Quadrature(mesh_of(arguments), **given(arguments, "rule", "points", "seed"))
    if extension in NODE_WRITERS:
        nodes, weights = quadrature.sample()
        with replacing(arguments.output) as scratch:
            NODE_WRITERS[extension](scratch, nodes.numpy(), weights.numpy())
    else:
        from ..plot import plot_samples

        plot_samples(quadrature, screenshot=arguments.output)
    lowered = f", of degree {quadrature.degree}," if quadrature.degree < (named_degree(quadrature.rule) or 0) else ""
    say(f"Wrote {quadrature.n_points:,} nodes of {quadrature.rule}{lowered} to {arguments.output}.")
