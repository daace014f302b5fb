"""SOAP (Vyas and others, 2024): Adam in the eigenbasis of each layer's Kronecker factors, from pytorch-optimizer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..network import Network, layers_of
from ..network.models import Model


@dataclass(frozen=True)
class SoapOptions:
    lr: float = 1e-2
    """The longest step."""
    warm_up: int = 50
    """The steps over which it grows to that."""
    decay_share: float = 0.8
    """The share of all the steps, at the end, over which it falls to zero."""
    betas: tuple[float, float] = (0.95, 0.99)
    """The rates at which the moments are kept."""
    widest_factor: int = 1024
    """A side of a matrix that is longer than this is not rotated."""


OPTIONS = SoapOptions()


class Soap:
    """Steps a model's parameters by their `grad`, on a schedule that spans so many steps."""

    def __init__(self, model: Model, steps: int) -> None:
        from pytorch_optimizer import SOAP

        self._module, self._parameters, self._steps = model.module, model.parameters, steps
        self._matrices = self._split([each.detach() for each in self._parameters])
        options: Any = {"betas": OPTIONS.betas, "weight_decay": 0.0, "max_precondition_dim": OPTIONS.widest_factor}
        self._soap = SOAP(self._matrices, **options)
        self._group = self._soap.param_groups[0]

    def _split(self, tensors: list[Tensor]) -> list[Tensor]:
        """View the parameters, or their gradients, as real matrices. The built-in network has one flat vector."""
        if type(self._module) is Network:
            return [part for layer in layers_of(self._module, tensors[0]) for part in layer]
        return [torch.view_as_real(each.resolve_conj()) if each.is_complex() else each for each in tensors]

    def step(self) -> None:
        gradients = self._split([each.grad.to_dense() for each in self._parameters if each.grad is not None])
        for matrix, gradient in zip(self._matrices, gradients, strict=True):
            matrix.grad = gradient
        taken = self._group.get("step", 0)
        self._group["lr"] = OPTIONS.lr * min(
            (taken + 1) / OPTIONS.warm_up, 1, (1 - taken / self._steps) / OPTIONS.decay_share
        )
        self._soap.step()

    def _places(self) -> Iterator[tuple[str, Any, Any]]:
        """Yield the name of each tensor of the state, with the dict or list that holds it and its key there."""
        for number, matrix in enumerate(self._matrices):
            state = self._soap.state[matrix]
            for key, value in state.items():
                if isinstance(value, Tensor):
                    yield f"soap{number}.{key}", state, key
                elif isinstance(value, list):
                    yield from ((f"soap{number}.{key}{i}", value, i) for i in range(len(value)) if len(value[i]))

    def arrays(self) -> dict[str, Any]:
        """Copy the state into the arrays of a checkpoint."""
        arrays = {name: np.copy(holder[key].cpu().numpy()) for name, holder, key in self._places()}
        return arrays | {"soap.step": self._group.get("step", 0)}

    def restore(self, arrays: dict[str, Any]) -> None:
        self._soap.state.clear()
        self._group["step"] = 0
        if arrays["soap.step"]:
            for matrix in self._matrices:
                matrix.grad = torch.zeros_like(matrix)
            self._soap.step()  # the first step only lays out the state
            self._group["step"] = arrays["soap.step"]
            for name, holder, key in list(self._places()):
                holder[key] = torch.from_numpy(np.copy(arrays[name])).to(holder[key].device)
