"""The diagnostics, against closed forms."""

import json

import numpy as np
import pytest
import torch
from helpers import mixed_solid

import meshquad as mq
from meshquad.cli import main

pytestmark = pytest.mark.usefixtures("smooth_data")


class Polynomial(torch.nn.Module):
    """a + b x + c x², for the coefficients given."""

    def __init__(self, *coefficients):
        super().__init__()
        self.coefficients = torch.nn.Parameter(torch.tensor(coefficients, dtype=torch.float64))

    def forward(self, x):
        return x[:, :1] ** torch.arange(1, len(self.coefficients)) @ self.coefficients[1:] + self.coefficients[0]


def parabola(*coefficients, **data):
    return mq.Trial(mq.Poisson(mq.box(1), **({"reaction": 1} | data)), Polynomial(*coefficients))


def test_noise_of_a_parabola():
    # With u = x² and f = 1, the density is 2x² + x⁴/2 - x², and its gradient (u - 1) xᵏ + 2x k xᵏ⁻¹.
    trial = parabola(0, 0, 1, source=1)
    x, weights = np.polynomial.legendre.leggauss(8)
    x = (x + 1) / 2
    rows = [x**2 + x**4 / 2, x**2 - 1, x**3 + x, x**4 + 3 * x**2]
    covariance = np.cov(rows, aweights=weights, ddof=0) / 10
    expected = 13 / 30, covariance[0, 0], np.trace(covariance[1:, 1:]), np.linalg.eigvalsh(covariance[1:, 1:])[-1]
    noise = mq.loss_noise(trial, mq.Quadrature(trial.problem.mesh, "MC", points=10, seed=0), draws=600)
    for value, truth, stderr in zip(noise[:4], expected, noise.stderr.values(), strict=True):
        assert abs(value - truth) < 3.5 * stderr < 0.25 * truth
    assert trial.model.coefficients.grad is None


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_the_largest_eigenvalue_either_way(shape):
    rows = np.random.default_rng(0).normal(size=shape)
    assert (mq.diagnostics.noise._along_principal_axis(rows) ** 2).sum() == pytest.approx(np.linalg.norm(rows, 2) ** 2)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_noise_counts_the_wall_and_follows_the_seed(dtype):
    mesh = mq.box(2, "triangle")
    problem = mq.Poisson(mesh, robin=(1, "x"))
    trial = mq.Trial(problem, Polynomial(1, 0))
    first, second = (mq.Quadrature(mesh, "P0", seed=0, dtype=dtype) for _ in range(2))
    noise = mq.loss_noise(trial, first, draws=20)
    assert noise.variance > 1e-5  # u = 1 has no energy in the body, and ∮ ½ - x = 0 on the wall
    assert abs(noise.mean) < 4 * noise.stderr["mean"]
    assert mq.loss_noise(trial, second, draws=20) == noise != mq.loss_noise(trial, second, draws=20)


def test_variances_on_the_interval():
    results = mq.compare_rules("x^2", mq.box(2), ["mc", "P0", "P1", "P3"], max_points=200, seed=0)
    plain, strata, pairs, cubic = results.values()
    h = 1 / strata.points
    for rule, expected in [
        (plain, 4 / 45 / plain.points),
        (strata, h**3 / 9 - h**5 / 45),
        (pairs, (2 / pairs.points) ** 5 / 180),
    ]:
        assert (abs(rule.variance - expected) < 4 * rule.stderr).all()
        assert rule.fitted_slope == pytest.approx(rule.predicted_slope, abs=0.05)
    assert [rule.predicted_slope for rule in results.values()] == [-1, -3, -5, -9]
    assert not cubic.variance.any()
    assert np.isnan(cubic.fitted_slope)
    labels = mq.plot_comparison(results, show=False).axes[0].get_legend_handles_labels()[1]
    assert labels[3] == "P3: no variance (predicted -9.00)"


def test_a_jump_spoils_the_slope():
    meshes = [mq.box(count, "triangle") for count in (8, 16, 32)]
    rule = mq.compare_rules("where(x^2 + y^2 < 0.6, 1, 0)", meshes, ["P1"], draws=30, seed=0)["P1"]
    assert rule.points.tolist() == [384, 1536, 6144]
    assert (rule.fitted_slope, rule.predicted_slope) == (pytest.approx(-1.5, abs=0.15), -3)


def test_stored_data_normals_and_arrays():
    def variance(integrand, mesh):
        return mq.compare_rules(integrand, mesh, ["P0"], max_points=10 * mesh.n_cells, draws=9, seed=0)["P0"].variance

    mesh = mixed_solid()
    mesh.point_data["height"] = mesh.points[:, 2].copy()
    np.testing.assert_allclose(variance("height", mesh), variance("z", mesh))
    np.testing.assert_allclose(variance(lambda x: x[:, 2:] * torch.tensor([1, 1 + 1j]), mesh), 3 * variance("z", mesh))
    top = mq.box(2, "quad").group("top")
    np.testing.assert_allclose(variance("2*x*ny", top), 4 * variance("x", top))


def test_a_comparison_warns_of_what_it_cannot_show():
    with pytest.warns(mq.MeshquadWarning, match="not unbiased"):
        assert not mq.compare_rules("exp(x)", mq.box(3), ["gauss"], max_points=20)["gauss"].variance.any()
    with pytest.warns(mq.MeshquadWarning, match="no slope"):
        mq.compare_rules("x", mq.box(30), ["P0"], max_points=20)


