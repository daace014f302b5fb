import math

import numpy as np
import pytest
import torch

import meshquad as mq

X = torch.tensor([[0.5, 2.0], [0.25, 3.0], [1.5, -1.0]], dtype=torch.float64)
TRIANGLE = mq.Mesh(X, {"triangle": [[0, 1, 2]]}, groups={"corners": {"vertex": [[0], [1], [2]]}})


def at_corners(data):
    """An integral over a point is the value there."""
    return mq.integrate(data, TRIANGLE.group("corners"), per_cell=True).per_cell


@pytest.mark.parametrize(
    ("data", "first"),
    [
        ("-y^2 + 2^3^2", 508),
        ("2*x^2", 0.5),
        ("SIN(π*X) − y²", -3),
        ("1/3", 1 / 3),
        ("where(0 < x < 1 and not y > 2, 7, 1e3)", 7),
        ("(x < 1) - (y < 1)", 1),
        ("max(x, 1) + atan2(y, 2)", 1 + math.pi / 4),
        ("[[x, 1], [0, y]]", [[0.5, 1], [0, 2]]),
        ("exp(1j*pi*x)", 1j),
        (["x", 2], [0.5, 2]),
        (0.1, 0.1),
        (lambda x: 0.1, 0.1),
        (lambda x: torch.exp(x[:, 0]), math.exp(0.5)),
        (lambda x: np.exp(x[:, 0]), math.exp(0.5)),
        (lambda x: np.sum(x, axis=1), 2.5),
    ],
)
def test_numbers_formulas_and_functions(data, first):
    values = at_corners(data)
    assert len(values) == 3
    np.testing.assert_allclose(values[0], first, rtol=1e-15, atol=1e-15)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("2x", r"write the \* of a product"),
        ("2(x + 1)", r"write the \* of a product"),
        ("1,5", "decimals with a point"),
        ("sine(x)", 'Did you mean "sin"'),
        ("t + 1", '"t" is unknown'),
        ("sin(x", "never closed"),
        ("", "empty"),
        ("x # 2", "no meaning"),
        ("__import__('os')", "no function"),
        ("x.real", "only numbers"),
        ("(lambda: 1)()", "only numbers"),
        ("-" * 5000 + "x", "nested"),
        ("x+" * 20000 + "x", "longer than"),
        ("9^9^9^9", "is infinite at"),
        ("sqrt(y)", r"is NaN at \(1.5, -1\)"),
        (lambda x: x[0], r"gave shape \(2,\) for points of shape \(3, 2\)"),
        (lambda x: x.norm(), "gave one number for 3 points"),
        (lambda x: None, "must give numbers"),
        (None, "must be a number, a formula or a function"),
    ],
    ids=lambda value: str(value)[:20].split(" at ")[0],
)
def test_mistakes_name_their_cause(data, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        at_corners(data)


def test_a_coordinate_that_the_mesh_lacks_is_zero_with_a_warning():
    with pytest.warns(mq.MeshquadWarning, match="uses z, which is 0"):
        assert at_corners("z + 1").tolist() == [1, 1, 1]


def test_a_function_of_named_coordinates_gets_them_one_by_one():
    square = mq.box(2, "triangle")
    for mesh, function, exact in (
        (square, lambda x, y: x**2 + y, 5 / 6),
        (square.boundary(), lambda x, y: x**2 + y, 11 / 3),
        (square.boundary(), lambda y, ny: np.multiply(y, ny), 1),
        (square.boundary(), lambda x, n: (x * n).sum(1), 2),
        (mq.box(1, "hexahedron"), lambda X, Y, Z: X * Y * Z, 1 / 8),
    ):
        assert float(mq.integrate(function, mesh, seed=0)) == pytest.approx(exact)
    with pytest.raises(mq.MeshquadError, match="takes the argument z, but the mesh is 2D"):
        mq.integrate(lambda x, y, z: z, square)


@pytest.mark.parametrize(
    ("data", "keyword", "advice"),
    [
        (1000, "body_force", r"must be a list of 2, as in \[0, 0\]"),
        ("0", "body_force", "must be a list of 2"),
        ([1000, 5, -20], "body_force", "must be a list of 2"),
        (["x", 1], "young", "must be one number or formula"),
    ],
)
def test_a_constant_or_formula_of_the_wrong_shape_is_told_how_to_be_written(data, keyword, advice):
    with pytest.raises(mq.MeshquadError, match=advice):
        mq.Elasticity(TRIANGLE, poisson=0, plane="stress", displacement=0, **{"young": 1, keyword: data})
