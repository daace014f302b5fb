"""A solution's fields at any points, with their derivatives in those points."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..elements import Approximation
from ..elements.approximation import sum_with_trial
from ..mesh import core_of
from ..mesh.blocks import by_block
from ..problems.datum import learning
from ..quadrature.mapped import LocatedPoints, around_vertices, points_at
from ..ritz.network.models import FunctionModule
from ..ritz.trial import TrialFunction
from ..ritz.trial.points import locate, nodes_of
from ..ritz.trial.trial import TrialGraph, jets_of
from ..support.derivatives import by_autograd, is_transformed, needs_graph, pointwise
from ..support.devices import cpu_default
from ..support.errors import warn

WITHOUT_DATA = {"u", "gradient"}  # the fields that need no data
INSET = 0.03  # of the way from a singular corner to its cell's centroid, where the gradient there is read
GRAPH_POINTS = 2048  # at once; the graph of a higher derivative takes tens of kilobytes a point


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
        x = formulation.probe.nodes[:0]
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
            for block, where, _ in by_block(core_of(mesh).blocks, cells):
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
