"""`device=` and `dtype=`, on a pretended device that fails where a GPU would."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import bent, mixed_solid, one_cell
from pretend_device import DEVICE, pretending

import meshquad as mq
from meshquad.problems import formulation_of
from meshquad.quadrature import mapped
from meshquad.rules import invariants, rule
from meshquad.solvers import training

pytestmark = pytest.mark.usefixtures("smooth_data")


@pytest.fixture
def copies():
    with pretending() as found:
        yield found
    for cache in (mapped._mixing, rule._maps, invariants._parts):
        cache.cache_clear()


def test_the_pretence_notices_what_a_gpu_would(copies):
    away = torch.ones(3, device=DEVICE)
    with pytest.raises(RuntimeError, match="two devices"):
        away + torch.ones(3)
    assert not copies and float((2 * away).sum()) == 6 and len(copies) == 1


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize(("name", "points"), [("P2", None), ("P5", 5000), ("P1", 20), ("MC", 50), ("biased", None)])
def test_a_draw_stays_on_the_device(copies, name, points, dtype):
    for mesh in (mixed_solid(), one_cell("hexahedron20", bent)):
        for part, normals in ((mesh, False), (mesh.boundary(), True)):
            quadrature = mq.Quadrature(part, name, points=points, seed=0, dtype=dtype, device=DEVICE)
            draw = quadrature.draw(40, normals=normals)
            fields = [*quadrature.sample(), *draw[: 4 + normals]]
            assert not copies
            assert {(field.device, field.dtype) for field in fields} == {(DEVICE, dtype), (DEVICE, torch.int64)}
            # The divergence theorem gives the volume from the wall.
            density = (draw.nodes * draw.normals).sum(2) / 3 if normals else 1
            sums = (density * draw.weights).sum(1).cpu()
            slack = 4 * float(sums.std()) / 40**0.5 + (0.1 if name == "biased" else 1e-4)
            assert float(sums.mean()) == pytest.approx(mesh.measure, abs=slack)
            copies.clear()


def test_an_integrand_gets_its_points_on_the_device(copies):
    scale = torch.tensor([1.0, 2.0], dtype=torch.float64, device=DEVICE)
    estimate = mq.integrate(lambda x: (x * scale).exp(), mq.box(2, "quad"), seed=0, device=DEVICE)
    assert estimate.value.device == DEVICE
    np.testing.assert_allclose(estimate.value.cpu(), [np.e - 1, (np.e**2 - 1) / 2], rtol=1e-5)
    assert mq.integrate("2*x", mq.box(2), seed=0, device=DEVICE).value == pytest.approx(1)


def two_materials():
    mesh = mq.box(2, "quad").with_regions({"a": "x < 0.5", "b": "x > 0.5"}).with_boundaries({"top": "y > 0.99"})
    return mq.Poisson(mesh, conductivity={"a": [1, 2], "b": 3}, source="x", dirichlet="y", robin={"top": (1, 2)})


PROBLEMS = {
    "poisson": two_materials,
    "floating": lambda: mq.Poisson(mq.box(2), source="x - 0.5"),
    "elasticity": lambda: mq.Elasticity(
        mq.box(2, "quad"), young=9, poisson=0.3, plane="stress", displacement={"left": 0}, pressure={"top": 1}
    ),
    "energy": lambda: mq.Energy(mq.box(3), lambda x, u, slope: (1 + slope[:, 0] ** 2) ** 2 - x[:, 0] * u, dirichlet=0),
}


@pytest.mark.filterwarnings("ignore:The solution", "ignore:.*copying from a non-meta parameter")
@pytest.mark.parametrize(
    ("name", "optimizer", "dtype"),
    [*((name, "gauss-newton", torch.float64) for name in PROBLEMS), ("poisson", "adam", torch.float32)],
)
def test_a_solve_on_the_device_matches_one_on_the_cpu(name, optimizer, dtype, tmp_path, request, monkeypatch):
    # Each call on the pretended device is slow.
    monkeypatch.setattr(training, "OPTIONS", replace(training.OPTIONS, test_nodes=2000))
    problem, options = PROBLEMS[name](), {"network": [4], "steps": 1, "seed": 0, "optimizer": optimizer, "dtype": dtype}
    here, x = mq.solve(problem, **options), formulation_of(problem).domain.probe.nodes[::200]
    request.getfixturevalue("copies")
    away = mq.solve(problem, device=DEVICE, checkpoint=tmp_path / "run.mq", **options)
    away.save(tmp_path / "u.mq")
    assert (away.trial.model.weights.device, away.trial.model.weights.dtype) == (DEVICE, dtype)
    assert away(x.to(DEVICE)).device == away.trial(x).device == DEVICE
    np.testing.assert_allclose(away(x), here(x), atol=1e-4 * float(here(x).abs().max()))
    assert away.error_estimate == pytest.approx(here.error_estimate, rel=1e-2)
