"""The cutoff and the modes on any mesh, and measuring a model as it is."""

import copy
import pickle

import numpy as np
import pytest
import torch
from helpers import l_shape, mixed_solid
from torch import nn

import meshquad as mq

pytestmark = pytest.mark.usefixtures("smooth_data")


def mlp(inputs=2, outputs=1):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(inputs, 12), nn.Tanh(), nn.Linear(12, outputs)).double()


def two_materials():
    mesh = l_shape(2).with_regions({"a": "x < 0", "b": "x > 0"}).with_boundaries({"wall": "y < -0.99"})
    return mq.Poisson(mesh, conductivity={"a": 1, "b": 9}, source="1 + y", dirichlet={"wall": "sin(3*x)"})


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_the_cutoff_of_a_strip_is_its_parabola_with_its_derivatives():
    phi = mq.Cutoff(mq.box((3, 2), "triangle"), ["left", "right"])
    x = torch.tensor([[0.3, 0.4], [0.9, 1.0], [1.0, 0.2]], dtype=torch.float64, requires_grad=True)
    scale = phi([[0.5, 0.5]]).item() * 4
    assert scale == pytest.approx(3**0.5, rel=0.01)  # unit H¹ seminorm
    torch.testing.assert_close(phi(x), scale * x[:, 0] * (1 - x[:, 0]))
    hessians = torch.vmap(torch.func.hessian(lambda point: phi(point[None])[0]))(x.detach())
    np.testing.assert_allclose(hessians, np.tile([[-2 * scale, 0], [0, 0]], (3, 1, 1)), atol=1e-6)
    assert phi(x.float()).dtype == torch.float32 and phi([[2, 2]]).isnan().all()


def test_a_body_that_no_wall_holds_gets_a_constant_factor():
    rods = mq.Mesh([[0], [1], [2], [3]], {"line": [[0, 1], [2, 3]]}).with_boundaries({"end": "x < 0.1"})
    values = mq.Cutoff(rods, "end")([0, 2, 2.5, 3])
    assert values[0].abs() < 1e-12 and values[1] > 0.1 and values[1:].std() < 1e-12


@pytest.mark.parametrize("outputs", [1, 2])
def test_any_data_hold_exactly_and_both_forms_agree_across_materials(outputs):
    trial = mq.Trial(two_materials(), mlp(5, outputs), cutoff=True, modes=3)
    along = torch.linspace(-1, 1, 23, dtype=torch.float64)
    torch.testing.assert_close(trial(torch.stack([along, -1 + 0 * along], 1)), (3 * along).sin(), atol=1e-12, rtol=0)
    x = torch.tensor([[-1e-9, -0.6], [1e-9, -0.6], [-0.4, -0.9], [-0.7, 0.3]], dtype=torch.float64)
    u, gradient = trial.evaluate(x)
    assert (u[0] - u[1]).abs() < 1e-7
    values = trial(x.requires_grad_())
    torch.testing.assert_close((values, torch.autograd.grad(values.sum(), x)[0]), (u, gradient), atol=1e-6, rtol=0)


def test_each_component_of_a_solid_has_its_own_cutoff_and_a_pin_holds():
    mesh = mq.box(2, "quad")
    mesh = mq.Mesh(mesh.points, mesh.cells, groups={"pin": {"vertex": [[0]]}}).with_boundaries({"left": "x < 1e-9"})
    held = {"left": {"x": "y^3"}, "pin": {"y": 0.5}}
    problem = mq.Elasticity(mesh, young=1, poisson=0.3, plane="stress", displacement=held)
    u = mq.Trial(problem, mlp(2, 2), cutoff=True)([[0, 0], [0, 0.3], [0, 0.8]]).detach()
    np.testing.assert_allclose(u[:, 0], [0, 0.3**3, 0.8**3], atol=1e-12)
    assert u[0, 1] == pytest.approx(0.5) and abs(u[2, 1] - 0.5) > 1e-3


def test_a_cutoff_fits_mixed_solids():
    trial = mq.Trial(mq.Poisson(mixed_solid(), dirichlet=7), mlp(3), cutoff=True)
    wall = mq.Quadrature(mixed_solid().boundary(), seed=0).sample()[0]
    np.testing.assert_allclose(trial(wall).detach(), 7, atol=1e-10)


def test_the_modes_of_a_rod_are_its_sines():
    class Third(nn.Linear):
        def forward(self, x):
            return x[:, 3]

    rod = mq.Poisson(mq.box(3), reaction=1)
    x = torch.linspace(0, 1, 9, dtype=torch.float64)
    found = mq.Trial(rod, Third(1, 1), modes=3)(x).detach()
    np.testing.assert_allclose(found * found[0], torch.cos(3 * torch.pi * x), atol=2e-3)


def test_the_extension_follows_learnable_data_and_has_their_gradient():
    level = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = mq.Poisson(mq.box(2, "quad"), dirichlet={"left": 0, "right": level})
    model = mlp()
    nn.init.zeros_(model[2].weight), nn.init.zeros_(model[2].bias)
    loss = mq.RitzLoss(mq.Trial(problem, model, cutoff=True), seed=0)
    with torch.no_grad():
        level += 2
    energy = loss()
    assert (energy.item(), torch.autograd.grad(energy, level)[0].item()) == pytest.approx((4.5, 3))