def test_the_biased_rules_density():
    measured = mq.bias_density(mq.Quadrature(mq.box(1), "biased", seed=0), mq.box(10), draws=20_000)
    t = np.abs(np.arange(-999, 1000, 2) / 1000)
    expected = (2 + 2 * t * np.log(t / (1 + t))).reshape(10, -1).mean(1)
    assert (abs(measured.density - expected) < 4 * measured.stderr).all()
    assert measured.stderr.max() < 0.03
    np.testing.assert_allclose(measured.centres[:, 0], np.arange(0.05, 1, 0.1))


@pytest.mark.parametrize(("rule", "unbiased"), [("P2", True), ("MC", True), ("biased", False)])
def test_the_density_on_part_of_a_square(rule, unbiased):
    bins = mq.box(6, "quad").with_regions({"half": "x < 0.5"}).group("half")
    measured = mq.bias_density(mq.Quadrature(mq.box(1, "triangle"), rule, seed=0), bins, draws=2000)
    assert (abs(measured.density - 1) < 4 * measured.stderr).all() == unbiased


def test_errors_of_a_parabola():
    trial, history = parabola(0, 0, 1), mq.ErrorHistory("x", dense_from=497)
    for step in range(1, 501):
        history(step, trial)
    assert history.steps[:50] + history.steps[-3:] == [*range(1, 51), 498, 499, 500]
    assert len(history.steps) < 160
    np.testing.assert_allclose(history.h1_error, 3**-0.5)
    np.testing.assert_allclose(history.l2_error, 10**-0.5)
    with pytest.raises(mq.MeshquadError, match="one run"):
        history(1, trial)


def test_a_floating_solution_is_measured_with_mean_zero():
    history = mq.ErrorHistory("x - 0.5")
    history(1, parabola(7, 1, reaction=0, neumann="nx"))
    assert history.l2_error[0] < 1e-12


def test_a_history_follows_solve_and_is_drawn():
    problem, history = mq.Poisson(mq.box(8), source="pi^2*sin(pi*x)", dirichlet=0), mq.ErrorHistory("sin(pi*x)")
    solution = mq.solve(problem, steps=25, network=[6], seed=0, callback=history)
    history(26, solution.trial)
    np.testing.assert_allclose([history.h1_error[-1], history.l2_error[-1]], solution.errors("sin(pi*x)"), rtol=1e-3)
    assert mq.loss_noise(solution, mq.Quadrature(problem.mesh, "P3", seed=0), draws=9).mean == pytest.approx(
        -(np.pi**2) / 4, rel=1e-3
    )
    h1_curve, l2_curve = (axes.lines[0] for axes in mq.plot_histories({"run": history}, show=False).axes[:2])
    assert h1_curve.get_ydata()[0] == pytest.approx(100 * history.h1_error[0])
    assert l2_curve.get_ydata()[0] == pytest.approx(100 * history.l2_error[0])


def test_log_bins_weigh_a_value_by_its_steps():
    np.testing.assert_allclose(mq.log_binned(np.arange(1, 91), bins=2)[1], [5, 50])
    np.testing.assert_allclose(mq.log_binned([5, 7, 1, 50, 50], [1, 2, 98, 99, 100], bins=2)[1], [6, 2])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: mq.loss_noise(parabola(0, 1), mq.Quadrature(mq.box(2))), "problem's mesh"),
        (lambda: mq.loss_noise(parabola(0, 1), "P2"), "Expected a Quadrature"),
        (lambda: mq.loss_noise(Polynomial(0, 1), mq.Quadrature(mq.box(1))), "Expected a Trial"),
        (lambda: mq.loss_noise(parabola(0, np.nan), mq.Quadrature(mq.box(1)), draws=3), "not finite"),
        (lambda: mq.compare_rules("x", mq.box(2), "P2"), "list of names"),
        (lambda: mq.compare_rules("x", [mq.box(4), mq.box(2)]), "more cells"),
        (lambda: mq.compare_rules("x", mq.box(2).boundary()), "lines, faces or solids"),
        (lambda: mq.compare_rules("log(x - 1)", mq.box(2)), "NaN"),
        (lambda: mq.bias_density(mq.Quadrature(mq.box(2)), mq.box((2, 2))), "same region"),
        (lambda: mq.log_binned([1, 2], [2, 1]), "increasing"),
        (lambda: mq.plot_histories({"a": mq.ErrorHistory("x")}, show=False), "empty"),
        (lambda: mq.plot_comparison({}, show=False), "compare_rules"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(mq.MeshquadError, match=cause):
        call()


def test_the_command(capsys, tmp_path):
    words = [
        "compare",
        "example:plate",
        "-x^2",
        "--rules",
        "MC,P0",
        "--max-points",
        "2e3",
        "--draws",
        "20",
        "--seed",
        "0",
    ]
    assert main([*words, "--json", "-o", str(tmp_path / "graph.png")]) == 0
    assert json.loads(capsys.readouterr().out)["P0"]["fitted_slope"] == pytest.approx(-2, abs=0.1)
    assert (tmp_path / "graph.png").stat().st_size > 10_000
    assert main([*words, "--group", "hot"]) == 0
    assert capsys.readouterr().out.splitlines()[-1].split()[::2] == ["P0", "-3.00"]
    assert main([*words, "--draws", "many"]) == 2
    assert "draws must be a whole number" in capsys.readouterr().err


def test_each_cells_variance_is_that_of_its_uniform_point():
    mesh = mq.Mesh([0, 1, 3, 4.0], {"line": [[0, 1], [1, 2], [2, 3]]})
    seen, unseen = (mq.Quadrature(mesh, "P0", seed=0) for _ in range(2))
    # One point in a cell of length h gives x the variance h⁴/12. The offset must not cost digits.
    np.testing.assert_allclose(mq.cell_variances("1e8 + min(x, 3)", seen, draws=5000), [1 / 12, 16 / 12, 0], rtol=0.06)
    assert torch.equal(seen.sample()[0], unseen.sample()[0])
