"""What a torch user does with a model of their own."""

import pytest
import torch
from pretend_device import DEVICE, Away, pretending
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import meshquad as mq

pytestmark = [pytest.mark.usefixtures("smooth_data"), pytest.mark.filterwarnings("ignore:The solution is")]

F64 = torch.float64


def mlp(inputs=2, width=16):
    torch.manual_seed(0)
    return nn.Sequential(
        nn.Linear(inputs, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 1)
    ).double()


def square():
    return mq.Poisson(mq.box(6, "triangle"), source=1, dirichlet=0)


def test_hessian_vector_product_with_the_built_in_network():
    trial = mq.Trial(square(), seed=0)
    (p,) = trial.parameters()
    v = torch.randn(p.shape, dtype=F64, generator=torch.Generator().manual_seed(0))

    def gradient(graph):
        loss = mq.RitzLoss(trial, seed=0)() + 1e-8 * p.square().sum()
        return torch.autograd.grad(loss, p, create_graph=graph)[0]

    (product,) = torch.autograd.grad(gradient(True) @ v, p)
    sides = []
    for step in (1e-6, -2e-6):
        with torch.no_grad():
            p += step * v
        sides.append(gradient(False))
    assert product.norm().item() == pytest.approx(((sides[0] - sides[1]) / 2e-6).norm().item(), rel=1e-3)


def test_a_solution_keeps_its_values_when_its_model_trains_on():
    model = mlp()
    solution = mq.solve(square(), model=model, steps=3, seed=0)
    before = solution([[0.4, 0.3]]).item()
    with torch.no_grad():
        model[4].weight *= 3
    assert solution([[0.4, 0.3]]).item() == before


def test_a_trials_state_dict_holds_all_of_it():
    model = mlp()
    with torch.no_grad():
        model[4].weight *= 300
    trial = mq.solve(square(), model=model, steps=1, optimizer="adam", seed=0).trial
    again = mq.Trial(square(), mlp())
    again.load_state_dict(trial.state_dict())
    assert again([[0.5, 0.5]]).item() == pytest.approx(trial([[0.5, 0.5]]).item())


def test_a_model_with_sparse_gradients():
    class Table(nn.Module):
        def __init__(self):
            super().__init__()
            self.table = nn.Embedding(64, 1, sparse=True)

        def forward(self, x):
            return self.table((x[:, 0] * 63).long())[:, 0] * x[:, 1]

    model = Table()
    mq.RitzLoss(mq.Trial(square(), model), seed=0).backward()
    assert model.table.weight.grad.to_dense().abs().sum() > 0


def test_trial_leaves_my_model_in_training_mode():
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Dropout(0.5), nn.Linear(8, 1))
    trial = mq.Trial(square(), model)
    assert model.training == trial.training


def test_trial_keeps_complex_weights():
    class Complex(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner, self.outer = nn.Linear(2, 8, dtype=torch.cdouble), nn.Linear(8, 1, dtype=torch.cdouble)

        def forward(self, x):
            return self.outer(self.inner(x.to(self.inner.weight.dtype)).sin()).real

    model, x = Complex(), torch.rand(5, 2, dtype=F64)
    before = model(x).detach()
    mq.Trial(square(), model)
    assert torch.allclose(model(x), before)


def test_training_after_a_validation_in_inference_mode():
    loss = mq.RitzLoss(mq.Trial(square(), mlp()), seed=0)
    with torch.inference_mode():
        loss()
    loss().backward()


def test_a_draw_under_autocast_is_unbiased():
    """The weights of a float32 draw add up to the area, in mixed precision too."""
    quadrature = mq.Quadrature(mq.box(16, "triangle"), "P3", dtype=torch.float32, seed=0)
    with torch.autocast("cpu", torch.bfloat16):
        weights = quadrature.sample(100)[1]
    assert float(weights.double().sum(1).mean()) == pytest.approx(1, abs=1e-5)


def test_a_loss_follows_parameters_that_were_assigned():
    """After load_state_dict(assign=True), backward() fills the gradients of the trial's present parameters."""
    trial = mq.Trial(square(), mlp())
    loss = mq.RitzLoss(trial, seed=0)
    trial.load_state_dict({name: each.clone() for name, each in trial.state_dict().items()}, assign=True)
    loss.backward()
    assert all(each.grad is not None for each in trial.parameters())


def test_jacobian_in_the_weights_by_torch_func():
    trial, x = mq.Trial(square(), mlp()), torch.rand(5, 2, dtype=F64)
    rows = torch.func.jacrev(lambda p: torch.func.functional_call(trial, p, (x,)))(dict(trial.named_parameters()))
    assert all(row.shape[0] == 5 for row in rows.values())


@pytest.mark.filterwarnings("ignore")
def test_a_draw_inside_a_compiled_function():
    """A training step that draws its own nodes can be compiled."""
    quadrature = mq.Quadrature(mq.box(4, "triangle"), seed=0)
    assert float(torch.compile(lambda: quadrature.sample()[1].sum(), backend="eager")()) == pytest.approx(1)


def test_compiled_step_that_calls_the_loss():
    loss = mq.RitzLoss(mq.Trial(square(), mlp()), seed=0)
    assert torch.compile(lambda: loss(), backend="eager")().isfinite()


class LikeMps(TorchDispatchMode):
    """Refuses float64 on the device, and a copy from it that also casts to float64."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        casts = func is torch.ops.aten._to_copy.default and isinstance(args[0], Away)
        for each in tree_leaves(result):
            if isinstance(each, torch.Tensor) and each.dtype == torch.float64 and (casts or isinstance(each, Away)):
                raise TypeError("MPS has no float64")
        return result


ON_DEVICE = {"dtype": torch.float32, "device": DEVICE, "seed": 0}
CALLS = {
    "subsampled": lambda: mq.Quadrature(mq.box(8, "quad"), points=20, **ON_DEVICE).sample(),
    "integrate": lambda: mq.integrate("x", mq.box(2), **ON_DEVICE),
    "trial": lambda: mq.Trial(square(), mlp(), **ON_DEVICE)(torch.rand(3, 2).to(DEVICE).requires_grad_()),
}


@pytest.mark.parametrize("name", CALLS)
def test_float32_needs_no_float64_on_the_device(name):
    """Apple's MPS has no float64, and cannot cast to it while copying to the host."""
    with pretending(), LikeMps():
        CALLS[name]()
