"""The error bar of `integrate`, on the integrands that fool error bars."""

import math

import numpy as np
import pytest
from integration_cases import FAMILIES, SMOOTH, case, singular_case
from scipy.stats import binom

import meshquad as mq

SQUARE, LINE = mq.box(1, "triangle"), mq.box(1)


def scores(formula, mesh, truth, seeds=3, **options):
    """With no search, so that the pilots are on their own."""
    estimates = [mq.integrate(formula, mesh, seed=seed, resolution=False, **options) for seed in range(seeds)]
    assert all(estimate.converged for estimate in estimates)
    return np.array([(estimate.value - truth) / estimate.stderr for estimate in estimates])


def assert_covers(cases):
    """Of pairs of an estimate and the truth, 95 in 100 must be covered. Honest intervals fail under 1 in 500 times.

    200 pairs tell 85 in 100 from that, 19 times in 20.
    """
    covered = [estimate.interval[0] <= truth <= estimate.interval[1] for estimate, truth in cases]
    assert covered.count(False) <= binom.isf(2e-3, len(covered), 0.05)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_error_bar_is_neither_too_narrow_nor_far_too_wide(family):
    found = []
    for seed in range(200):
        mesh = mq.box(1, ("triangle", "quad", "tetra", "hexahedron")[seed % 4])
        function, truth = case(family, mesh.dim, seed)
        estimate = mq.integrate(function, mesh, rtol=1e-6 if family in SMOOTH else 2e-2, seed=seed, resolution=False)
        found.append((estimate, truth))
    assert_covers(found)
    errors = np.array([abs(estimate.value - truth) / estimate.stderr for estimate, truth in found])
    assert errors[:24].max() < 4 and errors.max() < 6
    assert 0.3 < np.sqrt(np.mean(errors**2)) < 1.25


@pytest.mark.parametrize(
    ("formula", "truth", "rtol"),
    [
        ("1 + (x + y < 0.003)", 1 + 0.003**2 / 2, 1e-8),
        ("x < 0.50003", 0.50003, 1e-5),
        ("exp(x) + 1e-4*(y < 0.3)", math.e - 1 + 3e-5, 1e-8),
        ("hypot(x - 0.31, y - 0.77) < 0.02", math.pi * 0.02**2, 1e-3),
        ("1 + 1e3*exp(-((x - 0.31)^2 + (y - 0.77)^2)/0.008^2)", 1 + 1e3 * math.pi * 0.008**2, 1e-4),
        ("exp(-((x - 0.31)^2 + (y - 0.77)^2)/0.002^2)", math.pi * 0.002**2, 1e-4),
        ("cos(60*x + 1)", (math.sin(61) - math.sin(1)) / 60, 1e-6),
        ("1/sqrt(x)", 2, 1e-2),
    ],
    ids=["corner", "thin layer", "faint jump", "small disk", "peak", "lone peak", "waves", "singular edge"],
)
def test_features_that_pilot_draws_can_miss(formula, truth, rtol):
    assert np.abs(scores(formula, SQUARE, truth, seeds=2, rtol=rtol)).max() < 4


def test_min_points_finds_a_speck():
    formula = "1 + 1e4*(hypot(x - 0.31, y - 0.77) < 0.003)"
    assert np.abs(scores(formula, SQUARE, 1 + 0.09 * math.pi, seeds=1, rtol=1e-2, min_points=2e5)).max() < 4


def test_an_integrand_that_is_rough_everywhere():
    assert np.abs(scores("1 + sin(1e7*x)", SQUARE, 1, seeds=1, rtol=5e-3, max_points=2e6)).max() < 4


def test_slivers_between_a_circle_and_the_cells_that_follow_it():
    angles = np.arange(64) * math.pi / 32
    ring = np.c_[np.cos(angles), np.sin(angles)]
    a, b = np.arange(64), (np.arange(64) + 1) % 64
    mesh = mq.Mesh(np.r_[ring, 2 * ring], {"quad": np.c_[a, a + 64, b + 64, b]})
    slivers = math.pi - 32 * math.sin(math.pi / 32)
    assert np.abs(scores("1 + (hypot(x, y) < 1)", mesh, mesh.measure + slivers, rtol=2e-5)).max() < 4


@pytest.mark.parametrize(
    ("formula", "truth"), [("x^-0.9", 10), ("(1 - x)^-0.5", 2), ("log(abs(x - 0.5))", -math.log(2) - 1)]
)
def test_singularities_on_a_line(formula, truth):
    assert np.abs(scores(formula, LINE, truth, seeds=2, rtol=1e-4)).max() < 4


