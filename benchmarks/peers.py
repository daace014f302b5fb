"""The solver beside NGSolve, with the same threads on both sides.

python benchmarks/peers.py [--threads 2] [--processor]
python benchmarks/peers.py part.vtu --held "x < 0" --load "z > 1" [--traction 0 0 1] [--tol 0.03] [--least ENERGY]

Both are timed to an error of `tol`. NGSolve's cubic elements adapt until their true error is below it, with the best of
a few ways of marking. So it is told when to stop, while meshquad pays for its own estimate.

Errors are true ones, relative and in the energy norm. They follow from the least energy.
"""

import argparse
from contextlib import contextmanager
from operator import itemgetter

import torch
from parts import Part, energy_error
from solving import timed_solve, warm_up
from threadpoolctl import threadpool_limits
from timing import print_header, print_row

import meshquad as mq

TOLS = {"block-heat": 0.03, "elbow-solid": 0.02}
# By the number of cells, as `least_energy` of ngsolve_peer.py finds them in minutes. Another gmsh's mesh is done anew.
# They fix an error of 1 % to about a tenth.
LEAST_ENERGIES = {("block-heat", 27_599): -14.09371, ("elbow-solid", 7_759): -3.091568}


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    with threadpool_limits(count):
        torch.set_num_threads(count)
        yield
    torch.set_num_threads(before)


def row(name, part, tol, least, clock):
    """Solve one part to `tol` on both sides. `clock` names the seconds that count."""
    least = least or LEAST_ENERGIES.get((name, part.mesh.n_cells)) or part.by_ngsolve("least_energy", tol)
    solution, watch = timed_solve(part.problem(), tol=tol)
    level = min(part.by_ngsolve("adaptive", tol, least), key=itemgetter(clock))
    ours, theirs = getattr(watch, clock), level[clock]
    our_error, their_error = (energy_error(each, least) for each in (solution.energy, level["energy"]))
    return (
        *(name, f"{part.mesh.n_cells:,}", tol),
        *(f"{their_error:.2%}", f"{level['unknowns']:,}", f"{theirs:.1f}"),
        *(f"{our_error:.2%}", f"{solution.error_estimate:.2%}", f"{solution.elements['unknowns']:,}", f"{ours:.1f}"),
        f"{ours / theirs:.1f}",
    )


def parse():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("mesh", nargs="?", help="a file of straight tetrahedra or triangles; by default, two parts")
    parser.add_argument("--held", help="a formula that is true on the face that is held at zero")
    parser.add_argument("--load", help="the same for the face with a unit flux, or with the traction")
    parser.add_argument("--traction", type=float, nargs="+")
    parser.add_argument("--tol", type=float, default=0.03)
    parser.add_argument("--least", type=float, help="the least energy; by default NGSolve finds it")
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--processor", action="store_true", help="give processor seconds, for a busy machine")
    arguments = parser.parse_args()
    if arguments.mesh and not (arguments.held and arguments.load):
        parser.error("a mesh needs --held and --load")
    return arguments


def main(arguments):
    if arguments.mesh:
        mesh = mq.read(arguments.mesh).with_boundaries({"held": arguments.held, "load": arguments.load})
        cases = [(mesh.name, Part(mesh, arguments.traction), arguments.tol, arguments.least)]
    else:
        cases = [(name, Part.named(name), tol, None) for name, tol in TOLS.items()]
    clock = "processor_seconds" if arguments.processor else "seconds"
    warm_up()
    theirs = "NGSolve's error", "its unknowns", "its seconds"
    ours = "meshquad's error", "its estimate", "its unknowns", "its seconds"
    print_header("part", "cells", "tol", *theirs, *ours, "times as long")
    with threads(arguments.threads):
        for case in cases:
            print_row(*row(*case, clock))


if __name__ == "__main__":
    main(parse())
