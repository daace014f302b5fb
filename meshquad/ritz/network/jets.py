"""The built-in network as a `Model`: by compiled kernels where they serve, and otherwise by autograd as any other."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.derivatives import in_torch_func
from ...support.devices import cpu_default, moved
from ...support.threads import one_blas_thread
from .backpropagation import Backpropagation
from .models import Model
from .network import Network, features_of, outputs_of


class NetworkModel(Model):
    """Its inputs are all the network's features but the polynomials, which follow from the first few."""

    module: Network

    def scale(self, factor: float) -> None:
        self.module.level *= factor
        self.module.spread *= factor

    def lift(self, x: Tensor, materials: np.ndarray, modes: Tensor | None = None) -> Tensor:
        return moved(features_of(self.module).lift(x, materials, modes), self.device, self.dtype)

    def values(self, x: Tensor, materials: np.ndarray, modes: Tensor | None = None) -> Tensor:
        return self.call(moved(features_of(self.module).values(x, materials, modes), self.device, self.dtype))

    def call(self, inputs: Tensor, parameters: dict[str, Tensor] | None = None) -> Tensor:
        return outputs_of(self.module, inputs, self.module.weights if parameters is None else parameters["weights"])

    def jets(self, inputs: Tensor) -> Tensor:
        passes = passes_of(self)
        has_tangent = torch.autograd.forward_ad.unpack_dual(self.module.weights).tangent is not None
        if in_torch_func() or has_tangent or not isinstance(passes, Backpropagation):
            return super().jets(inputs)
        return _Compiled.apply(self, passes, inputs, self.module.weights)


def passes_of(model: Model) -> Model | Backpropagation:
    """Give the quickest way to `look`, `run`, `pull` and find `rows` through a model."""
    if isinstance(model, NetworkModel) and Backpropagation.suits(model.module):
        return Backpropagation(model.module)
    return model


class _Compiled(torch.autograd.Function):
    """Lends the kernels to autograd. A derivative that is itself to be differentiated is left to autograd."""

    @staticmethod
    def forward(ctx: Any, model: NetworkModel, passes: Backpropagation, inputs: Tensor, weights: Tensor) -> Tensor:
        jets, ctx.tape = passes.run(inputs)
        ctx.model, ctx.passes = model, passes
        ctx.save_for_backward(inputs, weights)
        return jets.clone()

    @staticmethod
    @one_blas_thread()
    @cpu_default
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, None, Tensor]:  # type: ignore[override]
        inputs, weights = ctx.saved_tensors  # raises if the weights have changed since the forward pass
        if not torch.is_grad_enabled() and not in_torch_func():
            return None, None, None, ctx.passes.pull(ctx.tape, cotangent.detach())
        with torch.enable_grad():
            jets = ctx.model._jets(inputs, {"weights": weights}, graph=True)
        return None, None, None, torch.autograd.grad(jets, weights, cotangent, create_graph=True)[0]
