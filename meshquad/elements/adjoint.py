"""How a solution changes with the parameters of its data, by the implicit function theorem.

The energy's gradient r(u, θ) is zero at the solution, so u changes by -K⁻¹ δr, where K is the stiffness. That change is
built as a tensor of zeros with a graph to θ. A backward pass through it is one adjoint solve.

The elements must resolve these derivatives too. Those that suit u may not: where k is constant and u is linear, any
elements will do, but not for a bump in k. So the derivatives get what u gets: a search of their data for small
features, and a check at the next degree.
"""

import logging
import math
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..integration.gradients import OPTIONS as GRADIENTS
from ..integration.gradients import Thresholds, has_moving_jump
from ..mesh import Mesh
from ..mesh.faces import facets_on
from ..mesh.groups import Key
from ..problems import Coefficients, Formulation, Term
from ..problems.data import learning
from ..quadrature import Draw, Quadrature
from ..rules import Seed
from ..support.derivatives import first_order, linear
from ..support.errors import MeshquadError
from ..support.threads import one_blas_thread
from .approximation import Approximation, Function, Remainder
from .effort import COSTS, Effort
from .energy import DiscreteEnergy, EnergyBatch
from .fluxes import balanced_fluxes
from .linear_solver import LinearSolver, NotPositive
from .quadrature_error import DataTotals
from .space import NODAL, Space, nodal_values, state_of
from .stiffness import Stiffness
from .strategy import OPTIONS as STRATEGY
from .strategy import Discretisation, Goal, LevelSize, Strategy
from .subdivision import Marks, bisect

_ONCE = "differentiable=True gives first derivatives in the data's parameters, and not second derivatives."
_NO_MINIMUM = "The energy has no strict minimum at the solution, so the solution has no derivative in the data."

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class AdjointOptions:
    """How the elements are adapted to the derivatives of u."""

    max_directions: int = 6
    """So many tensors of parameters get a direction each, so that their units do not matter. More share them."""
    decay: float = 0.3
    """A derivative's error, as a share of what it holds of the highest degree."""
    algebraic_share: float = 1e-3
    """The linear solves may leave this share of the goal."""
    min_load_share: float = 0.1
    """Measure a derivative's error against at least this share of its load, since the derivative may cancel."""
    bulk: float = 0.8
    """Dörfler's parameter: bisect the elements that hold this share of the squared error."""
    max_marked_share: float = 0.25
    """Raise the degree instead, if they are more than this share of all elements."""
    corner_layers: int = 4
    """The halvings towards a vertex whose elements alone hold that bulk."""
    max_levels: int = 20
    """The most levels of refinement."""
    max_graph_points: int = 200_000
    """With more points, the backward pass evaluates the data again, to save memory."""


OPTIONS = AdjointOptions()


Direction = list[tuple[Tensor, Tensor]]  # the parameters that it moves, each with its motion


class Learnable(NamedTuple):
    """The problem with the user's own parameters, of which the solver had copies."""

    formulation: Formulation
    lifting: Function  # meets its Dirichlet data


