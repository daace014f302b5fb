"""The rule on clusters, which a mesh gets when it has more cells than the nodes can pay for."""

import pickle

import numpy as np
import pytest
import torch
from helpers import CELL_TYPES, SOLID_SHAPES, bent, mixed_solid, monomial_integral, one_cell, powers_up_to

import meshquad as mq
from meshquad.quadrature import clusters


def fine(kind, transform=lambda x: x):
    return one_cell(kind, transform).refined((0, 7, 3, 2)[one_cell(kind).dim])


def sums(quadrature, function, draws):
    nodes, weights = quadrature.sample(draws)
    return (function(nodes) * weights).sum(1).double().numpy()


def score(values, truth):
    return abs(values.mean() - truth) / values.std() * len(values) ** 0.5


def wave(x):
    return torch.cos(x @ torch.tensor([3.0, 4.0, 2.0, 1.0, 2.0, 1.0], dtype=x.dtype)[: x.shape[-1]])


def gain(mesh, rule, function, points=1000, **options):
    plain, ours = (mq.Quadrature(mesh, name, points=points, seed=0, **options) for name in ("MC", rule))
    return sums(plain, function, 200).var() * plain.n_points / (sums(ours, function, 100).var() * ours.n_points)


@pytest.mark.parametrize("shape", SOLID_SHAPES)
@pytest.mark.parametrize("degree", [2, 3, 5])
def test_each_draw_has_the_degree_of_its_name(shape, degree):
    mesh = fine(shape)
    quadrature = mq.Quadrature(mesh, f"P{degree}", points=200, seed=0)
    assert (quadrature.degree, quadrature.n_points) == (degree, 200)
    nodes, weights = quadrature.sample(3)
    for powers in powers_up_to(degree, mesh.dim):
        found = ((nodes ** torch.tensor(powers)).prod(2) * weights).sum(1)
        assert found.numpy() == pytest.approx(monomial_integral(shape, powers), rel=1e-9)


@pytest.mark.parametrize("kind", CELL_TYPES)
def test_curved_cells_and_their_boundaries_are_exact_in_space(kind):
    mesh = one_cell(kind, bent).refined((0, 5, 2, 1)[one_cell(kind).dim])
    for part in [mesh, mesh.boundary().refined()][: min(mesh.dim, 2)]:

        def square(x):
            return (1 + x.sum(-1)) ** 2

        quadrature = mq.Quadrature(part, "P2", points=40, seed=0)
        assert quadrature.degree == 2
        assert sums(quadrature, square, 3) == pytest.approx(mq.integrate(square, part, rtol=1e-11, seed=0).value, 1e-9)


def test_the_nodes_keep_their_cells_and_normals_on_a_mixed_mesh():
    mesh = mixed_solid().refined(2)
    draw = mq.Quadrature(mesh, "P2", points=300, seed=0).draw()
    assert torch.allclose(mesh._geometry.at(draw.cells.numpy(), draw.reference)[0], draw.nodes)
    wall = mq.Quadrature(mq.box(12, "hexahedron").boundary(), "P2", points=2000, seed=0).draw(40, normals=True)
    assert score(((wall.nodes * wall.normals).sum(2) * wall.weights).sum(1).numpy(), 3) < 4


def step(x):
    return (x[..., 0] + x[..., 1] > 0.5).double()


def test_the_mean_is_the_integral_and_a_fit_through_all_the_nodes_would_miss_it(monkeypatch):
    def scores():
        quadrature = mq.Quadrature(mq.box(6, "triangle"), "P2", points=18, seed=0)
        assert quadrature.degree == 2
        cases = (step, 7 / 8), (lambda x: x[..., 0] ** 6, 1 / 7)
        return [score(sums(quadrature, function, 20_000), truth) for function, truth in cases]

    def through_all(phi, v, moments):
        weighted = phi * v[..., None, :]
        return (moments.sum(-1)[..., None, :] @ torch.linalg.solve(weighted @ phi.mT, weighted))[..., 0, :]

    assert max(scores()) < 4
    monkeypatch.setattr(clusters, "_cross_fitted", through_all)
    assert max(scores()) > 8


