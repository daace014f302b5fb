"""A solution's fields at any points, and their errors against a known solution.

The fields have derivatives in those points, and gradients to the parameters of the problem's data.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..elements import Approximation, Effort
from ..elements.adjoint import Learnable, Variation, data_have_moving_jump, resolve
from ..elements.approximation import nodal_function, sum_with_trial
from ..mesh.blocks import by_block
from ..mesh.groups import Key
from ..mesh.maps import dual_basis
from ..problems import Formulation
from ..problems.data import learning
from ..quadrature.mapped import LocatedPoints, around_vertices, points_at, points_of
from ..ritz.network.models import FunctionModule
from ..ritz.training.nodes import measuring_draw
from ..ritz.trial import TrialFunction
from ..ritz.trial.points import locate, nodes_of
from ..ritz.trial.trial import TrialGraph, jets_of
from ..rules import Stream
from ..support.derivatives import by_autograd, is_transformed, needs_graph, pointwise, refusing
from ..support.devices import cpu_default
from ..support.errors import MeshquadError, warn
from ..support.functions import Data, PointFunction
from .training import POOR

WITHOUT_DATA = {"u", "gradient"}  # the fields that need no data
INSET = 0.03  # of the way from a singular corner to its cell's centroid, where the gradient there is read
GRAPH_POINTS = 2048  # at once; the graph of a higher derivative takes tens of kilobytes a point

POINTS = 60_000  # of the rule that integrates the errors
STEP = 1e-5  # in reference coordinates; about the cube root of the rounding, which suits central differences

DEFAULT_GOAL = 1e-3  # in the energy norm; the gradient of a value of u is then right to several more digits
OF_ERROR = 4  # times the solution's error, which the derivatives inherit
LEEWAY = 10  # times a `tol`, beyond which their rough estimate calls for a warning
_STALE = (
    "The problem's parameters have changed since the solve, so the solution has no gradient in them now. "
    "Solve again after each step of the optimiser."
)


class Evaluator:
    """Evaluates a trial function, or its sum with finite elements, plus a constant `shift`.

    It keeps a copy of the network, which later training leaves as it is.

    Attributes
    ----------
    names : list of str
        Those of the fields.
    """

    def __init__(self, function: TrialFunction, approximation: Approximation | None, shift: float) -> None:
        self.function = function = function.snapshot()
        self.approximation = approximation and replace(approximation, trial=function.jets)
        self.shift = shift
        formulation = self.formulation = function.formulation
        x = formulation.domain.probe.nodes[:0]
        no_jets = x.new_zeros(formulation.components, 1 + x.shape[1], 0)
        self.names = list(formulation.outputs(x, np.zeros(0, int), no_jets))
        self._states = {place: formulation.data_state(place) for place in ("fixed", "domain")}

    def fields(self, x: Any, names: list[str]) -> dict[str, Tensor]:
        """Give some fields at a user's points or `Draw`, with derivatives of any order if those are followed."""
        nodes = nodes_of(x)
        if is_transformed(nodes) or needs_graph(nodes):
            if nodes.ndim == 1 and self.formulation.mesh.points.shape[1] == 1:
                nodes = nodes[:, None]
            return {name: pointwise(partial(self._derivatives, name), nodes) for name in names}
        found = locate(self.formulation, x)
        fields = {"u": self._u(found.located)} if names == ["u"] else self.at(found.located, averaged=True, names=names)
        device = nodes.device if isinstance(nodes, Tensor) else "cpu"
        return {name: found.spread(fields[name]).to(device) for name in names}

    def jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate u and ∇u, (m, 1 + D, N)."""
        self._warn_of_changes("fixed")
        jets = (self.approximation or self.function).jets(located)
        jets[:, 0] += self.shift
        return jets

    def at(self, located: LocatedPoints, averaged: bool = False, names: list[str] | None = None) -> dict[str, Tensor]:
        """Give the fields, or at least `names`. At vertices, where it jumps, the gradient may be `averaged`."""
        formulation, mesh = self.formulation, self.formulation.mesh
        jets = self._finite_jets(located)
        if averaged and self.approximation is not None and mesh.dim == mesh.points.shape[1]:
            jets[:, 1:] = self._averaged_at_vertices(located, jets)[:, 1:]
        if set(names or self.names) <= WITHOUT_DATA:
            return formulation.value_and_gradient(jets)
        self._warn_of_changes("domain")
        return formulation.outputs(located.x, located.cells, jets)

    @cpu_default
    def in_cells(self, cells: np.ndarray, reference: Tensor, part: str | None = None) -> dict[str, np.ndarray]:
        """Give all the fields at `reference` points (N, d) of `cells` (N,), or only the u of one `part`.

        That is "network" or "elements".
        """
        located = points_at(self.formulation.mesh, cells, reference)
        if part is not None:
            return {"u": self._part(located, part).numpy()}
        return {name: values.numpy() for name, values in self.at(located).items()}

    def _part(self, located: LocatedPoints, part: str) -> Tensor:
        """Give the term of u that is the "network", or the "elements". Those take any shift, if there are any."""
        approximation = self.approximation
        if part == "network" and approximation is None:
            u = self.function.jets(located)[:, 0] + self.shift
        elif approximation is None:
            u = located.x.new_zeros(self.formulation.components, len(located.cells))
        elif part == "network":
            u = approximation.share * self.function.jets(located)[:, 0]
        else:
            u = approximation.element_jets(located)[:, 0] + self.shift
        return self._for_users(u)

    def _u(self, located: LocatedPoints) -> Tensor:
        """Evaluate u alone, which spares the elements their gradients."""
        self._warn_of_changes("fixed")
        if self.approximation is None:
            return self._for_users(self.function.jets(located)[:, 0]) + self.shift
        return self._for_users(self.approximation.u(located)) + self.shift

    def _for_users(self, u: Tensor) -> Tensor:
        """Turn values (m, N) into (N, m), or (N,) for a scalar."""
        return u[0] if self.formulation.scalar else u.T

    def _averaged_at_vertices(self, located: LocatedPoints, jets: Tensor) -> Tensor:
        """Replace the jets of each point that is a vertex by their mean over the cells of its material there."""
        rows, around = around_vertices(self.formulation.mesh, located, self.formulation.smooth_regions)
        counts = torch.from_numpy(np.bincount(rows, minlength=jets.shape[2]))
        sums = torch.zeros_like(jets).index_add_(2, torch.from_numpy(rows), self._finite_jets(around))
        return torch.where(counts > 0, sums / counts, jets)

    def _finite_jets(self, located: LocatedPoints) -> Tensor:
        """Evaluate the jets. At a corner the network's gradient is infinite, and is taken from just inside instead."""
        jets = self.jets(located)
        if self.approximation is not None and not self.approximation.share:
            return jets
        mesh, x = self.formulation.mesh, located.x.numpy().T
        corners = [each for each in self.function.singularities if 0 < each.leading_power < 1]
        rows = np.concatenate([np.zeros(0, int), *(each.is_at(each.plane(x)) for each in corners)])
        if len(rows):
            cells, reference = located.cells[rows], located.reference[rows]
            for block, where, _ in by_block(mesh._blocks, cells):
                reference[where] += INSET * (torch.from_numpy(block.element.shape.centroid) - reference[where])
            jets[:, 1:, rows] = self.jets(points_at(mesh, cells, reference))[:, 1:]
        return jets

    def _warn_of_changes(self, place: str) -> None:
        """Warn if the data in a place have changed. A solve copies tensors and modules, but not what functions use."""
        module = self.function.model.module
        if isinstance(module, FunctionModule) and module.has_changed():
            warn(
                "The function that was assessed has changed since. The solution reads it, so its errors are now wrong. "
                "Assess it again, or give it as an nn.Module, of which a solution keeps a copy."
            )
        if self._states[place].readings and not self.formulation.data_state(place).agrees_with(self._states[place]):
            warn(
                "A function in the problem's data has changed since the solve. The solution reads it, and so is now "
                "wrong. Solve again, or give the datum as a tensor or an nn.Module, of which a solution keeps a copy."
            )

    def _derivatives(self, name: str, x: Tensor, order: int) -> Tensor:
        """Give the `Derivatives` of a field. Outside the mesh it is NaN, and they are zero."""
        if order == 0:
            return self.fields(x, [name])[name]
        if (name, order) == ("u", 1):
            gradient = self.fields(x, ["gradient"])["gradient"]
            gradient = gradient.masked_fill(gradient.isnan(), 0)
            return torch.nn.functional.pad(gradient, (0, x.shape[1] - gradient.shape[-1]))
        parts = [by_autograd(partial(self._graph, name), part, order).detach() for part in x.split(GRAPH_POINTS)]
        return torch.cat(parts).to(x.device)

    def _graph(self, name: str, x: Tensor) -> Tensor:
        """Evaluate a field in plain torch, so that autograd can differentiate it in x."""
        found = locate(self.formulation, x)
        located = found.located
        points = found.with_graph(x)
        trial = TrialGraph(self.function)
        if self.approximation is None:
            u = trial(located, points)
        else:
            lifting = TrialGraph(self.function, network=False)
            u = sum_with_trial(self.approximation, trial, lifting, located, points)
        if name == "u":
            return found.spread(u[:, 0] if self.formulation.scalar else u)
        jets = jets_of(u + self.shift, points)
        if name in WITHOUT_DATA:
            return found.spread(self.formulation.value_and_gradient(jets)[name])
        with learning():
            return found.spread(self.formulation.outputs(points, located.cells, jets)[name])