@pytest.mark.filterwarnings("ignore:The integral did not reach")
@pytest.mark.parametrize(
    ("place", "dim", "tail"), [("point", 1, 0.5), ("point", 2, 0.75), ("plane", 2, 0.8), ("edge", 3, 0.4)]
)
def test_the_interval_covers_a_singularity_at_a_loose_tolerance(place, dim, tail):
    mesh, found = mq.box(3, ("line", "quad", "tetra")[dim - 1]), []
    for seed in range(200):
        function, truth = singular_case(place, dim, tail, seed)
        found.append((mq.integrate(function, mesh, rtol=3e-2, resolution=False, max_points=50_000, seed=seed), truth))
    assert_covers(found)


@pytest.mark.parametrize(("place", "dim"), [("point", 1), ("point", 2), ("diagonal", 2), ("vertex", 3), ("edge", 3)])
def test_a_faint_divergence_in_one_entry_is_noticed(place, dim):
    function, mesh = singular_case(place, dim, 1, 0).function, mq.box(2, ("line", "triangle", "hexahedron")[dim - 1])
    with pytest.warns(mq.MeshquadWarning, match="perhaps divergent"):
        estimate = mq.integrate(lambda x: np.c_[x[:, 0], 1 + 1e-6 * function(x)], mesh, rtol=0.1, seed=0)
    assert not estimate.converged
    assert (float(estimate.value[0]), float(estimate.stderr[1])) == (pytest.approx(0.5), math.inf)


def test_monte_carlo_does_not_trust_an_error_bar_that_a_few_draws_carry():
    with pytest.warns(mq.MeshquadWarning, match="each rough place"):
        assert not mq.integrate("1 + 1e-4/x", LINE, rule="MC", rtol=0.1, max_points=100_000, seed=0).converged


def test_a_narrow_peak_with_wide_flanks_is_followed_to_its_top():
    assert np.abs(scores("1 + 1e-9/((x - 0.37)^2 + 1e-18)", LINE, 1 + math.pi, seeds=2, rtol=1e-2)).max() < 4


@pytest.mark.parametrize("formula", ["1/x", "1/(1 - x)", "(1 - x)^-1.5"])
def test_a_divergent_integral_does_not_converge(formula):
    with pytest.warns(mq.MeshquadWarning, match="perhaps divergent"):
        assert not mq.integrate(formula, LINE, rtol=0.1, seed=0).converged


@pytest.mark.parametrize("formula", ["0", "x - y", "sin(2*pi*x)*exp(y)", "(x - 0.5)*exp(-9*y^2)"])
def test_a_zero_integral_ends_promptly(formula):
    estimate = mq.integrate(formula, SQUARE, seed=0, resolution=False)
    assert estimate.converged
    assert estimate.n_points < 30_000
    assert abs(estimate.value) <= 4 * estimate.stderr < 1e-8


def test_a_small_integral_is_not_taken_for_zero():
    assert mq.integrate("sin(2*pi*x) + 1e-7", SQUARE, rtol=1e-4, seed=0).value == pytest.approx(1e-7, rel=2e-4)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_integrand_does_not_matter(scale):
    assert 0.01 < np.abs(scores(f"{scale}*sqrt(x + 0.1)", SQUARE, scale * (1.1**1.5 - 0.1**1.5) / 1.5)).max() < 4


@pytest.mark.parametrize("offset", [0, 1e7])
def test_rounding_is_in_the_error_bar(offset):
    box = mq.box(3, "triangle")
    with pytest.warns(mq.MeshquadWarning, match="Rounding limits it"):
        moved = mq.Mesh(box.points + offset, box.cells)
        estimate = mq.integrate(f"exp(x - {offset})", moved, rtol=1e-16, seed=0, resolution=False)
    assert abs(estimate.value - (math.e - 1)) < 2 * estimate.stderr < 1e-13 * (1 + offset)
    assert estimate.n_points < 30_000


@pytest.mark.parametrize("rule", ["gauss", "gauss1", "biased"])
def test_the_error_bar_of_a_biased_rule_covers_its_bias(rule):
    with pytest.warns(mq.MeshquadWarning, match="is biased"):
        estimate = mq.integrate("exp(3*x)", SQUARE, rule=rule, rtol=1e-3, seed=0)
    assert estimate.converged
    assert estimate.interval[0] < (math.e**3 - 1) / 3 < estimate.interval[1]