@pytest.mark.parametrize(("rule", "least"), [("P0", 15), ("P1", 15), ("P2", 300), ("P5", 3000)])
def test_a_fine_mesh_beats_monte_carlo_on_smooth_and_rough_integrands(rule, least):
    mesh = mq.box(10, "tetra")
    assert gain(mesh, rule, wave) > least and gain(mesh, rule, step) > 4
    assert gain(mesh, rule, lambda x: wave(1e4 * x)) > 0.5  # noise, on which nothing can do better than equal weights


def test_a_sliver_of_another_face_gives_no_wild_weights():
    cube = mq.box((20, 20, 1), "hexahedron")
    lid = mq.Mesh(cube.points * (1, 1, 0.002), cube.cells).boundary()
    weights = mq.Quadrature(lid, "P3", points=600, seed=0).sample(300)[1]
    assert float(weights.square().sum(1).max()) * 600 < 3 * lid.measure**2


@pytest.mark.parametrize(("points", "degree"), [(1, 0), (8, 0), (12, 1), (30, 2), (100, 3), (110, 4), (170, 5)])
def test_few_nodes_take_the_highest_degree_that_they_can(points, degree):
    quadrature = mq.Quadrature(mq.box(4, "tetra"), "P5", points=points, seed=0)
    assert (quadrature.n_points, quadrature.degree) == (points, degree)
    assert sums(quadrature, lambda x: x[..., 0] ** degree, 3) == pytest.approx(1 / (degree + 1), rel=1e-8)


def test_the_degree_on_every_cell_is_the_rules_own():
    assert [mq.Quadrature(mq.box(2, "quad"), rule).degree for rule in ("MC", "P1", "P2", "gauss5")] == [0, 1, 3, 5]


@pytest.mark.parametrize("rule", ["P0", "P1"])
def test_low_rules_keep_positive_weights_that_add_up_on_curved_cells(rule):
    mesh = fine("quad9", bent).refined()
    weights = mq.Quadrature(mesh, rule, points=100, seed=0).sample(200)[1]
    assert weights.min() > 0 and weights.sum(1).numpy() == pytest.approx(mesh.measure, rel=1e-9)


def test_a_jump_between_named_regions_costs_nothing_however_small_one_is():
    mesh = mq.box(60, "quad").with_regions({"chip": "max(x, y) < 0.05", "half": "x > 0.5"})
    draw = mq.Quadrature(mesh, "P2", points=400, seed=0).draw(5)
    x = draw.nodes[..., 0]
    factor = 1 + 1000 * (draw.nodes.amax(2) < 0.05) + 7 * (x > 0.5)
    truth = 1 / 3 + 1000 * 0.05**4 / 3 + 7 * 7 / 24
    assert (factor * x**2 * draw.weights).sum(1).numpy() == pytest.approx(truth, rel=1e-9)


@pytest.mark.parametrize(("axes", "degree", "least"), [(1, 2, 300), (2, 2, 30), (3, 0, 10), (4, 0, 5)])
def test_extra_coordinates_keep_to_the_nodes_asked_for(axes, degree, least):
    mesh, extra = mq.box(30, "triangle"), {f"p{i}": (0, 1) if i else (1, 3) for i in range(axes)}
    quadrature = mq.Quadrature(mesh, "P2", points=2000, extra=extra, seed=0)
    assert quadrature.degree == degree and quadrature.n_points == pytest.approx(2000, rel=0.1)
    assert gain(mesh, "P2", wave, 2000, extra=extra) > least
    product = sums(quadrature, lambda x: x[..., 0] * x[..., 2], 200)
    assert product == pytest.approx(2, rel=1e-9) if degree else score(product, 2) < 4
    assert score(sums(quadrature, lambda x: (x[..., 1] * x[..., 2] < 1).double(), 300), np.log(3)) < 4


