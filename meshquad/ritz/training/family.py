"""Gauss-Newton for the built-in network of a family: the least mean energy over its members.

A step takes a fresh draw of nodes, and a few times more members than there are polynomials ψ in use, from a scrambled
Sobol sequence that crowds towards the ends of the ranges. For each member,

1. the energy's gradient g in the last layer's weights is preconditioned, as δ = A⁻¹ g, where A = JᵀJ is that of the
   middle member;
2. the energy is minimised over the plane of δ and the last step, as in the conjugate gradient method.

The step is the least-squares fit of the ψ to those changes, in which each member counts relative to its own size. No
member is ever solved. The training starts with few ψ and few nodes. If the fit leaves much of the changes, it takes
more ψ. If a step undoes the last, they are noise, and it takes more nodes. When the work allows neither, a few last
steps are averaged.
"""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...elements.effort import ALL_STEPS, MET, SPENT
from ...problems import Coefficients, Term
from ...problems.family import Member
from ...problems.terms import coefficients_on
from ...quadrature import Draw, QuadratureCore
from ...quadrature.mapped import LocatedPoints, in_parent, points_of
from ...rules import Stream, canonical_name
from ...support.devices import moved
from ...support.errors import MeshquadError, NotFinite
from ...support.ranks import Ranks
from ...support.threads import one_blas_thread
from ..network.family import FamilyNetwork, ranks_of
from ..trial import TrialFunction
from ..trial.family import LastLayer
from .nodes import affordable_rule, nodes_in_domain, nodes_on_facets, sobol_members


@dataclass(frozen=True)
class FamilyOptions:
    members_per_term: float = 2.5
    """In a step, for each polynomial ψ in use."""
    first_terms: int = 12
    """The ψ in use at first. They double, as far as the network has them."""
    first_nodes: int = 3000
    """In a draw, or up to `leeway` times as many if a rule of higher degree then reaches every cell."""
    leeway: float = 2.0
    more_nodes: float = 2.5
    """The factor on the nodes, each time that the steps are noise."""
    most_unfitted: float = 0.18
    """Take more ψ if the fit leaves over this share of the changes' squares."""
    noise_cosine: float = -0.25
    """A step is noise if its angle with the last has a lower cosine than this."""
    least_gain: float = 0.85
    """So are two steps that are longer than this share of the two before."""
    goal: float = 2e-4
    """Without a `tol`, stop at a step this short, relative to u."""
    work: dict[int, float] = field(default_factory=lambda: {1: 3e7, 2: 1.5e8, 3: 3e8})
    """By dimension and at an effort of 1, the products of members and nodes that are allowed in all."""
    averaged_steps: int = 3
    """The last so many steps are averaged, or up to three times as many if work is left."""
    ridge: float = 1e-4
    """On the diagonal of A, relative to it, if there are as many nodes as functions bⱼ, which are nearly dependent."""
    ridge_power: float = 2.5
    """It falls as this power of the nodes, which then resolve finer combinations of them."""
    most_halvings: int = 12
    """Of a step that raises a nonlinear energy."""
    values_at_once: int = 200_000
    """The members are taken in groups that have about so many nodes together."""


OPTIONS = FamilyOptions()


@dataclass
class _Schedule:
    """How far the training has come."""

    terms: int
    refinements: int = 0  # of the nodes
    taken: int = 0
    averaged: int = 0
    work: float = 0.0
    lengths: list[float] = field(default_factory=list)  # of the steps with these ψ and nodes, relative to u


class _Metric(NamedTuple):
    matrix: Tensor  # A
    factor: Tensor  # Cholesky's, with a ridge

    def products(self, one: Tensor, other: Tensor) -> Tensor:
        """Multiply two changes (G, n) of each member's weights, in the energy."""
        return ((one @ self.matrix) * other).sum(1)


class _Nodes(NamedTuple):
    """One draw of one term, ready for any member."""

    term: Term
    draw: Draw
    located: LocatedPoints
    layer: LastLayer
    weights: Tensor


class _Evaluated(NamedTuple):
    """One member on one of those."""

    term: Term
    data: Coefficients
    u: Tensor


