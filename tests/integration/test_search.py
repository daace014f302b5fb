"""The search for narrow features: by default, at a given resolution, and at hints."""

import math

import pytest
from helpers import mixed_solid
from integration_cases import peak_case

import meshquad as mq

SQUARE = mq.box(4, "triangle")
GRADED = mq.Mesh(mq.box(30, "quad").points ** 4, mq.box(30, "quad").cells)


def assert_holds(estimate, truth):
    assert estimate.converged
    assert estimate.value == pytest.approx(truth, abs=4 * estimate.stderr)


@pytest.mark.parametrize(
    ("mesh", "width"),
    [(mq.box(3), 1e-5), (mq.box(4, "quad"), 1e-3), (GRADED, 1e-3), (mq.box(2, "tetra"), 1e-2)],
    ids=["line", "square", "graded", "cube"],
)
def test_a_narrow_peak_on_a_smooth_background_is_found_by_default(mesh, width):
    for seed in range(2):
        function, truth = peak_case(mesh.dim, width, seed)[0]
        assert_holds(mq.integrate(function, mesh, rtol=1e-2, seed=seed), truth)


def test_a_speck_that_is_below_the_tolerance_is_within_the_interval():
    formula, truth = "exp(x) + (hypot(x - 0.3, y - 0.6) < 0.01)", math.e - 1 + math.pi * 0.01**2
    for seed in range(3):
        assert_holds(mq.integrate(formula, SQUARE, rtol=1e-2, seed=seed), truth)


def test_the_result_says_how_finely_it_searched():
    off, default, fine = (mq.integrate("exp(x)", SQUARE, resolution=each, seed=0) for each in (False, None, 4e-3))
    assert off.n_points < 3000 and 30_000 < default.n_points < 110_000
    assert 2e-3 < fine.resolution <= 4e-3 < default.resolution < 0.012 < off.resolution < 0.2
    assert f"resolution={default.resolution}" in repr(default)


@pytest.mark.parametrize("rule", [None, "P2", "MC"])
def test_a_resolution_is_reached_on_mixed_cells(rule):
    estimate = mq.integrate("1", mixed_solid(), resolution=0.1, rule=rule, seed=0)
    assert estimate.converged and 0.05 < estimate.resolution <= 0.1


def test_a_resolution_holds_along_a_strip_thinner_than_it():
    strip = mq.Mesh(mq.box(1, "quad").points * [1, 1e-7], mq.box(1, "quad").cells)
    assert_holds(mq.integrate("1 + (abs(x - 0.37) < 1e-3)", strip, resolution=1e-3, seed=0), 1.002e-7)


@pytest.mark.parametrize("cell", ["line", "triangle", "hexahedron"])
def test_a_hint_finds_a_peak_of_any_width(cell):
    mesh = mq.box(1, cell)
    (function, truth), centre = peak_case(mesh.dim, 1e-7, 0)
    assert_holds(mq.integrate(function, mesh, rtol=1e-2, hints=[centre + 2e-7], resolution=False, seed=0), truth)


def test_a_hint_serves_a_boundary():
    peak = "1e7*exp(-((x - 0.3)^2 + y^2)/1e-14)"
    assert_holds(mq.integrate(peak, SQUARE.boundary(), rtol=1e-3, hints=(0.3, 0), seed=0), math.sqrt(math.pi))


def test_hints_far_from_the_mesh_are_warned_of():
    with pytest.warns(mq.MeshquadWarning, match="hints lie far from"):
        mq.integrate("x", SQUARE, hints=[(370, 610)], resolution=False)


@pytest.mark.parametrize("budget", [100, 2000, 30_000])
def test_the_default_search_shrinks_to_the_budget(budget):
    estimate = mq.integrate("exp(x)", SQUARE, rtol=0.1, max_points=budget, seed=0)
    assert estimate.converged and estimate.n_points <= budget
    assert estimate.resolution > 1.9 / math.sqrt(budget)


@pytest.mark.parametrize(
    ("options", "cause"), [({"resolution": 1e-4}, "not 0.0001"), ({"hints": [(0.3, 0.6)]}, "each hint")]
)
def test_a_search_that_the_budget_cuts_short_does_not_converge(options, cause):
    with pytest.warns(mq.MeshquadWarning, match=cause):
        estimate = mq.integrate("exp(x)", SQUARE, rtol=1e-3, max_points=3000, seed=0, **options)
    assert not estimate.converged and estimate.n_points <= 3000