class Adjoint:
    """The energy's second derivative at a solution, on the elements of its `approximation`.

    Parameters
    ----------
    approximation : Approximation
    learnable : Learnable
    effort : Effort
    rtol : float
        Of each linear solve, in the energy norm.
    """

    def __init__(self, approximation: Approximation, learnable: Learnable, effort: Effort, rtol: float) -> None:
        self.approximation = approximation
        self.space = approximation.space
        self.learnable = learnable
        self._rtol = rtol
        self.energy = DiscreteEnergy(self.space, effort)
        share = approximation.share
        if share != 1:
            self.energy.sample_remainder(approximation.remainder)
        if share:
            self.energy.sample_trial(approximation.trial)
        self.state = state_of(approximation.values, share, 1 - share)
        self.stiffness = Stiffness(self.energy, self.state, convex=self.space.formulation.terms.quadratic)

    @cached_property
    def _solver(self) -> LinearSolver:
        return LinearSolver(self.stiffness)

    @one_blas_thread()
    def solve(self, load: np.ndarray) -> np.ndarray:
        """Apply K⁻¹ on the free values. On a floating body the result has mean zero, which keeps the map symmetric."""
        if not load.any():
            return np.zeros_like(load)
        if not np.isfinite(load).all():
            return np.full_like(load, np.nan)
        try:
            solution = self._solver.solve(load, 0, self._rtol)
        except NotPositive:
            raise MeshquadError(_NO_MINIMUM) from None
        if self.space.formulation.constraints.floating:
            solution[NODAL] -= self.energy.mean(solution)
        return solution

    def term_of(self, part: EnergyBatch) -> Term:
        """Give a part's term with the user's own parameters."""
        formulation = self.learnable.formulation
        term = formulation.terms.boundary if part.batch.on_boundary else formulation.terms.domain
        assert term is not None
        return term

    @learning()
    def energy_and_forms(self, part: EnergyBatch) -> tuple[Tensor, Tensor]:
        """Give a part's energy, and its derivative (m, 1 + D, N) in the jets, with graphs to the parameters."""
        term = self.term_of(part)
        jets = part.jets(self.state).requires_grad_()
        energy = term.density(part.batch.coefficients(term), jets) @ torch.from_numpy(part.batch.weights.ravel())
        return energy, torch.autograd.grad(energy, jets, create_graph=True)[0].nan_to_num(0)

    def to_points(self, part: EnergyBatch, state: np.ndarray) -> np.ndarray:
        """Give the jets (m, 1 + D, N) of a state at a part's points."""
        return part.jets(state).numpy()

    def from_points(self, part: EnergyBatch, forms: np.ndarray) -> np.ndarray:
        """Transpose `to_points`: turn forms (m, 1 + D, N) on a part's jets into one on a state."""
        total = np.zeros(len(self.state))
        part.add_forms(part.batch.pulled_back(forms.reshape(*forms.shape[:2], *part.batch.weights.shape)), total)
        return total

    @learning()
    def fixed_values(self) -> Tensor:
        """Give the state that holds the Dirichlet data at the fixed nodes, with a graph to the parameters."""
        space = self.space
        nodes = np.flatnonzero(space.fixed.any(1))
        values = torch.zeros(space.shape, dtype=torch.float64)
        given = self.learnable.lifting(space.node_points(nodes))[:, 0].T
        values[nodes] = given * torch.from_numpy(space.fixed[nodes])
        flat = values.flatten()
        if space.sliding is not None:
            flat = linear(space.sliding.slip_map.dot, space.sliding.slip_map.T.dot, flat)
        return torch.cat([flat, values.new_zeros(2)])  # T and R take no part


class Variation:
    """The changes in a solution and its results: zeros, each with a graph to the parameters.

    Attributes
    ----------
    values : Tensor (N, m)
        At the nodes of the adjoint's space.
    energy : Tensor
    spent : bool
        Whether a backward pass may have freed the graph.
    """

    def __init__(self, adjoint: Adjoint) -> None:
        self._adjoint = adjoint
        self.spent = False
        energy, gradient = self._totals()
        fixed = _change(adjoint.fixed_values())
        self._gradient = _change(gradient)
        residual = self._gradient + self._times_stiffness(fixed)
        state = fixed - linear(adjoint.solve, adjoint.solve, residual)  # K⁻¹ is its own transpose
        self._state = self._guarded(state)
        self.values = self._state[NODAL].view(adjoint.space.shape)
        self.energy = self._guarded(_change(energy) + gradient.detach() @ fixed)

    def _totals(self) -> tuple[Tensor, Tensor]:
        """Sum the energy and its gradient in the state over the parts, with graphs to the parameters."""
        adjoint = self._adjoint
        evaluate: Callable[[EnergyBatch], tuple[Tensor, Tensor]] = adjoint.energy_and_forms
        if adjoint.energy.n_points > OPTIONS.max_graph_points:
            evaluate = partial(checkpoint, evaluate, use_reentrant=False)
        energy = torch.zeros((), dtype=torch.float64)
        gradient = torch.zeros(len(adjoint.state), dtype=torch.float64)
        for part in adjoint.energy.parts:
            own, forms = evaluate(part)
            energy = energy + own
            gradient = gradient + linear(partial(adjoint.from_points, part), partial(adjoint.to_points, part), forms)
        return energy, gradient

    @cached_property
    def fluxes(self) -> dict[Key, Tensor]:
        """The change in the flux (m,) through each named boundary."""
        adjoint = self._adjoint

        def derivative(term: Term, data: Coefficients, part: EnergyBatch) -> Tensor:
            """Differentiate a density in the jets, with a graph through both its data and the change in u."""
            jets = part.jets(adjoint.state).requires_grad_()
            jets = jets + linear(partial(adjoint.to_points, part), partial(adjoint.from_points, part), self._state)
            return torch.autograd.grad(term.density(data, jets).sum(), jets, create_graph=True)[0].nan_to_num(0)

        @learning()
        def load(part: EnergyBatch) -> Tensor:
            term = adjoint.term_of(part)
            return derivative(term, part.batch.coefficients(term), part)[:, 0]

        @learning()
        def flux(part: EnergyBatch, x: Tensor, cells: np.ndarray) -> Tensor:
            term = adjoint.learnable.formulation.terms.domain
            return derivative(term, term.coefficients(x, cells), part)[:, 1:]

        gradient = self._gradient + self._times_stiffness(self._state)
        fluxes = balanced_fluxes(adjoint.energy, adjoint.approximation, gradient, load, flux)[0]
        return {key: self._guarded(_change(values)) for key, values in fluxes.items()}

    def _times_stiffness(self, state: Tensor) -> Tensor:
        product = self._adjoint.stiffness.__matmul__
        return linear(product, product, state)

    def _guarded(self, values: Tensor) -> Tensor:
        """Make an output refuse second derivatives, and mark this variation as spent in a backward pass."""
        values = first_order(values, _ONCE)
        if values.requires_grad:
            values.register_hook(partial(_spend, weakref.ref(self)))
        return values