def test_forty_extra_coordinates_need_no_more_nodes():
    quadrature = mq.Quadrature(mq.box(2), "P3", points=500, extra={f"p{i}": (0, 1) for i in range(40)}, seed=0)
    assert quadrature.n_points == 512 and score(sums(quadrature, lambda x: x[..., -1] * x[..., 0], 100), 1 / 4) < 4


@pytest.mark.parametrize("rule", ["P0", "P2"])
def test_adapting_moves_the_clusters_nodes_to_a_peak(rule):
    def peak(x):
        return torch.exp(-400 * (x - 0.4).square().sum(-1))

    even = mq.Quadrature(mq.box(60, "triangle"), rule, points=800, seed=0)
    adapted = even.adapted(peak)
    assert (adapted.degree, adapted.n_points) == (even.degree, 800)
    assert sums(adapted, peak, 100).var() < sums(even, peak, 100).var() / 50
    assert score(sums(adapted, step, 400), 7 / 8) < 4


def test_learnable_points_keep_their_gradients_on_strata():
    square, stretch = mq.box(20, "triangle"), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    quadrature = mq.Quadrature(mq.Mesh(torch.tensor(square.points) * stretch, square.cells), points=200, seed=0)
    nodes, weights = quadrature.sample(50)
    (nodes[..., 0] * weights).sum(1).mean().backward()
    assert quadrature.degree == 0 and float(stretch.grad) == pytest.approx(6, rel=2e-3)  # of stretch³ / 2


def test_float32_is_exact_to_its_own_rounding_and_a_pickle_draws_on():
    quadrature = mq.Quadrature(mq.box(8, "tetra").boundary(), "P3", points=600, seed=0, dtype=torch.float32)
    assert sums(quadrature, lambda x: x[..., 0] ** 3, 20) == pytest.approx(2, rel=1e-5)
    twin = pickle.loads(pickle.dumps(quadrature))
    assert torch.equal(twin.sample()[1], quadrature.sample()[1])


def test_a_small_budget_integrates_on_clusters_with_an_honest_interval():
    mesh, truth = mq.box(40, "triangle"), (np.e - 1) ** 2
    found = [mq.integrate("exp(x + y)", mesh, max_points=1500, rtol=1e-5, seed=seed) for seed in range(200)]
    assert all(each.converged and each.n_points <= 1500 and each.resolution > 0 for each in found)
    assert sum(each.interval[0] <= truth <= each.interval[1] for each in found) >= 180


def test_rules_are_compared_on_clusters_if_the_mesh_is_too_fine_to_refine():
    result = mq.compare_rules("exp(x*y)", mq.box(60, "triangle"), ["P2"], max_points=4000, draws=20, seed=0)["P2"]
    assert result.points.tolist() == [1000, 2000, 4000] and result.fitted_slope == pytest.approx(-4, abs=0.7)


def test_a_picture_shows_the_clusters_and_says_when_there_are_none():
    mesh = mq.box(30, "triangle")
    plotter = mq.plot_samples(mq.Quadrature(mesh, points=240, seed=0), clusters=True, show=False)
    assert len(plotter.renderers) > 1
    plotter.close()
    with pytest.raises(mq.MeshquadError, match="has no clusters"):
        mq.plot_samples(mq.Quadrature(mesh), clusters=True, show=False)


def test_a_users_rule_goes_on_some_cells_within_a_small_budget_or_is_refused():
    def scattered(count, generator):
        x = torch.rand(count, 20, 2, generator=generator, dtype=torch.float64)
        return x, torch.full((count, 20), 1 / 20, dtype=torch.float64)

    mesh, options = mq.box(30, "quad"), {"rule": mq.Rule({"quad": scattered}), "rtol": 0.1, "seed": 0}
    found = mq.integrate("x*y", mesh, max_points=4000, **options)
    assert found.n_points <= 4000 and abs(found.value - 1 / 4) < 4 * found.stderr
    with pytest.raises(mq.MeshquadError, match="max_points is too small"):
        mq.integrate("x*y", mesh, max_points=100, **options)
