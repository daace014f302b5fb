"""Custom derivatives for autograd, of functions that it cannot see into."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from .devices import cpu_default_methods
from .errors import MeshquadError

# Takes points (N, D) and an order, and gives the derivatives of that order of a function that treats each point apart.
# They have the shape of its values, (N, ...), and one more axis of length D for each order.
Derivatives = Callable[[Tensor, int], Tensor]
LinearMap = Callable[[np.ndarray], np.ndarray]


def pointwise(derivatives: Derivatives, x: Tensor, order: int = 0, *parameters: Tensor) -> Tensor:
    """Evaluate `derivatives` so that autograd and torch.func can differentiate the result in x, as often as they like.

    If the result has a graph to some `parameters`, autograd also finds its first derivative in those.
    """
    return _Pointwise.apply(derivatives, order, x, *parameters)


def in_torch_func() -> bool:
    """Say whether a transform of torch.func, such as `vmap` or `grad`, is running."""
    return torch._C._are_functorch_transforms_active()


def is_transformed(x: object) -> bool:
    """Say whether x may be inside torch.func's `vmap`, `grad` and the like, or has a tangent for forward mode."""
    if not isinstance(x, Tensor):
        return False
    return in_torch_func() or forward_ad.unpack_dual(x).tangent is not None


def follows_in_torch_func(x: object) -> bool:
    """Say whether a transform of torch.func, or forward mode, is following this very tensor."""
    if not isinstance(x, Tensor):
        return False
    return torch._C._functorch.is_functorch_wrapped_tensor(x) or forward_ad.unpack_dual(x).tangent is not None


def needs_graph(x: object) -> bool:
    """Say whether autograd is following x."""
    return isinstance(x, Tensor) and x.requires_grad and torch.is_grad_enabled()


def slopes(values: Tensor, x: Tensor) -> Tensor:
    """Differentiate values (N, ...) in their own points (N, D), as (N, ..., D), with a graph."""
    if not (values.requires_grad and values.numel()):
        return x.new_zeros(*values.shape, x.shape[1])
    columns = values.reshape(len(x), -1).sum(0)
    found = [torch.autograd.grad(each, x, create_graph=True, materialize_grads=True)[0] for each in columns]
    return torch.stack(found, 1).view(*values.shape, x.shape[1])


def by_autograd(function: Callable[[Tensor], Tensor], x: Tensor, order: int) -> Tensor:
    """Give the `Derivatives` of a function written in torch. They have a graph only if grad mode is on."""
    keep_graph = torch.is_grad_enabled()
    axes = range(x.shape[1])

    def descend(column: Tensor, path: tuple[int, ...], found: dict[tuple[int, ...], Tensor]) -> None:
        """Fill `found` with the derivatives of `column`, which is itself the derivative along the axes in `path`.

        It follows one branch at a time, since the graph grows severalfold with each order. Mixed derivatives commute,
        so only paths with their axes in order are taken.
        """
        if len(path) == order:
            found[path] = column if keep_graph else column.detach()
            return
        gradient = torch.zeros_like(x)
        if column.requires_grad:
            deeper = keep_graph or len(path) + 1 < order
            (gradient,) = torch.autograd.grad(
                column.sum(), x, retain_graph=True, create_graph=deeper, materialize_grads=True
            )
        for axis in axes[max(path, default=0) :]:
            descend(gradient[:, axis], (*path, axis), found)

    entries = []
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        values = function(x)
        for column in values[:, None].flatten(1).unbind(1):
            found: dict[tuple[int, ...], Tensor] = {}
            descend(column, (), found)
            entries += [found[tuple(sorted(path))] for path in itertools.product(axes, repeat=order)]
    return torch.stack(entries, 1).view(*values.shape, *[len(axes)] * order)


def by_differences(function: Callable[[Tensor], Tensor], rounding: Tensor, x: Tensor, order: int) -> Tensor:
    """Give the `Derivatives` of any function that varies over lengths of about 1, by central differences.

    `rounding` (N,) is its relative error at each point. The step balances that against the differences' own error.
    """
    step = rounding ** (1 / (order + 2))

    def difference(at: Tensor, times: int) -> Tensor:
        if times == 0:
            return function(at)
        moves = torch.eye(x.shape[1], dtype=x.dtype)[:, None] * step[:, None]  # (D, N, D): a step along each axis
        by_axis = [difference(at + move, times - 1) - difference(at - move, times - 1) for move in moves]
        changes = torch.stack(by_axis, -1)
        return changes / (2 * step.view(-1, *[1] * (changes.ndim - 1)))

    return difference(x, order)