def _spend(variation: "weakref.ref[Variation]", _: Tensor) -> None:
    """Mark a variation as spent. It is held weakly, since the garbage collector cannot see a cycle through a graph."""
    alive = variation()
    if alive is not None:
        alive.spent = True


def _change(values: Tensor) -> Tensor:
    """Give zeros that have the graph of some values."""
    return values - values.detach()


class Resolved(NamedTuple):
    adjoint: Adjoint
    error: float  # of the derivatives, relative, in the energy norm; NaN if it cannot be told


class _Derivative(NamedTuple):
    """That of u along one direction."""

    state: np.ndarray
    square: float  # of the norm to which its error is relative


class _DerivativeTotals(DataTotals):
    """The totals of the data's derivative along a direction."""

    search_share = 0.1  # each point takes two backward passes

    def __init__(self, formulation: Formulation, direction: Direction, effort: Effort, seed: Seed) -> None:
        self._direction = direction
        super().__init__(formulation, effort, seed)

    @learning()
    @torch.enable_grad()
    def _energies(self, term: Term, x: Tensor, cells: np.ndarray, normals: Tensor | None) -> Tensor:
        self._effort.spend(COSTS.user_density * len(self._simple_jets) * len(x))
        data = term.coefficients(x, cells, normals)
        densities = [term.density(data, jets[..., None].expand(-1, -1, len(x))) for jets in self._simple_jets]
        (change,) = _along(torch.stack(densities[1:]) - densities[0], [self._direction])
        return torch.from_numpy(change).nan_to_num(0, 0, 0).T


def resolve(
    approximation: Approximation,
    lifting: Function,
    learnable: Learnable,
    goal: float,
    effort: Effort,
    seed: np.random.SeedSequence,
) -> Resolved:
    """Refine the elements until the derivatives of u along a few random directions meet the `goal`.

    `lifting` meets the Dirichlet data of the approximation's own problem.
    """
    directions = _directions(learnable.formulation.data_state().parameters, np.random.default_rng(seed))
    try:
        return _refined(approximation, lifting, learnable, directions, goal, effort, seed)
    except RuntimeError as refusal:  # some operation in the data has no second derivative
        log.info("The derivatives' error cannot be told: %s", refusal)
        return Resolved(Adjoint(approximation, learnable, effort, OPTIONS.algebraic_share * goal), math.nan)


