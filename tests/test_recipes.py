"""The recipes in docs/code.md work as written. That for a new energy is in test_manual.py."""

import inspect
import math
from functools import cache

import numpy as np
import pytest
import torch
from helpers import monomial_integral, one_cell
from short_solves import brief

import meshquad as mq
from meshquad.cells import ELEMENTS, SHAPES, Element
from meshquad.io.convert import gmsh_cells, vtk_cells
from meshquad.io.readers import msh
from meshquad.quadrature.pilots import schemes
from meshquad.rules import CellRule, names, uniform_points


def three_on_a_wedge(shape):
    """A family with one rule, of degree 1 with half the usual nodes.

    They are a point's three turns about the triangle, at three heights that are each uniform and add up to 3/2.
    """
    if shape.name != "wedge":
        return []

    def draw(count, stream):
        first = stream.uniform(1, count)
        second = (first + 0.5) % 1
        u = torch.cat([uniform_points(SHAPES["triangle"], count, stream), first, second])
        return u, u[:0]

    node_map = [
        [(0, 0, 0), (1, 0, 0), (0, 1, 1.5)],
        [(1, 0, 0), (-1, 1, 0), (0, -1, 0)],
        [(0, 1, 0), (-1, 0, 0), (1, -1, 0)],
        [(0, 0, 1), (0, 0, 0), (0, 0, -1)],
        [(0, 0, 0), (0, 0, 1), (0, 0, -1)],
    ]
    return [CellRule("P1", shape, 1, np.array(node_map), np.full((1, 3), 1 / 3), draw)]


@pytest.fixture
def new_family(monkeypatch):
    """Adds the family, with empty caches in place of those that other tests share."""
    for module in (names, schemes):
        for name, function in list(vars(module).items()):
            if hasattr(function, "cache_clear"):
                monkeypatch.setattr(module, name, cache(function.__wrapped__))
    monkeypatch.setattr(names, "_FAMILIES", (*names._FAMILIES, three_on_a_wedge))


@pytest.mark.usefixtures("new_family")
def test_a_new_rule_is_taken_where_it_is_the_cheapest():
    assert [mq.Quadrature(one_cell("wedge"), rule).n_points for rule in ("P0", "P1", "P2")] == [1, 3, 12]
    found = mq.check_rule("P1", "wedge", draws=20_000)
    assert (found.degree, found.biased) == (1, False)

    mesh = mq.box(2, "wedge")
    nodes, weights = mq.Quadrature(mesh, "P1", seed=0).sample()
    assert (weights @ nodes).tolist() == pytest.approx([0.5] * 3, abs=1e-14)
    estimate = mq.integrate("exp(x + z)", mesh, rule="P1", rtol=1e-3, resolution=False, seed=0)
    assert estimate.converged and estimate.value == pytest.approx((math.e - 1) ** 2, rel=2e-3)
    # Left to choose, `integrate` needs the older rule's orbits, and keeps them.
    assert schemes.ladder(SHAPES["wedge"])[0].rule.n_points == 6


def add_entries(monkeypatch, module, table, entries):
    """Give a module the tables that it would have, with some entries written into the source of one of them."""
    source = inspect.getsource(module)
    opening = f"\n{table} = {{"
    assert source.count(opening) == 1
    remake_tables(monkeypatch, module, source.replace(opening, f"{opening}**{entries!r},"))


def remake_tables(monkeypatch, module, source):
    """Give a module the tables that this source makes, since some are derived from others when it is imported."""
    edited = {"__package__": module.__package__, "__name__": module.__name__}
    exec(source, edited)
    for name, value in edited.items():
        if name.isupper() and isinstance(value, dict):
            for key in value.keys() - getattr(module, name).keys():
                monkeypatch.setitem(getattr(module, name), key, value[key])
        elif name.isupper() and isinstance(value, np.ndarray):
            monkeypatch.setattr(module, name, value)


@pytest.fixture
def quintic(monkeypatch):
    """The unit square in two quintic triangles, a cell type that is added here with its facets' type."""
    edges = "00001 00011 00111 01111 11112 11122 11222 12222 22220 22200 22000 20000"
    for element in (
        Element("line6", SHAPES["line"], 5, "00001 00011 00111 01111"),
        Element("triangle21", SHAPES["triangle"], 5, edges + " 00012 01112 01222 00112 01122 00122"),
    ):
        monkeypatch.setitem(ELEMENTS, element.name, element)
    add_entries(monkeypatch, msh, "TYPES", {28: "line6", 25: "triangle21"})
    remake_tables(monkeypatch, gmsh_cells, inspect.getsource(gmsh_cells))
    add_entries(monkeypatch, vtk_cells, "NUMBERS", {"line6": 68, "triangle21": 69})

    nodes = ELEMENTS["triangle21"].nodes
    points, numbers = np.unique(np.vstack([nodes, 1 - nodes]), axis=0, return_inverse=True)
    return mq.Mesh(points, {"triangle21": numbers.reshape(2, 21)}).with_boundaries({"left": "x < 1e-9"})


def test_a_new_cell_type_integrates_exactly(quintic):
    nodes, weights = mq.Quadrature(one_cell("triangle21"), "P4", seed=0).sample()
    assert float(nodes[:, 0] * nodes[:, 1] ** 3 @ weights) == pytest.approx(monomial_integral("triangle", (1, 3)))

    x, y = quintic.points.T
    bulging = mq.Mesh(np.c_[x, y * (1 + x**3)], quintic.cells).refined()  # a quartic map, of area 1 + 1/4
    assert bulging.measure == pytest.approx(1.25, rel=1e-13)
    assert float(mq.Quadrature(bulging, "P6", seed=0).sample()[1].sum()) == pytest.approx(1.25, rel=1e-12)
    assert mq.integrate("x * nx", bulging.boundary(), resolution=False, seed=0).value == pytest.approx(1.25)


@pytest.mark.usefixtures("smooth_data")
def test_a_new_cell_type_solves(quintic):
    solution = brief(mq.Poisson(quintic, source=1, dirichlet={"left": 0}), tol=1e-2)
    assert solution([[0.5, 0.3]]).item() == pytest.approx(0.5 - 0.5**2 / 2, abs=1e-3)


@pytest.mark.parametrize("name", ["mesh.msh", "mesh.vtu"])
def test_a_new_cell_type_is_written_and_read_back(quintic, name, tmp_path):
    quintic.write(tmp_path / name)
    back = mq.read(tmp_path / name)
    np.testing.assert_array_equal(back.points[back.cells["triangle21"]], quintic.points[quintic.cells["triangle21"]])
    assert list(back.group("left").cells) == ["line6"] and back.group("left").measure == pytest.approx(1)
