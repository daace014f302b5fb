"""The optimisers that need only the loss's gradient: Adam and SOAP.

Adam is Barakat and Bianchi's variant, with Taylor and Pardo's schedule. SOAP (Vyas and others, 2024) is Adam in the
eigenbasis of each layer's Kronecker factors, and comes from pytorch-optimizer.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...support.errors import MeshquadError, whole_number
from ..network import Network, layers_of
from ..network.models import Model


class Adam(torch.optim.Optimizer):
    """Adam whose step and averaging rates decay together, so that it converges under a noisy gradient.

    The step is `lr` for the first √steps steps, and then falls as c / (b + k) to reach `final_lr` at `steps`.
    The moments decay at the rates 1 - 0.9 γ/lr and 1 - 0.1 γ/lr, where γ is the current step.

    Parameters
    ----------
    params : iterable
        Parameters, or groups of them, as for any torch optimiser.
    steps : int
        How many steps the schedule spans. After them the step goes on falling.
    lr, final_lr : float, optional
        The first step and the last.
    eps : float, optional
        Added to the root of the second moment. It is absolute: a gradient far below it gets a step in proportion.

    Examples
    --------
    >>> import torch
    >>> import meshquad as mq
    >>> x = torch.zeros(1, requires_grad=True)
    >>> adam = mq.Adam([x], steps=300, lr=0.3, final_lr=0.03)
    >>> for _ in range(300):
    ...     adam.zero_grad()
    ...     (x - 2).square().sum().backward()
    ...     adam.step()
    >>> round(x.item(), 2)
    2.0
    """

    def __init__(
        self, params: Iterable[Any], steps: int, *, lr: float = 1e-2, final_lr: float = 1e-4, eps: float = 1e-2
    ) -> None:
        if not 0 < final_lr <= lr or not eps > 0:
            raise MeshquadError(f"Adam needs 0 < final_lr <= lr and eps > 0, not {final_lr}, {lr} and {eps}.")
        super().__init__(params, {"steps": whole_number("steps", steps), "lr": lr, "final_lr": final_lr, "eps": eps})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        """Update each parameter from its `grad`.

        Parameters
        ----------
        closure : callable, optional
            Called first, to evaluate the loss and set the gradients.

        Returns
        -------
        object
            What the closure returned, or None.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._update(parameter, parameter.grad.to_dense(), group)
        return loss

    def _update(self, parameter: torch.Tensor, gradient: torch.Tensor, group: dict[str, Any]) -> None:
        state = self.state[parameter]
        if parameter.is_complex():
            parameter, gradient = torch.view_as_real(parameter), torch.view_as_real(gradient.resolve_conj())
        if not state:
            state.update(step=0, r1=0.0, r2=0.0, m=torch.zeros_like(parameter), v=torch.zeros_like(parameter))
        level_steps = math.sqrt(group["steps"])
        progress = max(state["step"] - level_steps, 0) / max(group["steps"] - level_steps, 1e-9)
        decay = 1 / (1 + progress * (group["lr"] / group["final_lr"] - 1))
        first, second = 0.9 * decay, 0.1 * decay  # the newest gradient's weight in each moment
        state["step"] += 1
        # r1 and r2 are the sums of all the weights so far, by which the moments m and v are divided.
        state["r1"] += first * (1 - state["r1"])
        state["r2"] += second * (1 - state["r2"])
        state["m"].lerp_(gradient, first)
        square = gradient * gradient
        state["v"].lerp_(square, second)
        # Both sides of m̂ / (ε + √v̂) are multiplied by √r2, which saves a pass.
        root = math.sqrt(state["r2"])
        scale = torch.sqrt(state["v"], out=square).add_(group["eps"] * root)
        parameter.addcdiv_(state["m"], scale, value=-group["lr"] * decay * root / state["r1"])


class ResumableAdam(Adam):
    """Adam on a model, with its state as the arrays of a checkpoint."""

    def __init__(self, model: Model, steps: int) -> None:
        self._parameters = model.parameters
        super().__init__(self._parameters, steps)

    def arrays(self) -> dict[str, Any]:
        return {
            f"adam{number}.{key}": value.cpu().numpy().copy() if torch.is_tensor(value) else value
            for number, parameter in enumerate(self._parameters)
            for key, value in self.state[parameter].items()
        }

    def restore(self, arrays: dict[str, Any]) -> None:
        for number, parameter in enumerate(self._parameters):
            for key, value in arrays.items():
                if key.startswith(f"adam{number}."):
                    if isinstance(value, np.ndarray):
                        value = torch.tensor(value).to(parameter.real)
                    self.state[parameter][key.split(".")[1]] = value


@dataclass(frozen=True)
class SoapOptions:
    lr: float = 1e-2
    """The longest step."""
    warm_up: int = 50
    """The steps over which it grows to that, or a tenth of a short run."""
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
            (taken + 1) / min(OPTIONS.warm_up, self._steps / 10), 1, (1 - taken / self._steps) / OPTIONS.decay_share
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