def _refined(
    approximation: Approximation,
    lifting: Function,
    learnable: Learnable,
    directions: list[Direction],
    goal: float,
    effort: Effort,
    seed: Seed,
) -> Resolved:
    """Solve for the derivatives on level after level."""
    formulation = approximation.space.formulation
    strategies = [
        Strategy(formulation, Goal(goal), effort, _DerivativeTotals(learnable.formulation, each, effort, seed))
        for each in directions
    ]
    elements = Discretisation(approximation.space.subdivision, approximation.space.degree)
    level = 0
    while True:
        level += 1
        unresolved = 0.0
        for strategy in strategies:
            elements = strategy.with_data_resolved(elements, goal)
            unresolved = max(unresolved, elements.unresolved)
        if level > 1 or elements.origins is not None:
            approximation = _interpolated(approximation, lifting, elements)
        space = approximation.space

        spent_before = effort.spent
        adjoint = Adjoint(approximation, learnable, effort, OPTIONS.algebraic_share * goal)
        derivatives = _derivatives(adjoint, directions)
        squares = OPTIONS.decay**2 * np.max(
            [adjoint.stiffness.surplus_squares(each) / size for each, size in derivatives], 0
        )
        work = effort.spent - spent_before
        # What the highest degree holds is nothing if the load is odd across each element, or if the rule mistakes it.
        richer = Discretisation(space.subdivision, space.degree + 1)
        if squares.sum() <= goal**2 and _fits(space, richer, work, effort):
            rich_adjoint = Adjoint(
                _interpolated(approximation, lifting, richer), learnable, effort, OPTIONS.algebraic_share * goal
            )
            squares = np.maximum(squares, _change_squares(space, derivatives, rich_adjoint, directions))
            del rich_adjoint

        error = math.sqrt(squares.sum())
        log.info("%d elements of degree %d: the derivatives' error is %.3g", len(squares), space.degree, error)
        finer = None if error <= goal or level == OPTIONS.max_levels else _next_elements(space, squares)
        if finer is None or not _fits(space, finer, work, effort):
            return Resolved(adjoint, math.hypot(error, unresolved))
        del adjoint  # the next one needs the memory
        elements = finer


def _directions(parameters: list[Tensor], random: np.random.Generator) -> list[Direction]:
    """Draw a random motion for each tensor of parameters, and deal those out among the directions."""
    pairs = [(each, torch.as_tensor(random.standard_normal(each.shape)).to(each)) for each in parameters]
    return [pairs[first :: OPTIONS.max_directions] for first in range(min(len(pairs), OPTIONS.max_directions))]


@torch.enable_grad()
def _derivatives(adjoint: Adjoint, directions: list[Direction]) -> list[_Derivative]:
    """Solve for u's derivative along each of the directions."""
    stiffness = adjoint.stiffness
    typical_stiffness = adjoint.space.formulation.scales.stiffness
    loads = np.zeros((len(directions), len(adjoint.state)))
    load_squares = np.zeros(len(directions))  # about the derivative's squared norm, if nothing cancelled
    for part in adjoint.energy.parts:
        weights = part.batch.weights.ravel().clip(min=1e-300)
        _, forms = adjoint.energy_and_forms(part)
        for number, change in enumerate(_along(forms, directions)):
            loads[number] += adjoint.from_points(part, change)
            load_squares[number] += (change[:, 1:] ** 2 / weights).sum() / typical_stiffness
        del forms  # and its graph, before the next part makes one

    derivatives = []
    fixed_changes = _along(adjoint.fixed_values(), directions)
    for load, load_square, fixed in zip(loads, load_squares, fixed_changes, strict=True):
        derivative = fixed - adjoint.solve(load + stiffness @ fixed)
        square = max(stiffness.norm_about_mean(derivative) ** 2, OPTIONS.min_load_share**2 * load_square)
        derivatives.append(_Derivative(derivative, square))
    return derivatives


def _change_squares(
    space: Space, derivatives: list[_Derivative], rich_adjoint: Adjoint, directions: list[Direction]
) -> np.ndarray:
    """Give, by element (E,), the greatest squared relative change in some derivatives on a richer space."""
    squares = []
    for own, rich in zip(derivatives, _derivatives(rich_adjoint, directions), strict=True):
        change = rich.state - state_of(rich_adjoint.space.interpolate(space, nodal_values(space, own.state)))
        # An error spreads far from where it is made, which is where the change has most of the new degree.
        shares = rich_adjoint.stiffness.surplus_squares(change) + 1e-300
        squares.append(shares / shares.sum() * rich_adjoint.stiffness.norm(change) ** 2 / max(own.square, rich.square))
    return np.max(squares, 0)


def _along(values: Tensor, directions: list[Direction]) -> list[np.ndarray]:
    """Differentiate values along each direction, as the transpose of a backward pass."""
    found = [np.zeros(values.shape) for _ in directions]
    if not values.requires_grad:
        return found
    cotangent = torch.zeros_like(values, requires_grad=True)
    for total, direction in zip(found, directions, strict=True):
        parameters, motions = zip(*direction, strict=True)
        pulled = torch.autograd.grad(values, parameters, cotangent, create_graph=True, allow_unused=True)
        terms = []
        for gradient, motion in zip(pulled, motions, strict=True):
            if gradient is not None and gradient.requires_grad:
                terms.append((gradient * motion).sum())
        if terms:
            total += torch.autograd.grad(terms, cotangent, retain_graph=True, materialize_grads=True)[0].numpy()
    return found


