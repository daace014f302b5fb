"""What the solver asks of a network, and how any `nn.Module` answers through autograd."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from ...devices import default_device
from ...errors import MeshquadError, users_code


class Model(Protocol):
    """A network's jets (O, 1 + D, K) at K points, and their derivatives in its P parameters.

    O counts its outputs. A *cotangent* is a weight on each entry of the jets, as in reverse-mode differentiation.
    """

    @property
    def module(self) -> nn.Module: ...

    @property
    def parameters(self) -> Sequence[Tensor]: ...

    def lift(self, x: Tensor, materials: np.ndarray) -> Tensor:
        """Make the `inputs` (..., K) of points (K, D): all the work that does not depend on the parameters."""

    def values(self, x: Tensor, materials: np.ndarray) -> Tensor:
        """Evaluate the outputs, (K, O), in plain torch, so that autograd finds derivatives of any order in x too."""

    def jets(self, inputs: Tensor) -> Tensor:
        """Evaluate the jets, for autograd to differentiate in the parameters."""

    def look(self, inputs: Tensor) -> Tensor:
        """Evaluate the jets, and keep nothing for a derivative."""

    def run(self, inputs: Tensor) -> tuple[Tensor, Any]:
        """Do the forward pass: give the jets, and a tape for `pull`."""

    def pull(self, tape: Any, cotangent: Tensor) -> Tensor:
        """Do the backward pass: give the gradient (P,) of Σ cotangent × jets."""

    def rows(self, inputs: Tensor, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        """Fill `target` (P, R, N) with rows of a Jacobian: that gradient for each point apart.

        Each point has R `cotangents`, (O, 1 + D, R, K). The points of each of the `spans` add to as many of the
        target's first points. The first span has N.
        """

    def scale(self, factor: float) -> None:
        """Multiply the network's output by a factor, from now on."""


def add_spans(values: Tensor, spans: list[slice], target: Tensor) -> None:
    """Set `target` (..., N) to the sum of the spans of `values` (..., K), as in `Model.rows`."""
    target.copy_(values[..., spans[0]])
    for span in spans[1:]:
        target[..., : span.stop - span.start] += values[..., span]


def count_parameters(model: Model) -> int:
    return sum(parameter.numel() for parameter in model.parameters)


def flat_parameters(model: Model) -> Tensor:
    """Copy the parameters into one tensor (P,)."""
    return torch.cat([parameter.detach().flatten() for parameter in model.parameters])


def set_parameters(model: Model, flat: Tensor) -> None:
    """Set the parameters from one tensor (P,)."""
    with torch.no_grad():
        for parameter, values in zip(model.parameters, split_like(model, flat), strict=True):
            parameter.copy_(values)


def split_like(model: Model, flat: Tensor) -> list[Tensor]:
    """View one tensor (P,) in the shapes of the parameters."""
    parts = flat.split([parameter.numel() for parameter in model.parameters])
    return [part.view_as(parameter) for part, parameter in zip(parts, model.parameters, strict=True)]


class ModuleJets:
    """The `Model` of any module from points (K, D) to (K,) or (K, O) that treats each point apart."""

    def __init__(self, module: nn.Module, dtype: torch.dtype, device: torch.device) -> None:
        self.module = module
        self._dtype, self._device = dtype, device
        self.amplitude = 1.0  # a factor on the module's output, whose weights offer no general way to scale it
        self._named = {name: parameter for name, parameter in module.named_parameters() if parameter.requires_grad}
        self.parameters = list(self._named.values())

    def lift(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return x.T.to(self._device, self._dtype)

    def values(self, x: Tensor, materials: np.ndarray) -> Tensor:
        return self.amplitude * self.outputs(x.to(self._device, self._dtype)).reshape(len(x), -1)

    def jets(self, inputs: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            x = inputs.T.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
            jets = []
            for value in self.outputs(x).reshape(len(x), -1).T:
                (gradient,) = torch.autograd.grad(value.sum(), x, create_graph=True, materialize_grads=True)
                jets.append(torch.cat([value[None], gradient.T]))
            return self.amplitude * torch.stack(jets)

    def outputs(self, x: Tensor) -> Tensor:
        """Call the module."""
        with users_code(f"the model with points of shape {tuple(x.shape)}"), default_device(x.device):
            return self.module(x)

    def scale(self, factor: float) -> None:
        self.amplitude *= factor

    def look(self, inputs: Tensor) -> Tensor:
        return self.jets(inputs).detach()

    def run(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        jets = self.jets(inputs)
        return jets.detach(), jets

    def pull(self, tape: Tensor, cotangent: Tensor) -> Tensor:
        parts = torch.autograd.grad(tape, self.parameters, cotangent, retain_graph=True, materialize_grads=True)
        return torch.cat([part.detach().flatten() for part in parts])

    def rows(self, inputs: Tensor, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        def paired(parameters: dict[str, Tensor], point: Tensor, cotangent: Tensor) -> Tensor:
            """Give Σ cotangent × jets at one point."""

            def value(x: Tensor) -> tuple[Tensor, Tensor]:
                values = torch.func.functional_call(self.module, parameters, (x[None],)).flatten()
                return values, values

            gradients, values = torch.func.jacrev(value, has_aux=True)(point)
            return values @ cotangent[:, 0] + (gradients * cotangent[:, 1:]).sum()

        over_points = torch.vmap(torch.func.grad(paired), in_dims=(None, 0, 2))
        over_cotangents = torch.vmap(over_points, in_dims=(None, None, 2))
        parameters = {name: values.detach() for name, values in self._named.items()}
        try:
            parts = over_cotangents(parameters, inputs.T, cotangents)
        except RuntimeError as error:
            raise MeshquadError(
                f'Gauss-Newton needs a model that torch.vmap can run, but it fails ({error}). Use optimizer="adam".'
            ) from error
        rows = torch.cat([part.reshape(*part.shape[:2], -1) for part in parts.values()], 2)
        add_spans(self.amplitude * rows.permute(2, 0, 1), spans, target)
