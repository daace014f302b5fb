"""Displacements on points and edges."""

import numpy as np
import pytest
import torch

import meshquad as mq

PLATE = {"young": 1, "poisson": 0.3, "plane": "stress"}
QUICK = {"seed": 0, "steps": 1, "tol": 1e-2}
PULL = {"left": -1, "right": -1}


def with_groups(mesh, **groups):
    """Each group is one point, or one edge, given by position."""
    found = {}
    for name, places in groups.items():
        rows = [[int(np.linalg.norm(mesh.points - place, axis=1).argmin()) for place in places]]
        found[name] = {"vertex" if len(places) == 1 else "line": rows}
    added = mq.Mesh(mesh.points, mesh.cells, groups=found)
    return mq.Mesh(mesh.points, mesh.cells, groups=mesh._groups + added._groups)


def plate():
    return with_groups(mq.box(2, "quad"), a=[(0, 0)], b=[(1, 0)])


def test_pins_stop_rigid_motions_and_have_derivatives(tmp_path):
    lift = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    problem = mq.Elasticity(plate(), **PLATE, displacement={"a": 0, "b": [None, lift]}, pressure=PULL)
    solution = mq.solve(problem, **QUICK, differentiable=True)
    assert solution.converged
    assert torch.autograd.grad(solution([[1.0, 1.0]])[0, 0], lift)[0].item() == pytest.approx(-1)
    solution.save(tmp_path / "plate.mq")
    np.testing.assert_allclose(mq.load(tmp_path / "plate.mq")([[1.0, 1.0]])[0], [0.9, -0.2], atol=1e-5)


def test_the_network_alone_meets_an_edge_and_a_point():
    mesh = with_groups(mq.box(1, "hexahedron"), hinge=[(0, 0, 0), (0, 1, 0)], a=[(0, 0, 0)], b=[(1, 0, 0)])
    supports = {"hinge": [0, None, 0], "a": 0, "b": {"z": 0}}
    problem = mq.Elasticity(mesh, young=1, poisson=0.3, displacement=supports, pressure=PULL)
    u = mq.Trial(problem, seed=0)(torch.tensor([[0, 0.3, 0], [1, 0, 0]], dtype=torch.float64)).detach()
    np.testing.assert_allclose([u[0, 0], u[0, 2], u[1, 2]], 0, atol=1e-12)


def test_a_loaded_pin_warns_and_gives_its_force():
    problem = mq.Elasticity(plate(), **PLATE, sliding="left", displacement={"b": {"y": 0}}, pressure={"top": 1})
    with pytest.warns(mq.MeshquadWarning) as caught:
        solution = mq.solve(problem, **QUICK, effort=0.02)
    assert any('"b" bears a force' in str(each.message) for each in caught)
    assert not solution.converged
    np.testing.assert_allclose(solution.fluxes["b"], [0, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("displacement", "message"), [({"a": 0}, "free to .*turn"), ({"left": 0, "a": [1, 0]}, "from another support")]
)
def test_refusals(displacement, message):
    with pytest.raises(mq.MeshquadError, match=message):
        mq.Elasticity(plate(), **PLATE, displacement=displacement)