def leaves_of(*tensors: Tensor) -> list[Tensor]:
    """Find the tensors whose `grad` a backward pass from these would fill."""
    found = {id(each): each for each in tensors if each.requires_grad and each.is_leaf}
    waiting = [each.grad_fn for each in tensors]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        leaf = getattr(node, "variable", None)
        if leaf is not None:
            found[id(leaf)] = leaf
        waiting += [following for following, _ in node.next_functions]
    return list(found.values())


def linear(apply: LinearMap, transpose: LinearMap, values: Tensor) -> Tensor:
    """Apply a linear map of NumPy arrays, with a graph."""
    return _Linear.apply(apply, transpose, values)


def refusing(message: str, values: Tensor, *causes: Tensor) -> Tensor:
    """Give the values with a graph to their `causes`, a backward pass through which raises an error."""
    return _Refusing.apply(message, values, *causes)


def first_order(values: Tensor, message: str) -> Tensor:
    """Give values that autograd differentiates once. A second derivative raises an error."""
    return _FirstOrder.apply(message, values)


@cpu_default_methods
class _Pointwise(torch.autograd.Function):
    """The derivatives of one order. Its own derivative in x is this function again, at the next order."""

    @staticmethod
    def forward(derivatives: Derivatives, order: int, x: Tensor, *parameters: Tensor) -> Tensor:
        return derivatives(x.detach(), order).detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.derivatives, ctx.order, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        x, *parameters = ctx.saved_tensors
        in_x = None
        in_parameters = [None] * len(parameters)
        if ctx.needs_input_grad[2]:
            terms = pointwise(ctx.derivatives, x, ctx.order + 1, *parameters) * cotangent[..., None]
            in_x = terms[:, None].flatten(1, -2).sum(1).to(x)
        if any(ctx.needs_input_grad[3:]):
            in_parameters = _pull_parameters(ctx.derivatives, ctx.order, x, parameters, cotangent)
        return None, None, in_x, *in_parameters

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        x, *parameters = ctx.saved_tensors
        with forward_ad._set_fwd_grad_enabled(True):  # for the transforms around this one
            x = forward_ad.unpack_dual(x).primal
            higher = pointwise(ctx.derivatives, x, ctx.order + 1, *parameters)
            return torch.einsum("n...d,nd->n...", higher, tangents[2].to(higher))

    @staticmethod
    def vmap(info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:  # type: ignore[override]
        derivatives, order, x, *parameters = inputs
        x = x.movedim(axes[2], 0)
        return pointwise(derivatives, x.flatten(0, 1), order, *parameters).unflatten(0, x.shape[:2]), 0


def _pull_parameters(
    derivatives: Derivatives, order: int, x: Tensor, parameters: list[Tensor], cotangent: Tensor
) -> list[Any]:
    """Pull a cotangent back to the parameters. Differentiating the result raises an error."""
    with torch.enable_grad():
        found = torch.autograd.grad(derivatives(x.detach(), order), parameters, cotangent, materialize_grads=True)
    message = "Inside torch.func, only first derivatives in the weights are offered. Use torch.autograd.grad."
    return [refusing(message, each, x, cotangent, *parameters) for each in found]


class _Refusing(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, values: Tensor, *causes: Tensor) -> Tensor:
        ctx.message = message
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> None:  # type: ignore[override]
        raise MeshquadError(ctx.message)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, message: str, values: Tensor) -> Tensor:
        ctx.message, ctx.values = message, values
        return values.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, Tensor]:  # type: ignore[override]
        return None, cotangent + refusing(ctx.message, torch.zeros_like(cotangent), ctx.values)


@cpu_default_methods
class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, apply: LinearMap, transpose: LinearMap, values: Tensor) -> Tensor:
        ctx.maps = transpose, apply
        return torch.from_numpy(apply(values.detach().numpy()))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, Tensor]:  # type: ignore[override]
        return None, None, _Linear.apply(*ctx.maps, cotangent)
