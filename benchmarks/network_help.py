"""Where the network helps: the unknowns and the time that the elements need for one `tol`, with it and without it.

python benchmarks/network_help.py [NAME ...]

Without it, the same adaptive elements start from the Dirichlet data alone. They try the mesh as it is, and graded
towards the corners that the network knows, and the faster counts. Errors are the estimates, in the energy norm.
"""

import sys
import time

import cases
from parts import Part
from solving import timed_solve, warm_up
from timing import Stopwatch, print_header, print_row

import meshquad as mq
from meshquad.elements import Adaptation, TrialParts
from meshquad.elements.adapt import OPTIONS
from meshquad.ritz.trial import function_of
from meshquad.solvers.element_correction import allowance, goal_for, singular_corners
from meshquad.solvers.training import SURE
from meshquad.support.threads import one_blas_thread


def _model(divisions, cell):
    return mq.Poisson(mq.box(divisions, cell), source=cases.model_source, dirichlet=0)


def _waves():
    return mq.Poisson(mq.box(8, "triangle"), source="sin(8*pi*x)*sin(6*pi*y)", dirichlet=0)


def _comb():
    """A plate with three slots, and so six re-entrant corners."""
    slots = [[(x + 1, 2), (x + 1, 1), (x, 1), (x, 2)] for x in (5, 3, 1)]
    outline = [(0, 0), (7, 0), (7, 2), *(corner for slot in slots for corner in slot), (0, 2)]
    return mq.Poisson(mq.polygon(outline, size=0.4), source=1, dirichlet=0)


PROBLEMS = {
    "square": (lambda: _model(8, "triangle"), 1e-4),
    "coarse-square": (lambda: _model(2, "triangle"), 1e-4),
    "waves": (_waves, 1e-3),
    "l-shape": (lambda: mq.Poisson(mq.l_shape(size=0.125), source=1, dirichlet=0), 1e-4),
    "comb": (_comb, 1e-3),
    "kirsch": (lambda: cases.kirsch()[0], 1e-4),
    "cube": (lambda: _model(4, "tetra"), 1e-3),
    "coarse-cube": (lambda: _model(2, "tetra"), 1e-3),
    "block-heat": (lambda: Part.named("block-heat").problem(), 0.03),
    "elbow-solid": (lambda: Part.named("elbow-solid").problem(), 0.02),
}


class ElementsAlone(Adaptation):
    """The adaptive loop, in which the trial function takes no part and is not measured."""

    def _first_level(self):
        aim = max(OPTIONS.first_error, self._goal.error)
        self._trial_error_is_known = True
        return self._solve(self._strategy.first(self._trial.corners, aim), None, aim)


def without_network(function, corners, tol):
    formulation, parts = function.formulation, TrialParts(function.data_jets, function.boundary_jets, corners)
    goal, effort = goal_for(formulation, SURE * tol, True, 1.0), allowance(formulation, 1.0, 1.0)
    with one_blas_thread(), Stopwatch() as watch:
        outcome = ElementsAlone(formulation, parts, goal, effort, 0).run()
    return watch.seconds, outcome.level.space.fixed.size, outcome.error


def row(name):
    make, tol = PROBLEMS[name]
    problem, marks = make(), [time.perf_counter()]
    solution, watch = timed_solve(problem, tol=tol, callback=lambda *_: marks.append(time.perf_counter()))
    function = function_of(solution.trial)
    corners = singular_corners(function)
    starts = [corners, corners[:0]] if len(corners) else [corners]
    seconds, unknowns, error = min(without_network(function, each, tol) for each in starts)
    training = marks[-1] - marks[0]
    return (
        *(name, f"{problem.mesh.n_cells:,}", f"{tol:.0e}", f"{solution.network_error:.0e}"),
        *(f"{solution.elements['unknowns']:,}", f"{solution.error_estimate:.1e}"),
        f"{training:.2f} + {watch.seconds - training:.2f}",
        *(f"{unknowns:,}", f"{error:.1e}", f"{seconds:.2f}"),
    )


if __name__ == "__main__":
    warm_up()
    with_it = "unknowns with it", "error", "seconds: training + elements"
    print_header("problem", "cells", "tol", "the network's error", *with_it, "unknowns without", "error", "seconds")
    for name in sys.argv[1:] or PROBLEMS:
        print_row(*row(name))