def test_a_state_dict_and_a_pickle_hold_the_finite_element_functions():
    problem, x = two_materials(), [[-0.4, -0.2]]
    trial = mq.Trial(problem, mlp(4), cutoff=True, modes=2)
    state = trial.state_dict()
    state["modes.values"] = -state["modes.values"]  # as another machine might find them
    twin = pickle.loads(pickle.dumps(trial))
    assert twin(x) == trial(x) == copy.deepcopy(trial)(x)
    twin.load_state_dict(state)
    assert twin(x) != trial(x)
    with pytest.raises(RuntimeError, match=r"modes\.values"):
        twin.load_state_dict({key: each for key, each in state.items() if "modes" not in key})


@pytest.mark.parametrize(("optimizer", "steps"), [("soap", 300), ("gauss-newton", 15)])
def test_a_solve_with_a_cutoff_says_who_did_what_and_saves(optimizer, steps, tmp_path):
    options = {"network": [8, 8], "cutoff": True, "modes": 2, "points": 500, "seed": 0}
    solution = mq.solve(two_materials(), optimizer=optimizer, steps=steps, **options)
    assert solution.elements is None and solution.error_estimate < 0.03 and solution.error_without_network > 0.1
    solution.save(tmp_path / "u.mq")
    loaded = mq.load(tmp_path / "u.mq")
    assert loaded.summary() == solution.summary() and loaded([[-0.3, 0.2]]) == solution([[-0.3, 0.2]])


def test_a_poor_run_without_a_cutoff_suggests_one():
    with pytest.warns(mq.MeshquadWarning, match="cutoff=True"):
        mq.solve(mq.Poisson(mq.box(8), source="x", dirichlet=0), model=mlp(1), optimizer="adam", steps=2, seed=0)


def sines(x):
    return torch.sin(torch.pi * x).prod(1) + 0.05 * x[:, 0]


MODELS = {
    "torch": sines,
    "formula": "sin(pi*x)*sin(pi*y) + 0.05*x",
    "numpy": lambda x: np.sin(np.pi * np.asarray(x)).prod(1) + 0.05 * np.asarray(x)[:, 0],
    "detached": lambda x: sines(x).detach(),
}


@pytest.mark.parametrize("kind", MODELS)
def test_a_function_is_assessed_as_it_is(kind, tmp_path):
    problem = mq.Poisson(mq.box(3, "quad"), source="2*pi^2*sin(pi*x)*sin(pi*y)", dirichlet=0)
    found = mq.assess(problem, MODELS[kind])
    expected = 0.05 * 2**0.5 / np.pi, 0.1 / 3**0.5, 0.1 * (5 / 12) ** 0.5
    assert (found.error_estimate, found.l2_error_estimate, found.dirichlet_miss) == pytest.approx(expected, rel=0.02)
    assert found.fluxes["right"] == pytest.approx(0.05 - 2, rel=1e-4) and not found.converged
    assert np.linalg.norm(found.cell_errors) == pytest.approx(found.error_estimate)
    found.save(tmp_path / "u.mq")
    assert mq.load(tmp_path / "u.mq", model=MODELS[kind])([[1, 0.5]]).item() == pytest.approx(0.05)


def test_assessing_changes_nothing_and_keeps_what_it_saw():
    problem, model = mq.Poisson(mq.box(4), source=1, dirichlet=0), mlp(1).float()
    of_module, of_function = mq.assess(problem, model), mq.assess(problem, lambda x: model(x))
    assert model.training and model[0].weight.dtype == torch.float32
    assert of_module.error_estimate == pytest.approx(of_function.error_estimate, rel=1e-4)
    before = of_module([0.4])
    nn.init.zeros_(model[2].weight)
    assert of_module([0.4]) == before
    with pytest.warns(mq.MeshquadWarning, match="has changed since"):
        of_function([0.4])


def test_a_draw_keeps_its_precision_when_products_are_rounded():
    quadrature, before = mq.Quadrature(mq.box(16, "triangle"), "P3", dtype=torch.float32, seed=0), "highest"
    torch.set_float32_matmul_precision("medium")
    try:
        total = quadrature.sample(50)[1].double().sum(1).mean()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision(before)
    assert float(total) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    "make", [lambda: mq.box(3), lambda: mq.l_shape(size=0.5), lambda: mq.disk(size=0.7), lambda: mq.ball(size=0.9)]
)
def test_the_compiled_cutoff_agrees_with_the_one_that_autograd_follows(make):
    mesh = make()
    trial = mq.Trial(mq.Poisson(mesh, source=1, dirichlet="x*x"), network=[4], cutoff=True, modes=2, seed=0)
    x = mq.Quadrature(mesh, "P1", points=200, seed=0).sample()[0]
    with torch.no_grad():
        u, gradient = trial.evaluate(x)
    followed = trial(x.requires_grad_())
    torch.testing.assert_close(u, followed.detach(), rtol=0, atol=1e-11)
    torch.testing.assert_close(gradient, torch.autograd.grad(followed.sum(), x)[0], rtol=0, atol=1e-9)
