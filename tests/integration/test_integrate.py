"""What `integrate` takes and gives. Its error bars are tested in test_honesty.py."""

import copy
import math
import pickle

import numpy as np
import pytest
import torch
from helpers import CELL_TYPES, bent, mixed_solid, one_cell

import meshquad as mq
from meshquad.integration import progress, strategies, sums

SQUARE, CUBE = mq.box(2, "triangle"), mq.box(1, "tetra")
E = math.e - 1


def assert_right(estimate, truth, rtol):
    value = torch.as_tensor(estimate.value, dtype=torch.complex128).detach().numpy()
    assert estimate.converged
    assert (abs(value - truth) <= 5 * np.asarray(estimate.stderr)).all()
    np.testing.assert_allclose(value, truth, rtol=2 * rtol, atol=1e-3 * rtol)


@pytest.mark.parametrize(
    "integrand", ["exp(x + y)", lambda x: torch.exp(x.sum(1)), lambda x: np.exp(x[:, 0]) * np.exp(x[:, 1])]
)
def test_a_formula_a_torch_function_and_a_numpy_function(integrand):
    estimate = mq.integrate(integrand, SQUARE, rtol=1e-12, seed=0, resolution=False)
    assert_right(estimate, E**2, 1e-12)
    assert {type(estimate.value), type(estimate.stderr), *map(type, estimate.interval)} == {float}
    assert estimate.interval[0] < float(estimate) < estimate.interval[1]
    assert estimate.n_points < 3000


def test_an_estimate_prints_the_digits_that_it_knows():
    assert str(mq.Estimate(2.95249244, 0.00013, (0, 0), 1, True)) == "2.95249 ± 0.00013"
    assert str(mq.integrate("[1, 2]", SQUARE)).startswith("[1 ± ")


def test_an_estimate_takes_a_format_specifier():
    assert f"{mq.Estimate(2.95249244, 0.00013, (0, 0), 1, True):.2f}" == "2.95 ± 0.00013"
    assert f"{mq.integrate('[1, 2j]', SQUARE, resolution=False):.1f}".startswith("[1.0+0.0j ± ")


def test_an_estimate_with_gradients_is_pickled_and_copied_without_them():
    a = torch.ones((), dtype=torch.float64, requires_grad=True)
    estimate = mq.integrate(lambda x: a * x[:, 0], SQUARE, per_cell=True, resolution=False)
    for twin in (pickle.loads(pickle.dumps(estimate)), copy.deepcopy(estimate)):
        assert twin == estimate and torch.equal(twin.per_cell, estimate.per_cell)
        assert estimate.value.requires_grad and not twin.value.requires_grad


def test_the_seed_repeats_a_run_and_every_evaluation_is_counted():
    sizes, state = [], torch.get_rng_state()

    def counted(x):
        sizes.append(len(x))
        return (x[:, 0] - 0.3).abs()

    first = mq.integrate(counted, SQUARE, rtol=1e-4, seed=1)
    assert sum(sizes) == first.n_points
    assert first == mq.integrate(counted, SQUARE, rtol=1e-4, seed=1) != mq.integrate(counted, SQUARE, rtol=1e-4, seed=2)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_the_divergence_theorem_on_every_curved_cell(kind):
    mesh = one_cell(kind, bent)
    flux = mq.integrate(lambda x, n: (torch.exp(x) * n).sum(1), mesh.boundary(), rtol=1e-8, seed=0)
    source = mq.integrate(lambda x: torch.exp(x).sum(1), mesh, rtol=1e-6, seed=0)
    assert source.value == pytest.approx(flux.value, abs=4 * math.hypot(source.stderr, flux.stderr))


@pytest.mark.parametrize("rule", [None, "P0", "P1", "P2", "P5", "MC"])
def test_each_rule_on_a_mixed_mesh_with_each_cells_share(rule):
    mesh = mixed_solid()
    estimate = mq.integrate("[z < 0.3, 1]", mesh, rule=rule, rtol=2e-2, seed=0, per_cell=True)
    assert_right(estimate, [0.3 * 1.35, mesh.measure], 2e-2)
    np.testing.assert_allclose(estimate.per_cell.sum(0), estimate.value, rtol=1e-12)
    np.testing.assert_allclose(estimate.per_cell[:, 0], [0.3, 0, 0.105, 0], atol=0.02)
    np.testing.assert_allclose(estimate.per_cell[:, 1], mesh.cell_measures, atol=0.02 if rule == "MC" else 1e-12)


def test_each_entry_of_a_matrix_meets_its_own_tolerance():
    estimate = mq.integrate("[[1e9, 1e-9*sqrt(x)], [x - y, 0]]", SQUARE, rtol=1e-5, seed=0)
    assert_right(estimate, [[1e9, 2e-9 / 3], [0, 0]], 1e-5)
    assert estimate.stderr[0, 1] < 1e-5 * 2e-9 / 3