class FamilyStepper:
    """Takes the steps, and says when to stop: at a step of a fifth of `tol`, after so many `steps`, or out of work."""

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
        self._stream, self._ranks, self._steps = stream, ranks, steps
        self._goal = tol / 5 if tol else OPTIONS.goal
        self._allowed = effort * OPTIONS.work[function.formulation.mesh.dim]
        self._rule, self._points = None if rule is None else canonical_name(rule), points
        self._schedule = _Schedule(self._terms_up_to(max(OPTIONS.first_terms, 1 + self._network.exponents.shape[1])))
        self._last = torch.zeros_like(self._network.series.data).flatten(0, 1)
        self.follow(function)

    def _terms_up_to(self, count: int) -> int:
        """Round a number of ψ up, so that those of equal rank stay together."""
        ranks = ranks_of(self._network.exponents.cpu().numpy())
        return int((ranks <= ranks[:count][-1]).sum())

    def follow(self, function: TrialFunction) -> None:
        """Go on with the same network, on a mesh or with data that have changed."""
        self.function = function
        self._use(self._nodes_after(self._schedule.refinements))

    def _nodes_after(self, refinements: int) -> QuadratureCore:
        function, rule = self.function, self._rule
        points = self._points or round(OPTIONS.first_nodes * OPTIONS.more_nodes**refinements)
        # A rule of high degree has large weights, and is the noisier one on few nodes or across kinks within cells.
        if rule is None and function.formulation.mesh.dim > 1 and (not refinements or function.depth < 1):
            rule = "P2"
        elif rule is None or self._points is None:
            rule, points = affordable_rule(function, points, rule, 1 if self._points else OPTIONS.leeway)
        return nodes_in_domain(function, rule, points)

    def _use(self, domain: QuadratureCore) -> None:
        formulation = self.function.formulation.for_network
        self.rule, self.n_points = domain.rule, domain.n_points
        self._terms: list[tuple[QuadratureCore, Term]] = [(domain, formulation.terms.domain)]
        boundary = nodes_on_facets(self.function, formulation.domain.boundary, formulation.terms.loaded, domain)
        if boundary is not None and formulation.terms.boundary is not None:
            self._terms.append((boundary, formulation.terms.boundary))
        self._metric: _Metric | None = None

    @one_blas_thread()
    @torch.no_grad()
    def step(self) -> float:
        """Take one step, and return the members' mean energy before it."""
        formulation, schedule = self.function.formulation, self._schedule
        assert formulation.parameters is not None
        series = self._network.series.data.flatten(0, 1)
        stream = self._stream.child(schedule.taken + 1)
        if self._metric is None or not formulation.terms.quadratic:
            self._metric = self._middle_metric(self._stream.child(0))
        count = math.ceil(OPTIONS.members_per_term * schedule.terms)
        scaled = sobol_members(len(formulation.parameters), count, stream)
        psi = self._network.polynomials(scaled.to(series))

        drawn = self._draw(stream)
        found = series.new_zeros(len(psi), len(series) + 3)
        own = torch.arange(self._ranks.rank, len(psi), self._ranks.size)
        for group in own.split(max(OPTIONS.values_at_once // self.n_points, 8)):
            members = [formulation.parameters.unscaled(each) for each in scaled[group]]
            found[group] = self._changes(members, psi[group] @ series.T, psi[group] @ self._last.T, drawn)
        found = self._ranks.total(found)
        if not found.isfinite().all():
            raise NotFinite(f"The energy's derivatives are not finite at step {schedule.taken + 1}. Check the data.")

        changes, (energies, squares, sizes) = found[:, :-3], found[:, -3:].T
        sizes = sizes + squares
        sizes = sizes.clamp(min=1e-6 * float(sizes.mean()) or 1.0)  # a member that is zero must not decide the fit
        products = self._metric.products
        stiffness = (squares + 1e-200) / (products(changes, changes).abs() + 1e-200)  # over the middle member's
        weights = (stiffness / sizes).sqrt()[:, None]
        changes, psi = weights / weights.mean() * changes, weights / weights.mean() * psi
        step, used = torch.zeros_like(series), psi[:, : schedule.terms]
        step[:, : schedule.terms] = torch.linalg.solve(used.T @ used, used.T @ changes).T

        fitted, last = psi @ step.T, psi @ self._last.T
        unfitted = products(changes - fitted, changes - fitted).sum() / products(changes, changes).sum()
        cosine = products(fitted, last).sum() / (products(fitted, fitted).sum() * products(last, last).sum()).sqrt()
        schedule.taken += 1
        schedule.work += self._cost(schedule.terms, self.n_points)
        lengths = schedule.lengths = [*schedule.lengths, float((squares / sizes).mean().sqrt())]
        # The first step after a change rightly undoes the noise of the one before.
        is_noise = len(lengths) > 1 and bool(cosine < OPTIONS.noise_cosine)
        is_noise |= len(lengths) > 4 and sum(lengths[-2:]) > OPTIONS.least_gain * sum(lengths[-4:-2])
        self._plan(bool(unfitted > OPTIONS.most_unfitted), is_noise)
        self._last = step
        series += step / (1 + min(schedule.averaged, OPTIONS.averaged_steps + 1))
        return float(energies.mean())

    def _cost(self, terms: int, nodes: float) -> float:
        """Give the work of a step. A member costs some nodes besides its own, and a draw costs some members."""
        formulation = self.function.formulation
        per_node = formulation.components * (1 + self._network.series.shape[1] / 300)
        per_node += 6 * (not formulation.terms.quadratic) + 3 * bool(formulation.statement.readings["fixed"])
        per_node += 1.5 * (formulation.domain.morph is not None)
        return (OPTIONS.members_per_term * terms + 40) * (nodes + 2000) * per_node

    def _plan(self, needs_terms: bool, is_noise: bool) -> None:
        """Take more ψ or more nodes if they are needed and the work allows it, or else average the last steps."""
        schedule, last_steps = self._schedule, OPTIONS.averaged_steps
        if self._steps is None:
            left = self._allowed - schedule.work
            is_late = left < last_steps * self._cost(schedule.terms, self.n_points)
        else:
            left = self._allowed if self._steps - schedule.taken > 1 else 0
            is_late = schedule.taken > max(self._steps - last_steps, self._steps * 3 // 4)
        terms, refinements, domain = schedule.terms, schedule.refinements, self._terms[0][0]
        if needs_terms:
            terms = self._terms_up_to(2 * terms)
        while is_noise and terms == schedule.terms and not self._points and domain.n_points < 1.5 * self.n_points:
            refinements += 1
            domain = self._nodes_after(refinements)
        grows = (terms, refinements) != (schedule.terms, schedule.refinements)
        if grows and not schedule.averaged and left > (last_steps + 1) * self._cost(terms, domain.n_points):
            if refinements > schedule.refinements:
                self._use(domain)
            schedule.terms, schedule.refinements, schedule.lengths = terms, refinements, []
        elif schedule.averaged or is_late or (is_noise and self._steps is None):
            schedule.averaged += 1

    def _draw(self, stream: Stream) -> list[_Nodes]:
        function, found = self.function, []
        for number, (quadrature, term) in enumerate(self._terms):
            draw = quadrature.draw(None, stream, normals=number > 0)
            located = points_of(draw)
            if number:
                located = in_parent(function.formulation.mesh, quadrature.mesh, located)
            found.append(
                _Nodes(term, draw, located, LastLayer(function, located), moved(draw.weights, function.device))
            )
        return found

    def _evaluated(self, nodes: _Nodes, member: Member, change: Tensor) -> _Evaluated:
        """Give the term, its data and u for a member whose weights add this `change` to u."""
        function, at_rest = self.function, nodes.layer.at_rest
        term = function.formulation.domain.moved_term(nodes.term.at(member), nodes.located, member)
        if function.formulation.statement.readings["fixed"]:  # the Dirichlet data may be the member's own
            at_rest = nodes.layer.at_rest_for(function.at(member))
        data = {key: values.to(function.device) for key, values in coefficients_on(term, nodes.draw).items()}
        return _Evaluated(term, data, at_rest + change)

    def _middle_metric(self, stream: Stream) -> _Metric:
        network = self._network
        middle = network.polynomials(network.series.new_zeros(network.exponents.shape[1]))
        weights = (network.series @ middle).view(1, -1)
        matrix = weights.new_zeros(weights.numel(), weights.numel())
        draws = math.ceil(3 * OPTIONS.first_nodes / self.n_points)
        for nodes in (each for _ in range(min(draws, 3)) for each in self._draw(stream)):
            term, data, u = self._evaluated(nodes, self.function.formulation.values, nodes.layer.changes(weights)[0])
            for root in term.root(data, u) * (nodes.weights.abs() / draws).sqrt():
                nodes.layer.add_squares(root, matrix)
        diagonal = matrix.diagonal()
        share = max(OPTIONS.ridge * (network.series.shape[1] / self.n_points) ** OPTIONS.ridge_power, 1e-10)
        ridge = share * (diagonal + diagonal.median()) + torch.finfo(matrix.dtype).tiny
        return _Metric(matrix, torch.linalg.cholesky_ex(matrix + ridge.diag())[0])

    def _changes(self, members: list[Member], weights: Tensor, last: Tensor, drawn: list[_Nodes]) -> Tensor:
        """Give each member's change in its `weights` (G, n), its energy, and the squares of the change and of u."""
        assert self._metric is not None
        energies, gradients = weights.new_zeros(len(members)), torch.zeros_like(weights)
        evaluated: list[list[_Evaluated]] = [[] for _ in members]
        changes = [nodes.layer.changes(weights) for nodes in drawn]
        slopes: list[list[Tensor]] = [[] for _ in drawn]
        for number, member in enumerate(members):
            for nodes, change, own in zip(drawn, changes, slopes, strict=True):
                term, data, u = each = self._evaluated(nodes, member, change[number])
                evaluated[number].append(each)
                energies[number] += term.density(data, u) @ nodes.weights
                own.append(term.derivative(data, u) * nodes.weights)
        for nodes, own in zip(drawn, slopes, strict=True):
            gradients += nodes.layer.gradients(torch.stack(own, 2))
        directions = torch.stack([torch.cholesky_solve(gradients.T, self._metric.factor).T, last], 1)  # (G, 2, n)

        products = weights.new_zeros(len(members), 3, 3)  # in the energy, of the two directions and u about its mean
        moves = [nodes.layer.changes(directions.flatten(0, 1)).unflatten(0, (-1, 2)) for nodes in drawn]
        for number in range(len(members)):
            for nodes, move, (term, data, u) in zip(drawn, moves, evaluated[number], strict=True):
                jets = torch.cat([move[number], u[None]])
                jets[2, :, 0] -= jets[2, :, 0].mean(1, keepdim=True)
                strains = _strains(term.root(data, u), jets)
                products[number] += (strains * nodes.weights).flatten(1) @ strains.flatten(1).T
        norms = products.diagonal(0, 1, 2)[:, :2].abs().sqrt().clamp(min=1e-150)
        plane = products[:, :2, :2] / norms[:, None] / norms[..., None] + 1e-6 * torch.eye(2).to(norms)
        amounts = -torch.linalg.solve(plane, (directions @ gradients[..., None])[..., 0] / norms) / norms
        if not self.function.formulation.terms.quadratic:
            for number in range(len(members)):
                parts = list(zip(drawn, evaluated[number], (move[number] for move in moves), strict=True))
                amounts[number] = _shortened(amounts[number], energies[number], parts)
        squares = (amounts[:, None] @ products[:, :2, :2] @ amounts[..., None]).abs()[:, 0, 0]
        return torch.column_stack([(amounts[:, None] @ directions)[:, 0], energies, squares, products[:, 2, 2].abs()])

    def progress(self) -> tuple[float, str | None]:
        schedule = self._schedule
        if schedule.lengths and schedule.lengths[-1] <= self._goal:
            return 1, MET
        if self._steps is not None:
            return schedule.taken / self._steps, ALL_STEPS if schedule.taken >= self._steps else None
        share = min(schedule.work / self._allowed, 1)
        return share, SPENT if schedule.averaged >= OPTIONS.averaged_steps * (1 if share == 1 else 3) else None

    def estimates(self) -> dict[int, float]:
        return {}

    def state_dict(self) -> dict[str, Any]:
        return asdict(self._schedule) | {"last": self._last.cpu().numpy().copy()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._schedule = _Schedule(**{key: state[key] for key in asdict(self._schedule)})
        self.follow(self.function)
        self._last = torch.tensor(np.array(state["last"])).to(self._last)

    state, restore = state_dict, load_state_dict

    def finish(self, hurry: bool) -> None:
        """The last step is the best."""


def _strains(root: Tensor, jets: Tensor) -> Tensor:
    """Apply a term's root (R, m, 1 + D, N or 1) to K jets (K, m, 1 + D, N), which gives (K, R, N)."""
    root, jets = root.flatten(1, 2), jets.flatten(1, 2)
    if root.shape[-1] == 1:
        return root[..., 0] @ jets
    strains = root[:, 0] * jets[:, :1]
    for channel in range(1, jets.shape[1]):
        strains.addcmul_(root[:, channel], jets[:, channel, None])
    return strains


def _shortened(amounts: Tensor, energy: Tensor, parts: list[tuple[_Nodes, _Evaluated, Tensor]]) -> Tensor:
    """Halve one member's step until it lowers the energy on this draw."""
    for _ in range(OPTIONS.most_halvings):
        moved_energy = sum(
            term.density(data, u + torch.tensordot(amounts, move, 1)) @ nodes.weights
            for nodes, (term, data, u), move in parts
        )
        if moved_energy <= energy:
            return amounts
        amounts = amounts / 2
    return 0 * amounts
