"""A solution's outputs, with gradients to the parameters of its problem's data."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..elements import Approximation, Effort
from ..elements.adjoint import Learnable, Variation, data_have_moving_jump, resolve
from ..elements.approximation import nodal_function
from ..mesh.groups import Key
from ..problems import Formulation
from ..problems.datum import learning
from ..ritz.trial import TrialFunction
from ..ritz.trial.points import locate, nodes_of
from ..ritz.trial.trial import jets_of
from ..rules import Stream
from ..support.derivatives import is_transformed, needs_graph, refusing
from ..support.errors import MeshquadError, warn
from .evaluation import Evaluator
from .runs import POOR

DEFAULT_GOAL = 1e-3  # in the energy norm; the gradient of a value of u is then right to several more digits
OF_ERROR = 4  # times the solution's error, which the derivatives inherit
LEEWAY = 10  # times a `tol`, beyond which their rough estimate calls for a warning
_STALE = (
    "The problem's parameters have changed since the solve, so the solution has no gradient in them now. "
    "Solve again after each step of the optimiser."
)


def warn_of_moving_jumps(formulation: Formulation) -> None:
    """Warn if the gradients will leave out the motion of a jump in the data."""
    if data_have_moving_jump(formulation):
        warn(
            "The data have a jump that moves with their parameters, and the gradients leave that motion out. "
            "Smooth the jump, as with torch.sigmoid."
        )


class DifferentiableEvaluator:
    """Adds the graph of the data's parameters to what an `Evaluator` gives.

    Parameters
    ----------
    evaluator : Evaluator
    learnable : TrialFunction
        On the problem with the user's own parameters.
    error, tol : float
        The solution's estimated error, and the one that was asked for, or None.
    effort : Effort
        For the elements that the derivatives may need.
    stream : Stream
    """

    def __init__(
        self,
        evaluator: Evaluator,
        learnable: TrialFunction,
        error: float,
        tol: float | None,
        effort: Effort,
        stream: Stream,
    ) -> None:
        self._evaluator = evaluator
        self._formulation = learnable.formulation
        self._state = self._formulation.data_state()
        goal = max(tol or DEFAULT_GOAL, OF_ERROR * min(error, 1))
        function = evaluator.function
        approximation = evaluator.approximation or Approximation.of_trial(
            function.formulation, function.jets, function.data_jets
        )
        approximation = replace(approximation, values=approximation.values + evaluator.shift)
        own = Learnable(learnable.formulation, learnable.data_jets)
        self._adjoint, reached = resolve(approximation, function.data_jets, own, goal, effort, stream.seed)
        self._latest: Variation | None = None
        effort.lift_limits()
        if np.isnan(reached):
            warn(
                "The gradients in the data's parameters are taken on the solution's own elements, and their error is "
                "not known, since autograd cannot differentiate the data twice."
            )
        elif reached > max(goal, min(POOR, LEEWAY * (tol or 1))):
            warn(
                f"The gradients in the data's parameters have a relative error of about {reached:.1g}, in the energy "
                "norm. Allow more effort, or refine the mesh where the parameters act."
            )

    def fields(self, x: Any, names: list[str]) -> dict[str, Tensor]:
        """Give some fields at a user's points or `Draw`."""
        nodes = nodes_of(x)
        if is_transformed(nodes):
            raise MeshquadError(
                "torch.func cannot follow a solution with differentiable=True. Use torch.autograd.grad."
            )
        if not torch.is_grad_enabled():
            return self._evaluator.fields(x, names)
        variation = self._variation()
        if variation is None:
            return {name: self._stale(values) for name, values in self._evaluator.fields(x, names).items()}
        if names == ["u"]:
            return {"u": self._u(x, variation)}
        return self._outputs(x, names, variation)

    def _u(self, x: Any, variation: Variation) -> Tensor:
        """Give u plus its variation, which is zero but has the graph of the parameters."""
        nodes = nodes_of(x)
        found = locate(self._formulation, x)
        u = self._evaluator.fields(x, ["u"])["u"]
        points = found.with_graph(nodes)
        if not needs_graph(nodes):
            points = points.detach()
        change = nodal_function(self._adjoint.space, variation.values, found.located, points)
        return u + found.spread(change).view_as(u).to(u)

    def _outputs(self, x: Any, names: list[str], variation: Variation) -> dict[str, Tensor]:
        """Give any fields, from the jets of u plus those of its variation, and from the data with their own graphs."""
        nodes = nodes_of(x)
        found = locate(self._formulation, x)
        fields = self._evaluator.fields(x, ["u", "gradient"])
        jets = torch.cat([fields["u"][..., None], fields["gradient"]], -1).cpu()[torch.from_numpy(found.inside)]
        jets = jets.reshape(len(jets), self._formulation.components, jets.shape[-1]).permute(1, 2, 0)

        points = found.with_graph(nodes)
        change = nodal_function(self._adjoint.space, variation.values, found.located, points)
        jets = jets + jets_of(change, points)
        if not needs_graph(nodes):
            points = points.detach()
        with learning():
            outputs = self._formulation.outputs(points, found.located.cells, jets)
        return {name: found.spread(outputs[name]).to(fields["u"].device) for name in names}

    def energy(self, value: float) -> Tensor:
        """Give the energy as a tensor."""
        energy = torch.tensor(value, dtype=torch.float64)
        if not torch.is_grad_enabled():
            return energy
        variation = self._variation()
        if variation is None:
            return self._stale(energy)
        return energy + variation.energy

    def fluxes(self, values: dict[Key, Any]) -> dict[Key, Tensor]:
        """Give each flux as a tensor."""
        fluxes = {key: torch.tensor(each, dtype=torch.float64) for key, each in values.items()}
        if not (torch.is_grad_enabled() and fluxes):
            return fluxes
        variation = self._variation()
        if variation is None:
            return {key: self._stale(each) for key, each in fluxes.items()}
        return {key: each + variation.fluxes[key].view_as(each) for key, each in fluxes.items()}

    def _variation(self) -> Variation | None:
        """Give the solution's variation with the parameters, or None if those have changed since the solve.

        All outputs share one until a backward pass uses it, so that a loss takes one adjoint solve.
        """
        if not self._formulation.data_state().matches(self._state):
            return None
        if self._latest is None or self._latest.spent:
            self._latest = Variation(self._adjoint)
        return self._latest

    def _stale(self, values: Tensor) -> Tensor:
        """Give the values, but make a backward pass through them raise an error."""
        return refusing(_STALE, values, *self._state.parameters)