def test_complex_values():
    estimate = mq.integrate(lambda x: np.exp(3j * x[:, 0]), SQUARE, rtol=1e-9, seed=0)
    assert_right(estimate, (np.exp(3j) - 1) / 3j, 1e-9)
    assert (type(estimate.value), type(estimate.stderr)) == (complex, float)
    assert_right(mq.integrate("[1j*x, y]", SQUARE, seed=0), [0.5j, 0.5], 1e-12)


def test_groups_ends_and_empty_meshes():
    assert_right(mq.integrate("y*nx", SQUARE.group("left"), seed=0), -0.5, 1e-12)
    ends = mq.integrate("exp(x)*nx", mq.box(5).boundary(), per_cell=True)
    assert (ends.value, ends.n_points, ends.converged) == (pytest.approx(E), 2, True)
    assert sorted(ends.per_cell.tolist()) == pytest.approx([-1, math.e])
    nothing = mq.integrate("[x, 1/y, nx]", CUBE.boundary().boundary())
    assert (nothing.value.tolist(), nothing.n_points, nothing.converged) == ([0, 0, 0], 0, True)


def test_stored_data():
    box = mq.box(3, "quad")
    data = {"point_data": {"T": box.points[:, 0], "u": box.points, "a b": box.points[:, 1]}}
    mesh = mq.Mesh(box.points, box.cells, **data, cell_data={"E": np.arange(9), "label": np.array(["a"] * 9)})
    for integrand, truth in [("T", 0.5), ("E", 4), ("u", [0.5, 0.5]), ("a b", 0.5), ("T²*y + E*e", 1 / 6 + 4 * math.e)]:
        assert_right(mq.integrate(integrand, mesh, seed=0), truth, 1e-12)
    assert_right(mq.integrate(lambda x, n, *, u: (u * n).sum(1), mesh.boundary(), seed=0), 2, 1e-12)
    for integrand, cause in [
        ("2*u", "several numbers"),
        ("label", "not numbers"),
        ("t", "the mesh's data: T, u"),
        (lambda x, *, U: U, 'Did you mean "u"'),
    ]:
        with pytest.raises(mq.MeshquadError, match=cause):
            mq.integrate(integrand, mesh)


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("rule", [None, "P2"])
def test_gradients_reach_parameters_and_points(rule, stored, set_options):
    set_options(sums, max_graph_nodes=1 << 20 if stored else 0)
    a, width = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
    box = mq.box(2, "quad")
    points = torch.tensor(box.points) * torch.stack([width, torch.ones(())])
    mesh = mq.Mesh(points, box.cells)
    estimate = mq.integrate(lambda x: torch.exp(a * x[:, 0]), mesh, rule=rule, rtol=1e-7, seed=0, per_cell=True)
    assert_right(estimate, math.e**2 - 1, 1e-7)
    for value in (estimate.value, estimate.per_cell.sum()):
        gradients = torch.autograd.grad(value, (a, width), retain_graph=True)
        np.testing.assert_allclose(gradients, [math.e**2 + 1, math.e**2], rtol=1e-5)
    with pytest.raises(mq.MeshquadError, match="cannot pass through a NumPy integrand"):
        mq.integrate(lambda x: np.exp(x[:, 0]), mesh)
    with torch.no_grad():
        assert type(mq.integrate(lambda x: np.exp(x[:, 0]), mesh).value) is float


def test_an_integrand_may_differentiate_or_change_its_argument():
    def slope(x):
        return torch.autograd.grad(x.requires_grad_().exp().sum(), x)[0][:, 0]

    assert_right(mq.integrate(slope, SQUARE, seed=0), E, 1e-6)
    assert_right(mq.integrate(lambda x: x.sub_(0.3).abs_()[:, 0], SQUARE, rtol=1e-4, seed=0), 0.29, 1e-4)


def test_a_fixed_node_may_fall_on_a_removable_singularity():
    a, line = torch.ones((), dtype=torch.float64, requires_grad=True), mq.Mesh([-1, 1], {"line": [[0, 1]]})
    estimate = mq.integrate(lambda x: torch.sin(a * x[:, 0]) / x[:, 0], line, seed=0, resolution=False)
    assert_right(estimate, 2 * 0.946083070367183, 1e-6)
    assert float(torch.autograd.grad(estimate.value, a)[0]) == pytest.approx(2 * math.sin(1), rel=1e-5)


def test_float32_points():
    def single(x):
        assert x.dtype == torch.float32
        return x[:, 0].exp()

    assert_right(mq.integrate(single, SQUARE, dtype=torch.float32, rtol=1e-5, seed=0), E, 1e-5)


def test_float32_far_from_the_origin_is_right_or_refused():
    def integrate_at(offset):
        mesh = mq.Mesh(SQUARE.points + offset, SQUARE.cells)
        return mq.integrate(lambda x: (x[:, 1] - offset) ** 2, mesh, dtype=torch.float32, rtol=1e-2, seed=0)

    assert_right(integrate_at(1000), 1 / 3, 1e-2)
    with pytest.raises(mq.MeshquadError, match=r"In float32 .* too coarse"):
        integrate_at(4_600_000)


