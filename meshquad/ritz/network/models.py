"""A network's jets (O, 1 + D, K) at K points, by autograd, for any module on any device.

O counts its outputs. The module's inputs are the coordinates and perhaps further functions of them, whose own jets
carry its gradient on to space by the chain rule. A *cotangent* is a weight on each entry of the jets, as in
reverse-mode differentiation. Gauss-Newton alone sees the P parameters as one flat vector.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from ...problems import Formulation
from ...problems.data import SAME, WATCHED_POINTS
from ...support.derivatives import by_differences, in_torch_func, pointwise
from ...support.devices import default_device, moved
from ...support.errors import MeshquadError, users_code
from ...support.functions import PointFunction


class Model:
    """A module from inputs (K, F) to outputs (K,) or (K, O) that treats each point apart.

    Attributes
    ----------
    amplitude : float
        A factor on the module's output, whose weights offer no general way to scale it.
    """

    def __init__(self, module: nn.Module, dtype: torch.dtype, device: torch.device) -> None:
        self.module = module
        self.dtype, self.device = dtype, device
        self.amplitude = 1.0

    @property
    def parameters(self) -> list[Tensor]:
        """Those that are trained, as the module has them now."""
        return [each for each in self.module.parameters() if each.requires_grad]

    def snapshot(self) -> Self:
        """Give a model that later training leaves as it is."""
        twin = copy.copy(self)
        twin.module = copied_module(self.module).eval()
        return twin

    def scale(self, factor: float) -> None:
        """Multiply the network's output by a factor, from now on."""
        self.amplitude *= factor

    def lift(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        """Do all the work that does not depend on the parameters, at points (K, D) with `further` inputs (k, 1 + D, K).

        That gives the jets (F, 1 + D, K) of the module's inputs, or just (D, 1, K) if they are the coordinates alone.
        """
        inputs = x.T[:, None]
        if further is not None:
            slopes = torch.eye(x.shape[1], dtype=x.dtype)[..., None].expand(-1, -1, len(x))
            inputs = torch.cat([torch.cat([inputs, slopes], 1), further])
        return moved(inputs, self.device, self.dtype)

    def values(self, x: Tensor, materials: np.ndarray, further: Tensor | None = None) -> Tensor:
        """Evaluate the outputs (K, O) so that autograd finds any derivative in x (K, D) and `further` (K, k) too."""
        inputs = x if further is None else torch.cat([x, further], 1)
        return self._outputs(moved(inputs, self.device, self.dtype))

    def call(self, inputs: Tensor, parameters: dict[str, Tensor] | None = None) -> Any:
        """Call the module, perhaps with other parameters."""
        with users_code(f"the model with points of shape {tuple(inputs.shape)}"), default_device(inputs.device):
            if parameters is None:
                return self.module(inputs)
            return torch.func.functional_call(self.module, parameters, (inputs,))

    def _outputs(self, inputs: Tensor, parameters: dict[str, Tensor] | None = None) -> Tensor:
        values = self.call(inputs, parameters).reshape(len(inputs), -1).to(self.dtype)  # autocast gives fewer digits
        return values if self.amplitude == 1 else self.amplitude * values

    def jets(self, inputs: Tensor) -> Tensor:
        """Evaluate the jets, for autograd and torch.func to differentiate in the parameters."""
        return self._jets(inputs, None, torch.is_grad_enabled())

    def _jets(self, inputs: Tensor, parameters: dict[str, Tensor] | None, graph: bool) -> Tensor:
        if in_torch_func():
            values, pull = torch.func.vjp(lambda z: self._outputs(z, parameters), inputs[:, 0].T)[:2]
            units = torch.eye(values.shape[1], dtype=values.dtype, device=values.device)
            gradients = [pull(unit.expand_as(values))[0] for unit in units]
        else:
            with torch.inference_mode(False), torch.enable_grad():
                z = inputs[:, 0].T.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
                values = self._outputs(z, parameters)
                options: Any = {"create_graph": graph, "retain_graph": True, "materialize_grads": True}
                gradients = [torch.autograd.grad(each, z, **options)[0] for each in values.sum(0)]
        gradient = torch.stack(gradients).mT  # (O, F, K)
        if inputs.shape[1] > 1:
            gradient = (gradient[:, :, None] * inputs[:, 1:]).sum(1)
        return torch.cat([(values if graph else values.detach()).T[:, None], gradient], 1)

    def evaluate(self, inputs: Tensor) -> Tensor:
        """Evaluate the jets, and keep nothing for a derivative."""
        return self._jets(inputs, None, graph=False)

    def forward(self, inputs: Tensor) -> tuple[Tensor, Any]:
        """Do the forward pass: give the jets, and a tape for `backward`."""
        with torch.enable_grad():
            jets = self._jets(inputs, None, graph=True)
        return jets.detach(), jets

    def backward(self, tape: Any, cotangent: Tensor) -> Tensor:
        """Do the backward pass: give the gradient (P,) of Σ cotangent × jets."""
        parts = torch.autograd.grad(tape, self.parameters, cotangent, retain_graph=True, materialize_grads=True)
        return torch.cat([part.detach().to_dense().flatten() for part in parts])

    def jacobian(self, inputs: Tensor, cotangents: Tensor, spans: list[slice], target: Tensor) -> None:
        """Fill `target` (P, R, N) with rows of a Jacobian: that gradient for each point apart.

        Each point has R `cotangents`, (O, 1 + D, R, K). The points of each of the `spans` add to as many of the
        target's first points. The first span has N.
        """

        def paired(parameters: dict[str, Tensor], point: Tensor, cotangent: Tensor) -> Tensor:
            return (self._jets(point[..., None], parameters, graph=True)[..., 0] * cotangent).sum()

        over_points = torch.vmap(torch.func.grad(paired), in_dims=(None, 2, 2))
        over_cotangents = torch.vmap(over_points, in_dims=(None, None, 2))
        parameters = {name: each.detach() for name, each in self.module.named_parameters() if each.requires_grad}
        try:
            parts = over_cotangents(parameters, inputs, cotangents)
        except RuntimeError as error:
            raise MeshquadError(
                f'Gauss-Newton needs a model that torch.vmap can run, but it fails ({error}). Use optimizer="adam".'
            ) from error
        rows = torch.cat([part.reshape(*part.shape[:2], -1) for part in parts.values()], 2).permute(2, 0, 1)
        target.copy_(rows[..., spans[0]])
        for span in spans[1:]:
            target[..., : span.stop - span.start] += rows[..., span]


class FunctionModule(nn.Module):
    """A user's function or formula as a module without weights. If autograd cannot follow it, it is differenced."""

    def __init__(self, data: Any, formulation: Formulation) -> None:
        super().__init__()
        self._function = PointFunction(data, "the model", () if formulation.scalar else (formulation.components,))
        self._length = formulation.domain.length
        self._dtype = torch.float64
        x = formulation.domain.few_probes[0].x[:WATCHED_POINTS]
        with torch.enable_grad():
            try:
                values = self._evaluate(x.clone().requires_grad_())
            except RuntimeError:  # torch's networks are float32 by default
                self._dtype = torch.float32
                values = self._evaluate(x.clone().requires_grad_())
            self._has_graph = not self._function.uses_numpy and values.requires_grad
        self._watched = x, values.detach()

    def __deepcopy__(self, memo: dict[int, Any]) -> "FunctionModule":
        return self  # what a function refers to cannot be copied

    def has_changed(self) -> bool:
        x, before = self._watched
        return not torch.allclose(self._evaluate(x).detach(), before, rtol=0, atol=SAME * float(before.abs().max()))

    def _evaluate(self, x: Tensor) -> Tensor:
        return self._function.unchecked(x.to(self._dtype)).to(x)

    def forward(self, x: Tensor) -> Tensor:
        if self._has_graph:
            return self._evaluate(x)

        def derivatives(at: Tensor, order: int) -> Tensor:
            rounding = at.new_full((len(at),), max(self._function.rounding, torch.finfo(self._dtype).eps))
            return by_differences(lambda y: self._evaluate(y * self._length), rounding, at, order)

        return pointwise(derivatives, x / self._length)


def as_module(model: Any, formulation: Formulation) -> nn.Module:
    """Give a module, DeepXDE's `Model`, a function or a formula as a module."""
    if isinstance(getattr(model, "net", None), nn.Module) and type(model).__module__.startswith("deepxde"):
        return model.net
    if isinstance(model, nn.Module):
        return model
    return FunctionModule(model, formulation)


def copied_module(module: nn.Module) -> nn.Module:
    """Copy a module. Tensors that it has kept from a call, with their graphs, are copied without those."""
    kept = [each for part in module.modules() for each in (*vars(part).values(), *part.buffers(recurse=False))]
    detached = {id(each): each.detach().clone() for each in kept if isinstance(each, Tensor) and not each.is_leaf}
    try:
        return copy.deepcopy(module, detached)
    except (RuntimeError, TypeError) as error:
        raise MeshquadError(f"A solution keeps a copy of its model, but copy.deepcopy fails on it: {error}") from error


def placed(module: nn.Module, dtype: torch.dtype, device: torch.device) -> nn.Module:
    """Move a module in place. Its complex weights stay complex."""
    if dtype == torch.float32:
        return module.float().to(device)
    return module.to(device).double()


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Put a module in evaluation mode meanwhile, so that dropout and the like are off."""
    modes = [(part, part.training) for part in module.modules()]
    module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            part.training = training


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
