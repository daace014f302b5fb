"""Solving with the stiffness, by conjugate gradients.

The preconditioner is a solve on a coarse space plus a step of Jacobi's method. On a small space it is the exact solve.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from ..support.threads import in_threads
from .coarse import MOST_DIRECT, Coarse, NotPositive, coarse_solver, coarse_space, factoring_cost, factoring_memory
from .effort import COSTS
from .state import NODAL, REMAINDER, TRIAL, nodal_values, state_of
from .stiffness import Stiffness
from .vectors import add_scaled, dot, over_slices

MOST_ITERATIONS = 2000
PATIENCE = 60  # iterations before anything else is tried, even with no effort left
ROUNDING = 1e-14  # a relative error that no iteration can go below
CURVATURE_RTOL = 1e-4  # to which a search for negative curvature solves, before it concludes that there is none
FACTORS_SHARE = 0.8  # of the memory, which the factors may take if the iterations are too slow

# The error that is left is extrapolated from the gains of the last two windows of iterations.
LEAST_WINDOW = 3  # iterations
WINDOWS_IN_RUN = 5  # in a long run, a window is the iterations so far over this
SLOWEST_FALL = 0.9  # the ratio of the windows' gains is taken as no more, so that their series has a sum
LEAST_LEFT = 0.5  # of the last window's gain is taken to be left, however fast the gains fall


class LinearSolver:
    """Solves for a state's free nodal values.

    Parameters
    ----------
    stiffness : Stiffness
    coarse : Coarse, optional
        That of a solver on the same subdivision, to use again unless this one can be factored itself.

    Attributes
    ----------
    shortfall : float
        The square of the error that the last solve left, if it had to give up.
    """

    def __init__(self, stiffness: Stiffness, coarse: Coarse | None = None) -> None:
        space, energy = stiffness.space, stiffness.energy
        self.stiffness = stiffness
        self.shortfall = 0.0
        self._effort = energy.effort
        self._held = np.flatnonzero(~energy.free)
        self._even_source = energy.integrals * energy.free if space.formulation.floating else None

        if space.fixed.size <= MOST_DIRECT[space.formulation.mesh.dim]:
            coarse = coarse_solver(stiffness, space)
        elif coarse is None:
            coarse = coarse_solver(stiffness, coarse_space(space))
        self.coarse = coarse
        if coarse.space is not space:
            # The prolongation is cut into rows for the threads: each piece is some nodes, and their matrix.
            self._prolongation = over_slices(lambda nodes: (nodes, space.embedding(coarse.space, nodes)), len(space))
            diagonal = stiffness.diagonal()
            self._jacobi = np.divide(1, diagonal, out=np.zeros_like(diagonal), where=energy.free & (diagonal > 0))

    @property
    def is_exact(self) -> bool:
        """Whether the preconditioner is the stiffness's own factors."""
        return self.coarse.space is self.stiffness.space and self.coarse.factored

    def solve(self, load: np.ndarray, atol: float, rtol: float = 0.0) -> np.ndarray:
        """Solve until the error in the energy norm is about `atol`, or `rtol` of the solution's.

        Each step lowers the squared error by a known gain. What is left is judged by the latest gains, after Hestenes
        and Stiefel.

        Raises
        ------
        NotPositive
            If a stiffness that was not made convex shows a direction of negative curvature.
        """
        residual = self._balance(load.copy())
        solution = np.zeros_like(residual)
        direction = self._precondition(residual)
        square = dot(residual, direction)  # of the residual, in the preconditioner's norm
        gains = []
        spent_before = self._effort.spent
        self.shortfall = 0.0
        while square > 0:
            product = self._balance(self.stiffness @ direction)
            curvature = dot(direction, product)
            if not curvature > 0:
                if not self.stiffness.convex:
                    raise NotPositive
                break
            length = square / curvature
            add_scaled(solution, length, direction)
            add_scaled(residual, -length, product)
            gains.append(square**2 / curvature)

            preconditioned = self._precondition(residual)
            last_square = square
            square = dot(residual, preconditioned)
            left = square if self.is_exact else _squared_error_left(gains, square)
            if left <= max(atol**2, (rtol**2 + ROUNDING**2) * sum(gains)):
                break
            if len(gains) >= PATIENCE:
                if not self.is_exact and self._effort.spent - spent_before > self._cost_of_exact():
                    # Thin cells and nearly incompressible solids defeat the diagonal.
                    self.coarse = coarse_solver(self.stiffness, self.stiffness.space, always_factor=True)
                    return solution + self.solve(residual, max(atol, rtol * sum(gains) ** 0.5), rtol)
                if self._effort.overspent or self.is_exact or len(gains) >= MOST_ITERATIONS:
                    self.shortfall = left
                    break
            add_scaled(preconditioned, square / last_square, direction)
            direction = preconditioned
        return solution

    def negative_curvature(self, hessian: Stiffness) -> np.ndarray | None:
        """Find a direction in which a second derivative on the same space is negative, if there is one.

        Conjugate gradients on a random load must meet one before they converge, as in Steihaug's method.
        """
        residual = self._balance(np.random.default_rng(0).standard_normal(len(hessian.energy.free)))
        direction = self._precondition(residual)
        first_square = square = dot(residual, direction)
        for count in range(MOST_ITERATIONS):
            if not square > CURVATURE_RTOL**2 * first_square or (count >= PATIENCE and self._effort.overspent):
                break
            product = self._balance(hessian @ direction)
            curvature = dot(direction, product)
            if not curvature > 0:
                return direction
            add_scaled(residual, -square / curvature, product)
            preconditioned = self._precondition(residual)
            last_square, square = square, dot(residual, preconditioned)
            direction = preconditioned + square / last_square * direction
        return None

    def coarse_correction(self, load: np.ndarray) -> np.ndarray:
        """Solve on the coarse space alone."""
        return self._precondition(self._balance(load.copy()), smooth=False)

    def _precondition(self, residual: np.ndarray, smooth: bool = True) -> np.ndarray:
        """Solve on the coarse space. If that is not the whole one, `smooth` adds a step of Jacobi's method."""
        self._effort.spend(self.coarse.cost + COSTS.iteration * len(residual))
        space = self.stiffness.space
        correction = np.zeros(len(residual))
        if self.coarse.space is space:
            correction[NODAL] = self.coarse.solve(residual[NODAL])
            return self._tangential(correction)
        loads = nodal_values(space, residual)
        values = nodal_values(space, correction)
        jacobi = nodal_values(space, self._jacobi)

        def restrict(piece: tuple[slice, csr_array]) -> np.ndarray:
            nodes, matrix = piece
            return matrix.T @ loads[nodes]

        coarse_load = np.sum(in_threads(restrict, self._prolongation), 0)
        coarse_values = self.coarse.solve(coarse_load.ravel()).reshape(self.coarse.space.shape)

        def prolong(piece: tuple[slice, csr_array]) -> None:
            nodes, matrix = piece
            if smooth:
                np.multiply(jacobi[nodes], loads[nodes], out=values[nodes])
            values[nodes] += matrix @ coarse_values

        in_threads(prolong, self._prolongation)
        return self._tangential(correction)

    def _tangential(self, state: np.ndarray) -> np.ndarray:
        """Project a state or a load onto the directions that the problem's slip boundary leaves free."""
        sliding = self.stiffness.space.sliding
        if sliding is None:
            return state
        return state_of(sliding.along @ state[NODAL], state[TRIAL], state[REMAINDER])

    def _cost_of_exact(self) -> float:
        """Guess the work of assembling and factoring the whole stiffness. Infinite if that might not fit the memory."""
        space = self.stiffness.space
        unknowns, dim = space.fixed.size, space.formulation.mesh.dim
        node_pairs = sum(nodes.size * nodes.shape[1] for nodes in space.nodes.values())
        entries = node_pairs * space.formulation.components**2
        if factoring_memory(unknowns, entries, dim) > FACTORS_SHARE * self._effort.memory:
            return math.inf
        return COSTS.assembly * entries + factoring_cost(unknowns, dim)

    def _balance(self, load: np.ndarray) -> np.ndarray:
        """Cut a load, in place, to the free values. On a floating body, take off the even source that is left over."""
        load[self._held] = 0
        load = self._tangential(load)
        if self._even_source is not None:
            load -= load.sum() / self._even_source.sum() * self._even_source
        return load


def _squared_error_left(gains: list[float], residual_square: float) -> float:
    """Sum the gains that are still to come, if they go on falling as they have. Infinite if it is too soon to tell."""
    window = max(LEAST_WINDOW, len(gains) // WINDOWS_IN_RUN)
    if len(gains) < 2 * window:
        return math.inf if residual_square > ROUNDING**2 * sum(gains) else 0.0
    last = sum(gains[-window:])
    before = sum(gains[-2 * window : -window])
    ratio = min(last / before, SLOWEST_FALL)
    return last * max(ratio / (1 - ratio), LEAST_LEFT)
