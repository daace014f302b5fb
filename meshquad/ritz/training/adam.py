"""Barakat and Bianchi's variant of Adam, with Taylor and Pardo's schedule."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch

from ...support.devices import cpu_default_methods
from ...support.errors import MeshquadError, whole_number
from ..network.models import Model


@cpu_default_methods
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