def test_the_default_device_does_not_matter(set_options):
    set_options(sums, max_graph_nodes=0)
    a = torch.ones((), dtype=torch.float64, requires_grad=True)
    torch.set_default_device("meta")
    try:
        estimate = mq.integrate(lambda x: a * (x[:, 0] < torch.tensor(0.25)), SQUARE, rtol=1e-2, hints=[(0, 0)], seed=0)
        estimate.value.backward()
    finally:
        torch.set_default_device(None)
    assert [float(estimate), float(a.grad)] == pytest.approx([0.25, 0.25], rel=1e-2)


@pytest.mark.parametrize("rule", [None, "P2", "MC"])
@pytest.mark.parametrize(("divisions", "budget"), [(1, 300), (1, 20_000), (12, 1000), (12, 100_000), (12, 400_000)])
def test_the_budget_ends_a_run_with_a_warning(divisions, budget, rule):
    with pytest.warns(mq.MeshquadWarning, match="raise max_points"):
        estimate = mq.integrate("x + y < 0.7", mq.box(divisions, "tetra"), rule=rule, max_points=budget, seed=0)
    assert not estimate.converged
    assert budget / 3 < estimate.n_points <= budget
    assert estimate.value == pytest.approx(0.245, abs=np.ptp(estimate.interval))


def test_a_fine_mesh_gets_a_cheap_rule_in_chunks():
    sizes, mesh = [], mq.box(150, "triangle")
    estimate = mq.integrate(lambda x: sizes.append(len(x)) or x[:, 0].exp(), mesh, seed=0)
    assert_right(estimate, E, 1e-6)
    assert estimate.n_points < 7 * mesh.n_cells
    assert max(sizes) <= 1 << 16


@pytest.mark.parametrize(
    ("formula", "truth"), [("x^2 + y^2 < 0.5", math.pi / 8), ("1/hypot(x, y)", 2 * math.asinh(1)), ("sign(x - y)", 0)]
)
def test_a_large_mesh_is_adapted_in_portions(formula, truth, set_options):
    set_options(strategies, portion_size=2000, min_swept=2000)
    estimate = mq.integrate(formula, mq.box(60, "triangle"), rtol=1e-4, seed=0, per_cell=True)
    assert_right(estimate, truth, 1e-4 if truth else 0.1)
    assert float(estimate.per_cell.sum()) == pytest.approx(estimate.value, abs=1e-13)


def test_progress_shows_on_a_long_run(monkeypatch, capsys):
    mq.integrate("x", SQUARE, progress=True)
    monkeypatch.setattr(progress, "DELAY", 0)
    mq.integrate("x", SQUARE)
    assert capsys.readouterr().err == ""
    mq.integrate("x", SQUARE, progress=True)
    assert "integrating" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("integrand", "options", "cause"),
    [
        ("sqrt(x - 0.001)", {}, r"is NaN at \(0.000"),
        ("1/(x > 0.5)", {}, "is infinite at"),
        ("nx", {}, "has no normals"),
        (lambda x: x[:, :0], {}, "at least one entry"),
        (lambda x: x.T @ x, {}, "one value for each row"),
        ("x", {"rtol": -1}, "rtol must be a number"),
        ("x", {"atol": math.nan}, "atol must be a number"),
        ("x", {"gradient_rtol": -1}, "gradient_rtol must be a number"),
        ("x", {"resolution": 0}, "or False for no search"),
        ("x", {"hints": [(0.1, 0.2, 0.3)]}, "hints must be points in 2D"),
        ("x", {"hints": [(0.1, math.nan)]}, "hints must be points in 2D"),
        ("x", {"hints": [(0.1, 0.2)], "rule": "MC"}, "cannot use hints"),
        ("x", {"max_points": 5}, "max_points must be a whole number, 100 or more"),
        ("x", {"rule": "P40"}, 'no rule "P40"'),
        ("x", {"dtype": torch.int64}, "dtype must be"),
    ],
)
def test_mistakes_name_their_cause(integrand, options, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        mq.integrate(integrand, SQUARE, seed=0, **options)


def test_integrate_and_its_estimate_also_import_from_the_quadrature_package():
    from meshquad.quadrature import Estimate, integrate

    assert (Estimate, integrate) == (mq.Estimate, mq.integrate)


def test_a_smooth_integrand_converges_on_a_sample_of_the_cells_and_a_singular_one_does_not():
    mesh, options = mq.box(100, "triangle"), {"seed": 0, "rtol": 0.2, "max_points": 15_000}
    assert mq.integrate("x*y", mesh, **options).converged
    with pytest.warns(mq.MeshquadWarning, match="ran out before it had looked closely"):
        mq.integrate("((x - 0.37)^2 + (y - 0.61)^2)^-0.7", mesh, **options)
