"""The fast gradient of `RitzLoss.backward`, against the other ways to the same numbers."""

import numpy as np
import pytest
import torch
from helpers import l_shape

import meshquad as mq
from meshquad.ritz.network import passes_of
from meshquad.ritz.trial import function_of
from meshquad.ritz.trial.trial import jets_of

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


DEFAULTS = {
    "solid": lambda: mq.Poisson(mq.box(1, "tetra"), source=1, dirichlet=0),
    "elastic corner": lambda: mq.Elasticity(l_shape(2), young=1, poisson=0.3, plane="stress", displacement=0),
    "materials": lambda: mq.Poisson(
        l_shape(2).with_regions({"a": "x < 0", "b": "x > 0"}), conductivity={"a": 1, "b": 9}, source=1, dirichlet=0
    ),
}


@pytest.mark.parametrize("count", [5, 64, 75])
@pytest.mark.parametrize("case", DEFAULTS)
def test_the_compiled_passes_agree_with_plain_torch(case, count):
    """With the default network's singular functions and polynomials, and blocks that are short, whole or overlap."""
    function, generator = function_of(mq.Trial(DEFAULTS[case](), seed=0)), torch.Generator().manual_seed(0)
    model, passes, probes = function.model, passes_of(function.model), function.formulation.domain.few_probes[0]
    (weights,) = model.parameters
    weights.data += 0.3 * torch.randn(len(weights), generator=generator)
    located = probes.take(np.linspace(0, len(probes.cells) - 1, count).astype(int))
    x, materials = located.x.clone().requires_grad_(), function.outputs_in(located.cells)
    inputs, expected = model.lift(x, materials), jets_of(model.values(x, materials), x)
    jets, tape = passes.forward(inputs)
    torch.testing.assert_close(jets, expected, rtol=1e-10, atol=1e-10)

    cotangents = torch.randn(*jets.shape[:2], 2, count, generator=generator, dtype=torch.float64)

    def pulled(row, points):
        total = (cotangents[:, :, row] * expected)[..., points].sum()
        return torch.autograd.grad(total, weights, retain_graph=True)[0]

    torch.testing.assert_close(passes.backward(tape, cotangents[:, :, 0]), pulled(0, slice(None)), rtol=1e-9, atol=1e-9)
    own = count - 2
    rows = torch.empty(len(weights), 2, own, dtype=torch.float64)
    passes.jacobian(inputs, cotangents, [slice(0, own), slice(own, count)], rows)
    for row, column, points in ((0, 1, [1, own + 1]), (1, own - 1, [own - 1])):
        torch.testing.assert_close(rows[:, row, column], pulled(row, points), rtol=1e-9, atol=1e-9)


def test_backward_agrees_with_a_plain_module():
    problem, network = mq.Poisson(mq.box(5, "triangle"), source="y", dirichlet="x"), mq.Network(2, seed=0)
    gradients = []
    for model in (network, torch.nn.Sequential(network)):
        mq.RitzLoss(mq.Trial(problem, model), seed=0).backward()
        gradients.append(network.weights.grad)
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)
