"""NGSolve's least time to an error on the paper's cube, from meshing to solving.

python benchmarks/ngsolve_races.py ERROR THREADS

It prints its error and the seconds. It is a process of its own, because NGSolve's BLAS and torch's crash in one.
"""

import math
import sys
from functools import partial

import ngsolve as ng
from ngsolve.meshes import MakeStructured3DMesh
from timing import best_seconds

ORDERS = range(3, 8)
MOST_LEVELS = 12


def solved(mesh, order, source):
    """Solve -Δu = source with u = 0 on the boundary."""
    space = ng.H1(mesh, order=order, dirichlet=".*")
    u, v = space.TnT()
    form = ng.BilinearForm(ng.grad(u) * ng.grad(v) * ng.dx, symmetric=True).Assemble()
    load = ng.LinearForm(source * v * ng.dx(bonus_intorder=2)).Assemble()
    function = ng.GridFunction(space)
    function.vec.data = form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec
    return function


def model():
    """The paper's problem: a function of an order and a level that solves it, and one that gives the error."""
    axes = ng.x, ng.y, ng.z
    exact = 10 * (sum((t - 0.5) ** 2 for t in axes) - 1 / 16) * math.prod(ng.sin(math.pi * t) for t in axes)
    gradient = ng.CF(tuple(exact.Diff(t) for t in axes))
    source = (-sum(exact.Diff(t).Diff(t) for t in axes)).Compile()

    def solve(order, level):
        return solved(MakeStructured3DMesh(False, level), order, source)

    def error_of(function):
        gap = ng.grad(function) - gradient
        both = ng.CF((gap * gap, gradient * gradient)).Compile()
        squares = ng.Integrate(both, function.space.mesh, order=2 * function.space.globalorder + 4)
        return math.sqrt(squares[0] / squares[1])

    return solve, error_of


def least_seconds(solve, error_of, target):
    """Of the orders that reach the target, each on the coarsest mesh that does."""
    runs = []
    for order in ORDERS:
        levels = (level for level in range(1, MOST_LEVELS) if error_of(solve(order, level)) <= target)
        if level := next(levels, None):
            runs.append(partial(solve, order, level))
    if not runs:
        raise SystemExit(f"NGSolve does not reach an error of {target:.1e}.")
    seconds = best_seconds(*runs, repeats=2)
    return error_of(runs[seconds.index(min(seconds))]()), min(seconds)


if __name__ == "__main__":
    target, threads = sys.argv[1:]
    ng.SetNumThreads(int(threads))
    with ng.TaskManager():
        print(*least_seconds(*model(), float(target)))
