"""The energy and its gradient on several draws at once, with a control variate for the gradient's noise.

The control variate comes from the divergence theorem, and its mean is zero. For any field σ that is smooth in each
material, ∫ σ·∇v + (div σ) v equals its terms on the boundary and the interfaces. Taking the one from the gradient and
adding the other changes no mean. With σ the network's own flux, what is left is the residual of the equation and of its
boundary conditions, which vanishes at a solution, and the noise with it. While that residual is large the swap may add
noise instead, so the optimiser measures the noise with it and without.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mesh import Mesh
from ...mesh.blocks import chunks
from ...mesh.faces import facets_on, reference_normals, sides_of_facets
from ...mesh.maps import dual_basis
from ...mesh.topology import Sides
from ...problems import Coefficients, Formulation, Term
from ...quadrature import Draw, QuadratureCore
from ...quadrature.mapped import LocatedPoints, in_parent, points_at, points_of
from ...rules import Stream
from ...support.ranks import ALONE, Ranks
from ..network import NetworkModel, passes_of
from ..network.models import count_parameters
from ..trial import TrialFunction
from ..trial.correction import BoundaryCorrection
from .loss import PreparedNodes
from .nodes import nodes_in_domain, nodes_on_facets

ROUNDING = 1e-16  # a one-sided difference does best with a step of its root

NODES_AT_ONCE = 4096
CACHE_BYTES = 1 << 29  # for the nodes that never move


@dataclass(frozen=True)
class BiasTestOptions:
    """The test of whether the control variate's mean is zero."""

    draws: int = 8
    """It takes so many independent draws."""
    nodes: int = 3000
    """Each has this many nodes for each dimension."""
    max_squared_score: int = 30
    """The mean is not zero if its square is more than this many times its variance."""
    negligible_square: float = 1e-12
    """A mean whose square is less than this share of the gradient's is rounding."""


OPTIONS = BiasTestOptions()


class Neighbours(NamedTuple):
    """One point beside each of N nodes, at which σ is read too."""

    located: LocatedPoints
    factor: Tensor  # (D, N) of σ there: a difference quotient's, or the normal beyond an interface


class FluxInterfaces(NamedTuple):
    """The facets across which σ jumps: between materials, and on a surface wherever it has a crease."""

    facets: Mesh
    beyond: Sides  # for each facet, the side of the cell that is not its parent


def flux_interfaces_of(formulation: Formulation) -> FluxInterfaces | None:
    mesh = formulation.mesh
    topology = mesh._topology
    pairs = topology.neighbours
    if mesh.dim == mesh.points.shape[1]:
        one, other = formulation.materials[topology.sides.cell[pairs]]
        pairs = pairs[:, one != other]
    if not pairs.size:
        return None
    facets = facets_on(mesh, pairs[1])
    partners = np.zeros(len(topology.labels), int)
    partners[pairs[1]] = pairs[0]
    return FluxInterfaces(facets, topology.sides.take(partners[sides_of_facets(mesh, facets)]))


def displaced(formulation: Formulation, located: LocatedPoints) -> list[Neighbours]:
    """Move points a little along each axis, for div σ by differences.

    That is good to about seven digits, and needs nothing of the model or the data.
    """
    mesh = formulation.mesh
    low, high = formulation.domain.extent
    farthest = np.abs([low, high]).max()
    step = formulation.domain.length * np.sqrt(ROUNDING * (4 + farthest / formulation.domain.length))
    found = []
    if mesh.dim == located.x.shape[1]:
        for axis, middle in enumerate((low + high) / 2):
            x = located.x.clone()
            x[:, axis] += torch.where(x[:, axis] < middle, step, -step)
            factor = x.new_zeros(mesh.dim, len(x))
            factor[axis] = 1 / (x[:, axis] - located.x[:, axis])
            found.append(Neighbours(located._replace(x=x), factor))
        return found
    # On a surface or a curve the points move along the cells' own axes.
    _, tangents = mesh._geometry.at(located.cells, located.reference)
    for axis, dual in enumerate(dual_basis(tangents).permute(1, 2, 0)):
        steps = step / tangents[:, axis].norm(dim=1).clamp(min=1e-300)
        reference = located.reference.clone()
        reference[:, axis] += steps
        found.append(Neighbours(points_at(mesh, located.cells, reference), dual / steps))
    return found


