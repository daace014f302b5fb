"""A gradient through `integrate` is as accurate as the value, or the result says that it is not."""

import math
from functools import partial

import pytest
import torch

import meshquad as mq

SQUARE = mq.box(2, "triangle")
integrate = partial(mq.integrate, seed=0, resolution=False)


def parameter(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def bump(x):
    """A Gaussian whose integral is 1."""
    return torch.exp(-(x - 0.4).square().sum(1) / (2 * 0.03**2)) / (2 * math.pi * 0.03**2)


@pytest.mark.parametrize("count", [1, 20])
def test_a_derivative_is_refined_for_although_the_value_is_constant(count):
    k = parameter([0.0] * count)
    estimate = integrate(lambda x: 1 + k[-1] * bump(x) + k[:-1].sum(), SQUARE, rtol=1e-5)
    estimate.value.backward()
    assert estimate.converged and estimate.gradient_error <= 1e-5
    assert k.grad.tolist() == pytest.approx([1] * count, rel=1e-4)


def test_the_gradient_of_a_module_has_the_jumps_that_its_value_lacks():
    layer = torch.nn.Linear(2, 1, dtype=torch.float64)
    layer.load_state_dict({"weight": torch.tensor([[1.0, 1.0]]), "bias": torch.tensor([-1.25])})
    integrate(lambda x: layer(x).relu(), SQUARE, rtol=1e-3).value.backward()
    assert layer.bias.grad.item() == pytest.approx(0.75**2 / 2, rel=2e-3)


def test_the_gradient_in_the_points_is_refined_for():
    """The integrand is flat on the mesh but for a small ripple, whose slope is large."""
    shift = parameter([0.0, 0.0])
    mesh = mq.Mesh(torch.tensor(SQUARE.points) + shift, SQUARE.cells)
    integrate("1 + 1e-7*sin(200*x)", mesh, rtol=1e-4).value.backward()
    assert shift.grad[0].item() == pytest.approx(1e-7 * math.sin(200), rel=1e-3)


class Doubling(torch.autograd.Function):
    @staticmethod
    def forward(context, values):
        return 2 * values

    @staticmethod
    def backward(context, weights):
        return torch.tensor(2 * weights.detach().numpy())


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x, k: 1 + (k - 0.5) * (x.sum(1) < 0.7), "gradient did not reach"),
        (lambda x, k: k * (x[:, 0] < k), "jump that moves"),
        (lambda x, k: k * torch.sign(x[:, 0] - k), "jump that moves"),
        (lambda x, k: 1 + 1e-9 * (x[:, 0] - k + 0.13).abs() ** -0.2, "gradient is perhaps divergent"),
        (lambda x, k: Doubling.apply(k * x[:, 0]), "cannot be checked"),
    ],
    ids=["budget", "moving step", "moving sign", "divergent", "hand-written"],
)
def test_a_gradient_that_may_be_wrong_is_said_to_be(function, cause):
    function = partial(function, k=parameter(0.5))
    with pytest.warns(mq.MeshquadWarning, match=cause):
        estimate = integrate(function, SQUARE, max_points=40_000)
    assert not estimate.converged and estimate.gradient_error > 1e-6 and estimate.n_points <= 40_000
    unchecked = integrate(function, SQUARE, max_points=40_000, gradient_rtol=math.inf)
    assert unchecked.converged and unchecked.gradient_error == math.inf


def test_a_kink_that_moves_and_a_parameter_from_any_graph_are_no_trouble():
    k = parameter(0.25)
    knee = Doubling.apply(k)
    estimate = integrate(lambda x: torch.where(x[:, 0] < knee, knee - x[:, 0], 0), SQUARE)
    estimate.value.backward()
    assert estimate.converged and k.grad.item() == pytest.approx(1)


def test_a_gradient_near_zero_converges():
    k = parameter(0.5 + 1e-13)
    assert integrate(lambda x: (x[:, 0] - k) ** 2, SQUARE).converged
    assert integrate("x", SQUARE).gradient_error is None
