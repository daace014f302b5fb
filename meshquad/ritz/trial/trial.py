"""The trial function as users see it: a module that meets the Dirichlet data exactly."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ...errors import MeshquadError
from ...problems import Problem, formulation_of
from ...rules import Seed
from .function import TrialFunction


class Trial(nn.Module):
    """A function on the problem's mesh that meets its Dirichlet data, whatever its parameters.

    It is `model`, any module from points (N, D) to values (N,) or (N, m), corrected in the cells that touch the
    Dirichlet boundary. The model is moved to `dtype` and `device` in place. Without one, a tanh network is made to
    suit the problem: `network` gives its layers' widths, or "paper" for Taylor and Pardo's 3 × 30, unscaled.
    With `cutoff`, the model is multiplied by their polynomial instead, which needs a box with u constant on its faces.
    """

    def __init__(
        self,
        problem: Problem,
        model: nn.Module | None = None,
        *,
        network: str | Sequence[int] | None = None,
        cutoff: bool = False,
        seed: Seed = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self._function = TrialFunction(formulation_of(problem), model, network, cutoff, seed, dtype, device)
        self.problem, self.model = problem, self._function.model.module

    def forward(self, x: Any) -> Tensor:
        """u at points (N, D), or at the nodes of a `Draw`. Points outside the mesh give NaN."""
        return self.evaluate(x)[0]

    def evaluate(self, x: Any) -> tuple[Tensor, Tensor]:
        """u (N,) and ∇u (N, D), or (N, m) and (N, m, D) for a vector. Both are differentiable in the parameters."""
        function = self._function
        located, inside = function.locate(x)
        correction = function.prepare(located)
        jets = (
            correction.constant if not len(located.cells) else correction.apply(function.model.jets(correction.inputs))
        )
        assert jets is not None
        full = jets.new_full((len(inside), *jets.shape[:2]), torch.nan)
        full[torch.from_numpy(inside)] = jets.permute(2, 0, 1)
        full = full[:, 0] if function.formulation.scalar else full
        return full[..., 0], full[..., 1:]


def function_of(trial: object) -> TrialFunction:
    """Give the function inside a `Trial`, or refuse what is not one."""
    if not isinstance(trial, Trial):
        raise MeshquadError(f"Expected a Trial, such as Trial(problem), not {type(trial).__name__}.")
    return trial._function