def across(mesh: Mesh, sides: Sides, x: Tensor) -> Neighbours:
    """Locate points (N, D) of interfaces in the cells beyond, whose `sides` they lie on, with outward normals."""
    reference = mesh._locator.invert(x.numpy(), sides.cell)[0]
    _, tangents = mesh._geometry.at(sides.cell, reference)
    outward = (torch.from_numpy(reference_normals(mesh, sides))[:, :, None] * dual_basis(tangents)).sum(1)
    normals = torch.nn.functional.normalize(outward, eps=1e-300)
    return Neighbours(LocatedPoints(sides.cell, reference, x), normals.T)


def domain_cotangent(flux: Tensor, nearby: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Give -(div σ, σ), (m, 1 + D, N), from σ (m, D, N) at the nodes, and σ and its factor at each neighbour."""
    differences = [(theirs - flux) * factor for theirs, factor in nearby]
    divergence = torch.stack(differences).sum((0, 2))
    return -torch.cat([divergence[:, None], flux], 1)


def facet_cotangent(flux: Tensor, normals: Tensor, nearby: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Give the same on facets: the flux out of the cells at their sides, and nothing for the gradient."""
    outflow = sum((theirs * factor for theirs, factor in nearby), flux * normals)
    return torch.cat([outflow.sum(1, keepdim=True), torch.zeros_like(flux)], 1)


class Evaluated(NamedTuple):
    """Some nodes, with the trial function's jets at them."""

    part: PreparedNodes  # its weights are the mean over the draws
    jets: Tensor


class GradientSamples(NamedTuple):
    """Those of K independent draws, over this rank's nodes."""

    vectors: Tensor  # (K, P)
    energies: Tensor  # (K,) on the same draws, without the control variate
    evaluated: list[Evaluated]


class _Region(NamedTuple):
    """The domain, the boundary or the interfaces."""

    quadrature: QuadratureCore  # this rank's share
    term: Term | None
    on_facets: bool
    interfaces: FluxInterfaces | None = None


class _Nearby(NamedTuple):
    """`Neighbours`, ready for any parameters."""

    located: LocatedPoints
    correction: BoundaryCorrection
    factor: Tensor


class _Nodes(NamedTuple):
    """Some nodes, with all that does not depend on the parameters."""

    rows: Tensor  # (N,) their numbers in a draw
    located: LocatedPoints
    correction: BoundaryCorrection
    data: Coefficients
    normals: Tensor | None  # (D, N)
    nearby: list[_Nearby]

    @property
    def nbytes(self) -> int:
        return self.correction.nbytes + sum(each.correction.nbytes for each in self.nearby)


class EnergyGradient:
    """Draws the energy, and its gradient in the trial function's parameters.

    Most nodes of a rule of high degree never move, and only their weights are random. Those nodes are prepared once,
    and evaluated once for all the draws of a step.
    """

    def __init__(
        self, function: TrialFunction, rule: str, points: int, control_variate: bool, ranks: Ranks = ALONE
    ) -> None:
        self.function = function
        self.control_variate = control_variate
        self._passes = passes_of(function.model)
        self._ranks = ranks
        self._whole = nodes_in_domain(function, rule, points)
        self.n_points = self._whole.n_points
        self.quadrature = self._whole.share(ranks)  # in the domain
        self._arrange_regions()

    def switched(self) -> "EnergyGradient":
        """Give the gradient on the same nodes in the domain, with the control variate switched on or off."""
        other = copy.copy(self)
        other.control_variate = not self.control_variate
        other._arrange_regions()
        return other

    def _arrange_regions(self) -> None:
        function = self.function
        formulation = function.formulation.for_network
        self._regions = [_Region(self.quadrature, function.formulation.terms.domain, on_facets=False)]
        # The control variate has a term wherever some component is free.
        chosen = formulation.constraints.fixed.min(0) == 0 if self.control_variate else formulation.terms.loaded
        on_boundary = nodes_on_facets(function, formulation.domain.boundary, chosen, self._whole)
        if on_boundary is not None:
            self._regions.append(_Region(on_boundary.share(self._ranks), formulation.terms.boundary, on_facets=True))
        if self.control_variate and (interfaces := flux_interfaces_of(function.formulation)):
            everywhere = np.ones(interfaces.facets.n_cells, bool)
            on_interfaces = nodes_on_facets(function, interfaces.facets, everywhere, self._whole)
            assert on_interfaces is not None
            self._regions.append(_Region(on_interfaces.share(self._ranks), None, on_facets=True, interfaces=interfaces))
        self._cache: dict[tuple[QuadratureCore, int], _Nodes] = {}
        self._room = CACHE_BYTES

    def gradients(self, count: int, stream: Stream, control_only: bool = False) -> GradientSamples:
        """Make `count` draws. With `control_only`, sum the control variate alone."""
        function = self.function
        size = count_parameters(function.model)
        vectors = torch.zeros(count, size, dtype=function.dtype, device=function.device)
        energies = vectors.new_zeros(count)
        evaluated = []
        for term, nodes, weights, draws in self._drawn(self._regions, count, stream):
            weights = weights.to(vectors)
            outputs, tape = self._passes.forward(nodes.correction.inputs)
            jets = nodes.correction.apply(outputs)
            cotangent = self._control_terms(nodes, outputs) if self.control_variate else torch.zeros_like(jets)
            if term is not None and not control_only:
                cotangent += term.derivative(nodes.data, jets)
                energies[draws] += weights @ term.density(nodes.data, jets)
                part = PreparedNodes(term, nodes.correction, nodes.data, weights.sum(0) / count)
                evaluated.append(Evaluated(part, jets))
            by_draw = nodes.correction.transpose(cotangent[:, :, None] * weights)
            for vector, own in zip(vectors[draws], by_draw.unbind(2), strict=True):
                vector += self._passes.backward(tape, own)
        return GradientSamples(vectors, energies, evaluated)

    def energies(self, count: int, stream: Stream) -> Tensor:
        """Sum over this rank's nodes of K draws the energy's terms, and their absolute values. The result is (2, K)."""
        found = torch.zeros(2, count, dtype=torch.float64)
        for (term, _, data, weights), jets, draws in self._evaluated(count, stream):
            terms = weights * term.density(data, jets).to(found)
            found[:, draws] += torch.stack([terms.sum(1), terms.abs().sum(1)])
        return found

    def scaled_energies(self, amplitudes: Tensor, count: int, stream: Stream) -> Tensor:
        """Find the energy (A, K) over this rank's nodes of K draws, with the network scaled by each of A amplitudes."""
        found = torch.zeros(len(amplitudes), count, dtype=torch.float64)
        for (term, correction, data, weights), jets, draws in self._evaluated(count, stream):
            without_network = torch.zeros_like(jets) if correction.constant is None else correction.constant
            for row, amplitude in zip(found, amplitudes.tolist(), strict=True):
                scaled = torch.lerp(without_network, jets, amplitude)
                row[draws] += weights @ term.density(data, scaled).to(found)
        return found

    def _evaluated(self, count: int, stream: Stream) -> Iterator[tuple[PreparedNodes, Tensor, slice]]:
        """Yield each chunk of nodes that has a density, with its jets. Its weights have a row for each of its draws."""
        regions = [region for region in self._regions if region.interfaces is None]
        for term, nodes, weights, draws in self._drawn(regions, count, stream):
            if term is not None:
                jets = nodes.correction.apply(self._passes.evaluate(nodes.correction.inputs))
                yield PreparedNodes(term, nodes.correction, nodes.data, weights), jets, draws

    def _drawn(
        self, regions: list[_Region], count: int, stream: Stream
    ) -> Iterator[tuple[Term | None, _Nodes, Tensor, slice]]:
        """Make `count` draws. Yield each chunk of nodes with its term, its weights and the draws that have it."""
        for region in regions:
            draw = region.quadrature.draw(count, stream, normals=region.on_facets)
            for nodes, draws in itertools.chain(self._fixed_chunks(region, draw), self._moving_chunks(region, draw)):
                yield region.term, nodes, draw.weights[draws].index_select(1, nodes.rows), draws

    def _fixed_chunks(self, region: _Region, draw: Draw) -> Iterator[tuple[_Nodes, slice]]:
        all_draws = slice(0, len(draw.weights))
        for number, rows in enumerate(_even_chunks(np.flatnonzero(region.quadrature.fixed))):
            nodes = self._cache.get((region.quadrature, number))
            if nodes is None:
                nodes = self._preparation(region, draw, 0, rows)()
                self._room -= nodes.nbytes
                if self._room >= 0:
                    self._cache[region.quadrature, number] = nodes
            yield nodes, all_draws

    def _moving_chunks(self, region: _Region, draw: Draw) -> Iterator[tuple[_Nodes, slice]]:
        """Prepare as many at a time as there are threads."""
        row_chunks = _even_chunks(np.flatnonzero(~region.quadrature.fixed))
        wanted = list(itertools.product(range(len(draw.weights)), row_chunks))
        for some in chunks(len(wanted), torch.get_num_threads()):
            jobs = [self._preparation(region, draw, number, rows) for number, rows in wanted[some]]
            prepared = self.function.map(lambda job: job(), jobs)
            for (number, _), nodes in zip(wanted[some], prepared, strict=True):
                yield nodes, slice(number, number + 1)

    def _preparation(self, region: _Region, draw: Draw, number: int, rows: np.ndarray) -> Callable[[], _Nodes]:
        """Read the user's data at some rows of one draw. Give a job that does the rest, which a thread may take."""
        function = self.function
        index = torch.from_numpy(rows)
        some = Draw._make(None if field is None else field[number].index_select(0, index) for field in draw)
        drawn = points_of(some)
        located = drawn
        normals = None
        if some.normals is not None:
            located = in_parent(function.formulation.mesh, region.quadrature.mesh, drawn)
            normals = some.normals.T.to(function.device)
        data = {}
        if region.term is not None:
            data = region.term.coefficients(drawn.x, drawn.cells, some.normals)
            data = {key: values.to(function.device, function.dtype) for key, values in data.items()}
        neighbours = self._neighbours(region, drawn, located)

        def job() -> _Nodes:
            nearby = [
                _Nearby(points, function.prepare(points, corrected=False), factor.to(function.device))
                for points, factor in neighbours
            ]
            return _Nodes(index, located, function.prepare(located), data, normals, nearby)

        return job

    def _neighbours(self, region: _Region, drawn: LocatedPoints, located: LocatedPoints) -> list[Neighbours]:
        """Give those that the control variate needs, for points as they were `drawn` and as `located` in the domain."""
        formulation = self.function.formulation
        if region.interfaces is not None:
            return [across(formulation.mesh, region.interfaces.beyond.take(drawn.cells), located.x)]
        if self.control_variate and not region.on_facets:
            return displaced(formulation, located)
        return []

    def _control_terms(self, nodes: _Nodes, outputs: Tensor) -> Tensor:
        """Give the control variate's part of the cotangent (m, 1 + D, N), from the network's `outputs` at the nodes."""
        nearby = [
            (self._flux(each, self._passes.evaluate(each.correction.inputs)), each.factor) for each in nodes.nearby
        ]
        flux = self._flux(nodes, outputs)
        if nodes.normals is None:
            return domain_cotangent(flux, nearby)
        return facet_cotangent(flux, nodes.normals, nearby)

    def _flux(self, nodes: _Nodes | _Nearby, outputs: Tensor) -> Tensor:
        """Find σ (m, D, N) of the network alone."""
        return self.function.formulation.flux(nodes.located.x, nodes.located.cells, nodes.correction.smooth(outputs))


def _even_chunks(rows: np.ndarray) -> list[np.ndarray]:
    if not len(rows):
        return []
    return np.array_split(rows, math.ceil(len(rows) / NODES_AT_ONCE))


def control_variate_is_unbiased(function: TrialFunction, stream: Stream) -> bool:
    """Say whether the control variate's mean is zero, so that using it cannot bias the solution.

    It is not if σ jumps within a material, as it does with a ReLU network, a conductivity with a step in its formula,
    or finite elements in the trial function.
    """
    formulation = function.formulation
    if formulation.pieces is not None or function.fields:
        return False
    if isinstance(function.model, NetworkModel) and formulation.terms.smooth_flux:
        return True
    controlled = EnergyGradient(function, "P2", OPTIONS.nodes * formulation.mesh.dim, control_variate=True)
    draws = controlled.gradients(OPTIONS.draws, stream, control_only=True).vectors
    rough_gradient = EnergyGradient(function, "P1", 1000, control_variate=False).gradients(1, stream).vectors
    noise = OPTIONS.max_squared_score * draws.var(0).sum() / len(draws)
    return bool(draws.mean(0).square().sum() <= noise + OPTIONS.negligible_square * rough_gradient.square().sum())