def _next_elements(space: Space, squares: np.ndarray) -> Discretisation | None:
    """Raise the degree if the error is spread out, or else split the elements with its bulk. None if neither can be."""
    subdivision, dim = space.subdivision, space.formulation.mesh.dim
    order = np.argsort(-squares)
    bulk = order[: 1 + np.searchsorted(np.cumsum(squares[order]), OPTIONS.bulk * squares.sum())]
    spread_out = len(bulk) > OPTIONS.max_marked_share * len(squares)
    if space.degree < STRATEGY.max_degree[dim - 1] and (spread_out or subdivision.collapsed):
        return Discretisation(subdivision, space.degree + 1)
    if subdivision.collapsed:
        return None
    marks = Marks.none(subdivision)
    marks.elements[bulk] = dim  # which halves their size
    around = subdivision.sum_at_vertices(squares)
    if around.max() > OPTIONS.bulk * squares.sum():
        marks.vertices[around.argmax()] = dim * OPTIONS.corner_layers
    finer, origins = bisect(subdivision, marks)
    if len(finer) == len(subdivision):
        return None
    return Discretisation(finer, space.degree, origins)


def _fits(space: Space, elements: Discretisation, work: float, effort: Effort) -> bool:
    """Say whether the next elements are affordable, if the level on `space` took this `work`."""
    now = LevelSize.of(space.formulation, space.subdivision)
    then = LevelSize.of(space.formulation, elements.subdivision)
    growth = then.unknowns(elements.degree) / now.unknowns(space.degree) * elements.degree / space.degree
    memory = then.memory(elements.degree - 1, with_trial=True)  # that guess is for a check at one more degree
    return growth * work <= effort.left and memory <= effort.memory


def _interpolated(approximation: Approximation, lifting: Function, elements: Discretisation) -> Approximation:
    """Give the same function on the next elements, but for their own error."""
    space = Space(approximation.space.formulation, elements.subdivision, elements.degree)
    remainder = Remainder(space, lifting)
    values = space.interpolate(approximation.space, approximation.values, elements.origins)
    values = np.where(space.fixed, (1 - approximation.share) * remainder.data, values)
    return replace(approximation, space=space, values=values, remainder=remainder)


@learning()
@torch.enable_grad()
def data_have_moving_jump(formulation: Formulation) -> bool:
    """Say whether any datum has a jump whose place depends on a parameter. Autograd does not see that motion."""
    with Thresholds() as thresholds:
        formulation.data_state()
    if not thresholds.met:
        return False
    places = [partial(_data_at, formulation, formulation.terms.domain, _scattered(formulation.mesh))]
    if formulation.mesh.dim > 1:
        if formulation.terms.boundary is not None and formulation.terms.loaded.any():
            draw = _scattered(formulation.domain.boundary, normals=True)
            places.append(partial(_data_at, formulation, formulation.terms.boundary, draw))
        for constraint in formulation.constraints.on_facets:
            x = _scattered(facets_on(formulation.mesh, constraint.sides)).nodes
            places += [partial(datum, x) for datum in constraint.values if datum is not None]
    return any(map(has_moving_jump, places))


def _scattered(mesh: Mesh, normals: bool = False) -> Draw:
    return Quadrature(mesh, "P0", points=max(GRADIENTS.jump_nodes, mesh.n_cells), seed=0).draw(normals=normals)


def _data_at(formulation: Formulation, term: Term, draw: Draw) -> Tensor:
    """Evaluate a term's coefficients, and its density for some u, as the columns of (N, K)."""
    count = len(draw.weights)
    data = term.coefficients(draw.nodes, draw.cells.numpy(), draw.normals)
    level, spread, _ = formulation.scales
    jets = draw.nodes.new_full(
        (formulation.components, 1 + draw.nodes.shape[1], count), spread / formulation.domain.length
    )
    jets[:, 0] = level[:, None] + spread
    rows = [each.reshape(-1, each.shape[-1]).expand(-1, count) for each in (*data.values(), term.density(data, jets))]
    return torch.cat(rows).T
