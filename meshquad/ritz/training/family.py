"""Gauss-Newton for the built-in network of a family: the least mean energy over its members.

A step takes a few times more members than the network has polynomials ψ in the parameters, from a scrambled Sobol
sequence that crowds towards the ends of the ranges. Each group of members gets a fresh draw of nodes. For each member,

1. the energy's gradient g in the last layer's weights is preconditioned, as δ = A⁻¹ g, where A = JᵀJ is that of the
   middle member;
2. the energy is minimised over the plane of δ and the last step, as in the conjugate gradient method.

The step is the least-squares fit of the ψ to those changes, in which each member counts relative to its own size. No
member is ever solved. Once the steps stop shrinking they are noise. The first time, the nodes become more.
The second time, a few last steps are averaged.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...elements.effort import ALL_STEPS, MET, SPENT, STALLED
from ...problems import Coefficients, Term
from ...problems.family import Member
from ...quadrature import Draw, QuadratureCore
from ...quadrature.mapped import LocatedPoints, in_parent, points_of
from ...rules import Stream, canonical_name
from ...support.devices import moved
from ...support.errors import MeshquadError, NotFinite
from ...support.ranks import Ranks
from ...support.threads import one_blas_thread
from ..network.family import FamilyNetwork
from ..trial import TrialFunction
from ..trial.correction import BoundaryCorrection
from .nodes import affordable_rule, nodes_in_domain, nodes_on_facets, sobol_members


@dataclass(frozen=True)
class FamilyOptions:
    members_per_term: float = 2.5
    """In a step, for each polynomial in the parameters."""
    group: int = 32
    """The members that share a draw."""
    nodes: int = 3000
    """In a draw, or up to `leeway` times as many if a rule of higher degree then reaches every cell."""
    leeway: float = 2.5
    more_nodes: int = 5
    """The factor on the nodes, once the steps are noise for the first time."""
    metric_draws: int = 3
    """From which A is made."""
    ridge: float = 1e-7
    """On the diagonal of A, relative to it, since the neurons and the polynomials are far from independent."""
    steps: int = 24
    """At an effort of 1."""
    averaged_steps: int = 3
    """The last so many of them are averaged."""
    least_gain: float = 0.85
    """A step that is longer than this share of the last is taken for noise."""
    most_halvings: int = 12
    """Of a step that raises a nonlinear energy."""


OPTIONS = FamilyOptions()


class _Nodes(NamedTuple):
    """One draw of one term, ready for any member."""

    term: Term
    draw: Draw
    located: LocatedPoints
    correction: BoundaryCorrection
    bases: list[tuple[Tensor | slice, Tensor]]  # for each material, the points that read its outputs, and the bⱼ there
    weights: Tensor


class FamilyStepper:
    """Takes the steps, and says when to stop: at a step of a tenth of `tol`, or after so many `steps`."""

    every = 1

    def __init__(
        self,
        function: TrialFunction,
        rule: str | None,
        points: int | None,
        stream: Stream,
        ranks: Ranks,
        steps: int | None = None,
        effort: float = 1.0,
        tol: float | None = None,
    ) -> None:
        if not isinstance(function.model.module, FamilyNetwork) or function.dtype != torch.float64:
            raise MeshquadError(
                'For a family, Gauss-Newton needs the built-in network, in torch.float64. Use optimizer="soap".'
            )
        self._network: FamilyNetwork = function.model.module
        self._stream, self._ranks, self._tol = stream, ranks, tol or 0.0
        self._steps = steps or math.ceil(OPTIONS.steps * effort)
        self._last_reason = SPENT if steps is None else ALL_STEPS
        self._options = None if rule is None else canonical_name(rule), points
        self._lengths: list[float] = []  # of the steps so far, relative to u
        self._refined = 0  # the step after which the nodes became more, or 0
        self._averaged = 0
        self._last = torch.zeros_like(self._network.series.data).flatten(0, 1)
        self.follow(function)

    def follow(self, function: TrialFunction) -> None:
        """Go on with the same network, on a mesh or with data that have changed."""
        self.function = function
        rule, points = self._options
        if rule is None or points is None:
            usual = OPTIONS.nodes * (OPTIONS.more_nodes if self._refined else 1)
            rule, points = affordable_rule(function, points or usual, rule, 1 if points else OPTIONS.leeway)
        formulation = function.formulation.for_network
        domain = nodes_in_domain(function, rule, points)
        self.rule, self.n_points = domain.rule, domain.n_points
        self._terms: list[tuple[QuadratureCore, Term]] = [(domain, formulation.terms.domain)]
        boundary = nodes_on_facets(function, formulation.domain.boundary, formulation.terms.loaded, domain)
        if boundary is not None and formulation.terms.boundary is not None:
            self._terms.append((boundary, formulation.terms.boundary))
        self._factor: Tensor | None = None

    @one_blas_thread()
    @torch.no_grad()
    def step(self) -> float:
        """Take one step, and return the members' mean energy before it."""
        formulation, series = self.function.formulation, self._network.series.data.flatten(0, 1)
        assert formulation.parameters is not None
        stream = self._stream.child(len(self._lengths) + 1)
        if self._factor is None or not formulation.terms.quadratic:
            self._factor = self._metric_factor(self._stream.child(0))
        groups = math.ceil(OPTIONS.members_per_term * series.shape[1] / OPTIONS.group)
        scaled = sobol_members(len(formulation.parameters), groups * OPTIONS.group, stream)
        psi = self._network.polynomials(scaled.to(series))
        found = series.new_zeros(len(psi), len(series) + 3)
        for group in range(self._ranks.rank, groups, self._ranks.size):
            own = slice(group * OPTIONS.group, (group + 1) * OPTIONS.group)
            members = [formulation.parameters.unscaled(each) for each in scaled[own]]
            found[own] = self._changes(members, psi[own] @ series.T, psi[own] @ self._last.T, stream.child(group))
        found = self._ranks.total(found)
        if not found.isfinite().all():
            raise NotFinite(
                f"The energy's derivatives are not finite at step {len(self._lengths) + 1}. Check the data."
            )
        changes, (energies, squares, sizes) = found[:, :-3], found[:, -3:].T
        sizes = sizes + squares
        sizes = sizes.clamp(min=1e-6 * float(sizes.mean()) or 1.0)  # a member that is zero must not decide the fit
        weighted = psi.T * (sizes.mean() / sizes)
        self._last = torch.linalg.solve(weighted @ psi, weighted @ changes).T
        self._lengths.append(float((squares / sizes).mean().sqrt()))
        lengths = self._lengths[self._refined :]
        is_noise = len(lengths) > 2 and lengths[-1] > OPTIONS.least_gain * lengths[-2]
        is_late = len(self._lengths) > max(self._steps - OPTIONS.averaged_steps, self._steps * 3 // 4)
        if is_noise and not self._refined and self._options[1] is None:
            self._refined, is_noise = len(self._lengths), False
            self.follow(self.function)
        if self._averaged or is_late or (is_noise and self._last_reason == SPENT):
            self._averaged += 1
        series += self._last / (1 + min(self._averaged, OPTIONS.averaged_steps))
        return float(energies.mean())

    def _draw(self, stream: Stream) -> list[_Nodes]:
        function, found = self.function, []
        for number, (quadrature, term) in enumerate(self._terms):
            draw = quadrature.draw(None, stream, normals=number > 0)
            located = points_of(draw)
            if number:
                located = in_parent(function.formulation.mesh, quadrature.mesh, located)
            correction = function.prepare(located)
            places: list[Any] = [slice(None)] * (len(self._network.series) // function.formulation.components)
            if correction.outputs is not None:
                places = [each.flatten().nonzero()[:, 0] for each in correction.outputs]
            bases = [(own, self._network.basis(correction.inputs[..., own])) for own in places]
            found.append(_Nodes(term, draw, located, correction, bases, moved(draw.weights, function.device)))
        return found

    def _data(self, nodes: _Nodes) -> Coefficients:
        data = nodes.term.coefficients(nodes.draw.nodes, nodes.draw.cells.numpy(), nodes.draw.normals)
        return {key: values.to(self.function.device) for key, values in data.items()}

    def _changes_of_u(self, nodes: _Nodes, weights: Tensor) -> Tensor:
        """Give the jets (G, m, 1 + D, N) that some last layers' weights (G, n) add to u."""
        spread, components = self._network.network.spread, self.function.formulation.components
        by_output = weights.view(len(weights), len(spread), -1) * spread[:, None]
        by_material = by_output.unflatten(1, (-1, components)).transpose(0, 1).flatten(1, 2)
        # The correction treats all components alike, so the members pass for more of those.
        correction = nodes.correction
        masks = None if correction.masks is None else correction.masks.repeat(len(weights), 1, 1)
        factors = None if correction.factors is None else correction.factors.repeat(1, len(weights), 1, 1)
        parts = [torch.tensordot(own, basis, 1) for own, (_, basis) in zip(by_material, nodes.bases, strict=True)]
        if correction.outputs is None:
            jets = torch.cat(parts) if len(parts) > 1 else parts[0]
        else:
            jets = torch.cat(parts, 2).index_select(2, torch.cat([own for own, _ in nodes.bases]).argsort())  # type: ignore[misc]
        linear = replace(correction, outputs=None, constant=None, masks=masks, factors=factors)
        return linear.apply(jets).unflatten(0, (len(weights), components))

    def _pulled(self, nodes: _Nodes, cotangents: Tensor) -> list[tuple[Tensor | slice, Tensor, Tensor]]:
        """Turn cotangents (m, 1 + D, R, N) of u into those of each material's outputs, with its points and basis."""
        pulled = replace(nodes.correction, outputs=None).transpose(cotangents).unflatten(0, (-1, len(cotangents)))
        spreads = self._network.network.spread.view(-1, len(cotangents), 1, 1, 1)
        return [
            (own, pulled[material % len(pulled)][..., own] * spreads[material], basis)
            for material, (own, basis) in enumerate(nodes.bases)
        ]

    def _at_rest(self, correction: BoundaryCorrection) -> Tensor:
        """Give the jets of u for a last layer of zero."""
        level = self._network.network.level
        jets = level.new_zeros(len(level), *correction.inputs.shape[1:])
        jets[:, 0] = level[:, None]
        return correction.apply(jets)

    def _metric_factor(self, stream: Stream) -> Tensor:
        """Make A for the middle member, and give its Cholesky factor."""
        network = self._network
        assert self.function.formulation.parameters is not None
        middle = network.polynomials(network.series.new_zeros(len(self.function.formulation.parameters)))
        weights = (network.series @ middle).view(1, -1)
        matrix = weights.new_zeros(weights.numel(), weights.numel())
        for _ in range(OPTIONS.metric_draws):
            for nodes in self._draw(stream):
                correction = nodes.correction
                u = self._at_rest(correction) + self._changes_of_u(nodes, weights)[0]
                for root in nodes.term.root(self._data(nodes), u) * nodes.weights.abs().sqrt():
                    rows = u.new_zeros(len(nodes.bases), len(u), network.series.shape[1], correction.inputs.shape[2])
                    for block, (own, cotangents, basis) in zip(
                        rows, self._pulled(nodes, root[:, :, None]), strict=True
                    ):
                        block[..., own] = sum(cotangents[:, axis] * basis[:, axis] for axis in range(u.shape[1]))
                    direct, projected = rows.flatten(0, 2).tensor_split([correction.count], 1)
                    jacobian = direct.index_add(1, correction.rows, projected)
                    matrix.addmm_(jacobian, jacobian.T)
        diagonal = matrix.diagonal()
        diagonal += OPTIONS.ridge * (diagonal + diagonal.median()) + torch.finfo(matrix.dtype).tiny
        return torch.linalg.cholesky_ex(matrix)[0]

    def _changes(self, members: list[Member], weights: Tensor, last: Tensor, stream: Stream) -> Tensor:
        """Give each member's change in its `weights` (G, n), its energy, and the squares of the change and of u."""
        formulation = self.function.formulation
        assert self._factor is not None
        energies, gradients = weights.new_zeros(len(members)), torch.zeros_like(weights)
        evaluated = []
        for nodes in self._draw(stream):
            u, data, slopes = self._changes_of_u(nodes, weights), [], []
            at_rest = self._at_rest(nodes.correction)
            for number, member in enumerate(members):
                if formulation.statement.readings["fixed"]:  # the Dirichlet data may be the member's own
                    at_rest = self._at_rest(self.function.at(member).prepare(nodes.located))
                u[number] += at_rest
                own_nodes = nodes._replace(term=nodes.term.at(member))
                data.append(self._data(own_nodes))
                energies[number] += own_nodes.term.density(data[-1], u[number]) @ nodes.weights
                slopes.append(own_nodes.term.derivative(data[-1], u[number]) * nodes.weights)
            pulled = self._pulled(nodes, torch.stack(slopes, 2))
            by_material = [each.permute(2, 0, 1, 3).flatten(2) @ basis.flatten(1).T for _, each, basis in pulled]
            gradients += torch.stack(by_material, 1).flatten(1)
            evaluated.append((nodes, u, data))
        directions = torch.stack([torch.cholesky_solve(gradients.T, self._factor).T, last], 1)  # (G, 2, n)

        products = weights.new_zeros(len(members), 3, 3)  # in the energy, of the two directions and u about its mean
        moves = []
        for nodes, u, data in evaluated:
            moves.append(self._changes_of_u(nodes, directions.flatten(0, 1)).unflatten(0, (-1, 2)))
            for number, member in enumerate(members):
                jets = torch.cat([moves[-1][number], u[number, None]])
                jets[2, :, 0] -= jets[2, :, 0].mean(1, keepdim=True)
                root = nodes.term.at(member).root(data[number], u[number])
                strains = (root * jets[:, None]).sum((2, 3))
                products[number] += (strains * nodes.weights).flatten(1) @ strains.flatten(1).T
        norms = products.diagonal(0, 1, 2)[:, :2].abs().sqrt().clamp(min=1e-150)
        plane = products[:, :2, :2] / norms[:, None] / norms[..., None] + 1e-6 * torch.eye(2).to(norms)
        slopes_along = (directions @ gradients[..., None])[..., 0] / norms
        amounts = -torch.linalg.solve(plane, slopes_along) / norms
        if not formulation.terms.quadratic:
            for number, member in enumerate(members):
                own = [
                    (nodes._replace(term=nodes.term.at(member)), u[number], data[number], move[number])
                    for (nodes, u, data), move in zip(evaluated, moves, strict=True)
                ]
                amounts[number] = _shortened(amounts[number], energies[number], own)
        squares = (amounts[:, None] @ products[:, :2, :2] @ amounts[..., None]).abs()[:, 0, 0]
        return torch.column_stack([(amounts[:, None] @ directions)[:, 0], energies, squares, products[:, 2, 2].abs()])

    def progress(self) -> tuple[float, str | None]:
        taken = len(self._lengths)
        if taken and self._lengths[-1] <= self._tol / 10:
            return 1, MET
        if taken >= self._steps:
            return 1, self._last_reason
        return taken / self._steps, STALLED if self._averaged >= OPTIONS.averaged_steps else None

    def estimates(self) -> dict[int, float]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        counts = {"refined": self._refined, "averaged": self._averaged}
        return counts | {"lengths": list(self._lengths), "last": self._last.cpu().numpy().copy()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._lengths, self._refined, self._averaged = list(state["lengths"]), state["refined"], state["averaged"]
        self.follow(self.function)
        self._last = torch.tensor(np.array(state["last"])).to(self._last)

    state, restore = state_dict, load_state_dict

    def finish(self, hurry: bool) -> None:
        """The last step is the best."""


def _shortened(amounts: Tensor, energy: Tensor, parts: list[tuple[_Nodes, Tensor, Coefficients, Tensor]]) -> Tensor:
    """Halve one member's step until it lowers the energy on this draw."""
    for _ in range(OPTIONS.most_halvings):
        moved_energy = sum(
            nodes.term.density(data, u + torch.tensordot(amounts, move, 1)) @ nodes.weights
            for nodes, u, data, move in parts
        )
        if moved_energy <= energy:
            return amounts
        amounts = amounts / 2
    return 0 * amounts
