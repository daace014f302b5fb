"""The fast gradient of `RitzLoss.backward`, against the other ways to the same numbers."""

import pytest
import torch
from helpers import l_shape

import meshquad as mq

CASES = {
    "one short chunk": lambda: (mq.box(3), {"network": "paper", "cutoff": True}, None),
    "several parts": lambda: (mq.box(2, "tetra"), {"network": [9, 5, 7], "cutoff": True}, 17_000),
    "corner and wall": lambda: (l_shape(2), {"network": [8, 6]}, 700),
    "one layer": lambda: (mq.box(2, "quad"), {"network": [5]}, 260),
    "wide": lambda: (mq.box(2, "quad"), {"network": [70]}, 50),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-4)])
@pytest.mark.parametrize("case", CASES)
def test_backward_agrees_with_autograd(case, dtype, tolerance):
    mesh, design, points = CASES[case]()
    wall = {"dirichlet": 2} if "cutoff" in design else {"robin": (3, "x")}
    trial = mq.Trial(mq.Poisson(mesh, source="1 + x", reaction=2, **wall), seed=0, dtype=dtype, **design)
    fast, slow = (mq.RitzLoss(trial, "P2", points=points, seed=1) for _ in range(2))
    weights, generator = trial.model.weights, torch.Generator().manual_seed(0)
    for _ in range(2):
        with torch.no_grad():
            weights += 0.1 * torch.randn(len(weights), generator=generator)
        energy, expected = fast.backward(3), slow()
        (gradient,) = torch.autograd.grad(3 * expected, weights)
        assert energy == pytest.approx(expected.item(), rel=tolerance)
        assert (weights.grad - gradient).norm() < tolerance * gradient.norm()


def test_backward_agrees_with_a_plain_module():
    problem, network = mq.Poisson(mq.box(5, "triangle"), source="y", dirichlet="x"), mq.Network(2, seed=0)
    gradients = []
    for model in (network, torch.nn.Sequential(network)):
        mq.RitzLoss(mq.Trial(problem, model), seed=0).backward()
        gradients.append(network.weights.grad)
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)