class Errors(NamedTuple):
    """‖∇(u - exact)‖ / ‖∇exact‖ and ‖u - exact‖ / ‖exact‖."""

    h1_error: float
    l2_error: float


def errors_against(evaluator: Evaluator, exact: Data) -> Errors:
    """Integrate the errors against a formula or function. Each is absolute if its divisor is zero."""
    formulation = evaluator.formulation
    shape = () if formulation.scalar else (formulation.components,)
    function = PointFunction(exact, "exact", shape)
    draw = measuring_draw(evaluator.function, POINTS)
    located = points_of(draw)
    truth = exact_jets(formulation, function, located)

    # The integrals of the squares, (1 + D,): of the value, and then of each derivative.
    gaps = ((evaluator.jets(located) - truth).square() @ draw.weights).sum(0)
    sizes = (truth.square() @ draw.weights).sum(0)
    return Errors(h1_error=_relative(gaps[1:], sizes[1:]), l2_error=_relative(gaps[:1], sizes[:1]))


def _relative(gaps: Tensor, sizes: Tensor) -> float:
    return float((gaps.sum() / (sizes.sum() or 1)).sqrt())


def exact_jets(formulation: Formulation, function: PointFunction, located: LocatedPoints) -> Tensor:
    """Evaluate the jets (m, 1 + D, N) of a user's function, by central differences within each point's own cell."""
    geometry = formulation.mesh._geometry
    cells, reference = located.cells, located.reference

    def values(x: Tensor) -> Tensor:
        found = function(x)
        if found.is_complex():
            raise MeshquadError(f"{function.label} is complex, but an energy needs real data.")
        return found.detach().reshape(len(cells), -1)

    slopes = []
    for step in STEP * torch.eye(formulation.mesh.dim, dtype=torch.float64):
        ahead = geometry.at(cells, reference + step)[0]
        behind = geometry.at(cells, reference - step)[0]
        slopes.append((values(ahead) - values(behind)) / (2 * STEP))
    tangents = geometry.at(cells, reference)[1]
    gradient = torch.stack(slopes, 2) @ dual_basis(tangents)
    return torch.cat([values(located.x)[..., None], gradient], 2).permute(1, 2, 0)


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
