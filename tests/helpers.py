"""Meshes and closed forms that several test files share."""

import contextlib
import functools
import io
import itertools
import math
import re
from pathlib import Path
from unittest import mock

import numpy as np

import meshquad as mq
from meshquad.cells import ELEMENTS, SHAPES
from meshquad.cells.elements import HIGH_ORDER
from meshquad.cli import main

ROOT = Path(__file__).parent.parent
# Users do not call these classes.
MADE_BY_MESHQUAD = (
    "Solution",
    "FamilySolution",
    "Estimate",
    "RuleCheck",
    "AffineMaps",
    "Draw",
)
SOLID_SHAPES = [name for name, shape in SHAPES.items() if shape.dim]
# Those of high order are slow to solve on, and have tests of their own in io/test_other_cells.py.
CELL_TYPES = [name for name, element in ELEMENTS.items() if element.shape.dim and name not in HIGH_ORDER]

SKEW = np.array([[1.3, 0.4, -0.2], [0.3, -0.9, 0.5], [0.1, 0.6, 1.7]])
SHIFT = np.array([0.3, -0.2, 0.5])


def one_cell(kind, transform=lambda x: x):
    nodes = ELEMENTS[kind].nodes
    return mq.Mesh(transform(nodes), {kind: [range(len(nodes))]})


def corners(kind):
    """The vertices of a cell type's reference cell."""
    return one_cell(re.match("[a-z]+", kind)[0]).points


class _Stated(Exception):
    pass


def stated_in(path):
    """The problem and the options that `meshquad solve` makes of a file, which is not solved. Its message is raised."""

    @functools.wraps(mq.solve)
    def solve(problem, *, checkpoint, resume, **options):
        raise _Stated(problem, options)

    with mock.patch.object(mq, "solve", solve), contextlib.redirect_stderr(io.StringIO()) as said:
        try:
            assert main(["solve", str(path)]) == 2
        except _Stated as stated:
            return stated.args
    raise mq.MeshquadError(said.getvalue())


def skewed(x):
    dim = x.shape[1]
    return x @ SKEW[:dim, :dim].T + SHIFT[:dim]


def bent(x):
    """A smooth map that is close enough to the identity not to fold."""
    return x + 0.08 * np.sin(2 * np.roll(x, 1, axis=1) + x * x + 0.5 * np.roll(x, 2, axis=1) * x)


def powers_up_to(degree, dim):
    return [powers for powers in itertools.product(range(degree + 1), repeat=dim) if sum(powers) <= degree]


def monomial_integral(shape, powers):
    """The closed form over a reference cell."""

    def simplex(*each):
        return math.prod(map(math.factorial, each)) / math.factorial(sum(each) + len(each))

    if shape == "pyramid":
        # A slice at height z is the square from z/2 to 1 - z/2.
        z = np.polynomial.Polynomial([0, 1])
        slices = [((1 - z / 2) ** (p + 1) - (z / 2) ** (p + 1)) / (p + 1) for p in powers[:2]]
        return (slices[0] * slices[1] * z ** powers[2]).integ()(1)
    if shape == "wedge":
        return simplex(*powers[:2]) * simplex(powers[2])
    return simplex(*powers) if shape in ("triangle", "tetra") else math.prod(map(simplex, powers))


def l_shape(n, cell="triangle"):
    """[-1, 1]² less [0, 1]², in squares of side 1/n."""
    square = mq.box((2 * n, 2 * n), cell)
    points, cells = 2 * square.points - 1, square.cells[cell]
    return mq.Mesh(points, {cell: cells[~(points[cells].mean(1) > 0).all(1)]})


def mixed_solid():
    """A unit hexahedron with a pyramid on top, a wedge at its side and a tetrahedron on the pyramid."""
    points = [*SHAPES["hexahedron"].vertices, (0.5, 0.5, 1.6), (1.7, 0.5, 0), (1.7, 0.5, 1), (0.5, -0.3, 1.6)]
    cells = {
        "hexahedron": [range(8)],
        "pyramid": [[4, 5, 6, 7, 8]],
        "wedge": [[1, 9, 2, 5, 10, 6]],
        "tetra": [[4, 5, 8, 11]],
    }
    return mq.Mesh(np.array(points), cells)


def model_solution(dim):
    """The paper's manufactured solution and its -Δu, as formulas."""
    axes = "xyz"[:dim]
    bowl = "(" + " + ".join(f"({a} - 0.5)^2" for a in axes) + " - 1/16)"
    sines = "*".join(f"sin(pi*{a})" for a in axes)
    slopes = " + ".join(f"({a} - 0.5)*" + sines.replace(f"sin(pi*{a})", f"cos(pi*{a})") for a in axes)
    return f"10*{bowl}*{sines}", f"10*(({dim}*pi^2*{bowl} - {2 * dim})*{sines} - 4*pi*({slopes}))"
