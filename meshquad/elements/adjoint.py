"""How a solution changes with the parameters of its data, by the implicit function theorem.

The energy's gradient r(u, θ) is zero at the solution, so u changes by -K⁻¹ δr, where K is the stiffness. That change
is built as a tensor of zeros with a graph to θ. A backward pass through it is one adjoint solve.
"""

import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..mesh.groups import Key
from ..problems import Coefficients, Formulation, Term
from ..problems.datum import learning
from ..support.derivatives import first_order, linear
from ..support.errors import MeshquadError
from ..support.threads import one_blas_thread
from .approximation import Approximation
from .coarse import NotPositive
from .discrete import DiscreteEnergy, EnergyBatch
from .effort import Effort
from .fluxes import balanced_fluxes
from .remainder import Function
from .solvers import LinearSolver
from .state import NODAL, state_of
from .stiffness import Stiffness

MOST_POINTS_IN_GRAPH = 200_000  # beyond which the data are evaluated again in the backward pass, to save memory
_ONCE = "differentiable=True gives first derivatives in the data's parameters, and not second derivatives."
_NO_MINIMUM = "The energy has no strict minimum at the solution, so the solution has no derivative in the data."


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
        self.stiffness = Stiffness(self.energy, self.state, convex=self.space.formulation.quadratic)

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
        if self.space.formulation.floating:
            solution[NODAL] -= self.energy.mean(solution)
        return solution

    def term_of(self, part: EnergyBatch) -> Term:
        """Give a part's term with the user's own parameters."""
        formulation = self.learnable.formulation
        term = formulation.boundary_term if part.batch.on_boundary else formulation.domain_term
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
        if adjoint.energy.n_points > MOST_POINTS_IN_GRAPH:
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
            term = adjoint.learnable.formulation.domain_term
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
