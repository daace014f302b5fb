"""Solving with the stiffness, by preconditioned conjugate gradients.

The preconditioner is a solve on a coarse space plus a step of Jacobi's method. On a small space it is the exact solve.
The coarse solve uses Cholesky's factors at the highest degree that is cheap enough, or multigrid.
"""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, csr_matrix, diags_array
from scipy.sparse.linalg import splu

from ..support.threads import in_threads
from .batches import add_scaled, dot, over_slices
from .effort import COSTS
from .space import NODAL, REMAINDER, TRIAL, Space, nodal_values, state_of
from .stiffness import Stiffness

Solve = Callable[[np.ndarray], np.ndarray]

ROUNDING = 1e-14  # a relative error that no iteration can go below

_cholmod_lock = threading.Lock()


@dataclass(frozen=True)
class LinearSolverOptions:
    """The choices of the linear solver. A tuple of three has an entry for each dimension."""

    max_direct: tuple[int, ...] = (10_000_000, 600_000, 30_000)
    """The most unknowns to factor."""
    max_coarse: tuple[int, ...] = (10_000_000, 1_200_000, 70_000)
    """The most unknowns of linear elements to factor as a coarse space. More take multigrid."""
    coarsest_grid: int = 2000
    """The number of unknowns at which multigrid stops coarsening, and factors."""
    factor_bytes: tuple[tuple[float, float], ...] = ((100, 1), (900, 1), (180, 4 / 3))
    """The factors for n unknowns take about a n ** b bytes, for these (a, b)."""
    factor_memory_share: float = 0.8
    """If the iterations are too slow, the factors may take this share of the memory."""
    min_iterations: int = 60
    """Take so many iterations before factoring or giving up, even with no work left."""
    max_iterations: int = 2000
    """Give up after so many."""
    curvature_rtol: float = 1e-4
    """A search for negative curvature solves this accurately before it concludes that there is none."""
    min_window: int = 3
    """The error that is left is extrapolated from two windows of so many iterations, or of a fifth of them all."""
    max_ratio: float = 0.9
    """The ratio of those windows' gains is taken as no more than this, so that their series has a sum."""
    min_share_left: float = 0.5
    """This share of the last window's gain is taken to be left, however fast the gains fall."""


OPTIONS = LinearSolverOptions()


class NotPositive(ArithmeticError):
    """The stiffness is not positive definite."""


class Coarse(NamedTuple):
    """A space, and a solver for its nodal values (N m,) that leaves the fixed ones zero."""

    space: Space
    solve: Solve
    cost: float  # the work of one solve
    factored: bool  # or else it is one cycle of multigrid


def coarse_space(space: Space) -> Space:
    """Give the space of the highest lower degree that can be factored, or else the linear one."""
    if space.degree == 1:
        return space
    dim = space.formulation.mesh.dim
    for degree in range(space.degree - 1, 1, -1):
        unknowns = space.fixed.size * (degree / space.degree) ** dim
        if is_factored(unknowns, dim):
            return Space(space.formulation, space.subdivision, degree)
    return Space(space.formulation, space.subdivision, 1)


def coarse_solver(stiffness: Stiffness, space: Space, always_factor: bool = False) -> Coarse:
    """Assemble the stiffness on a space of no higher degree. Factor it, or if it is too large, set up multigrid."""
    formulation, effort = space.formulation, stiffness.energy.effort
    dim = formulation.mesh.dim
    free = np.flatnonzero(~space.fixed.ravel())
    lower = _free_matrix(stiffness, space, free)
    factored = always_factor or len(free) <= most_coarse(dim)
    if factored:
        effort.spend(factoring_cost(len(free), dim))
        solve = _cholesky(lower)
        cost = COSTS.substitution[dim - 1] * len(free)
    else:
        effort.spend(COSTS.multigrid_setup * lower.nnz)
        x = (space.node_points().x.numpy() - np.mean(formulation.domain.extent, 0)) / formulation.domain.length
        solve = _multigrid(lower, formulation.cheap_motions(x).reshape(space.fixed.size, -1)[free])
        cost = COSTS.matrix_entry * lower.nnz

    def on_free(load: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(load)
        solution[free] = solve(load[free])
        return solution

    if space.sliding is None:
        return Coarse(space, on_free, cost, factored)
    along = space.sliding.along
    return Coarse(space, lambda load: along @ on_free(along @ load), cost, factored)


def is_factored(unknowns: float, dim: int) -> bool:
    """Say whether a space is small enough to be solved by its own factors."""
    return unknowns <= OPTIONS.max_direct[dim - 1]


def most_coarse(dim: int) -> float:
    """Give the most unknowns of linear elements to factor. PyAMG has no wheel for some platforms, which factor all."""
    return OPTIONS.max_coarse[dim - 1] if _installed("pyamg") else math.inf


def factoring_cost(unknowns: float, dim: int) -> float:
    """Guess the work of factoring a matrix that is already assembled."""
    factor, power = COSTS.fill[dim - 1]
    return COSTS.factoring * unknowns + factor * unknowns**power


def factoring_memory(unknowns: float, entries: float, dim: int) -> float:
    """Guess the bytes for assembling element matrices with so many `entries`, and for the factors."""
    factor, power = OPTIONS.factor_bytes[dim - 1]
    return 22 * entries + factor * unknowns**power  # a value with its two indices, and some copies


def _free_matrix(stiffness: Stiffness, space: Space, free: np.ndarray) -> csr_array:
    """Assemble the lower triangle between the `free` values, with springs where it would be singular."""
    lower = stiffness.assemble(space)
    if space.sliding is not None:
        lower = space.sliding.restricted(lower)
    lower = lower[free][:, free]
    diagonal = lower.diagonal()
    # Nodes that only flat cells have get a spring. So does one node of a floating body, where it bears no load.
    stiffest = np.abs(diagonal).max(initial=0) or 1.0
    springs = np.where(diagonal == 0, stiffest, 0)
    if space.formulation.constraints.floating:
        springs[diagonal.argmax()] = diagonal.max()
    return csr_array(lower + diags_array(springs))


@cache
def _installed(module: str) -> bool:
    """Say whether a library that some platforms lack can be loaded."""
    try:
        import_module(module)
    except (ImportError, OSError):
        return False
    return True


def _cholesky(lower: csr_array) -> Solve:
    """Factor a symmetric matrix, given its lower triangle, or raise `NotPositive`."""
    if not lower.shape[0]:
        return lambda load: load
    factor = _cholmod if _installed("cvxopt.cholmod") else _superlu
    for shift in (1e-15, 1e-12, 1e-9):  # of the diagonal, for a matrix that rounding makes indefinite
        with suppress(NotPositive):
            return factor(csr_array(lower + diags_array(shift * lower.diagonal())).tocsc())
    raise NotPositive


def _cholmod(lower: csc_array) -> Solve:
    """Factor with CHOLMOD (Chen, Davis, Hager and Rajamanickam)."""
    from cvxopt import cholmod, matrix, spmatrix

    entries = lower.tocoo()
    rows, columns = (matrix(each.astype(np.int64)) for each in entries.coords)
    converted = spmatrix(matrix(entries.data), rows, columns, lower.shape)
    with _own_options(cholmod):
        factor = cholmod.symbolic(converted)
        try:
            cholmod.numeric(converted, factor)
        except ArithmeticError:
            raise NotPositive from None

    def solve(load: np.ndarray) -> np.ndarray:
        solution = matrix(load)
        with _own_options(cholmod):
            cholmod.solve(factor, solution)
        return np.asarray(solution)[:, 0]

    return solve


@contextmanager
def _own_options(cholmod: Any) -> Iterator[None]:
    """Set the user's options aside, which CHOLMOD reads at each call. Only "supernodal" refuses a negative pivot."""
    with _cholmod_lock:
        users, cholmod.options = cholmod.options, {"supernodal": 2}
        try:
            yield
        finally:
            cholmod.options = users


def _superlu(lower: csc_array) -> Solve:
    """Factor with SciPy's SuperLU, which is slower and keeps both triangles.

    With every pivot on the diagonal, its factors are L and D Lᵀ. By Sylvester's law of inertia, the matrix is positive
    definite just if D is positive. SuperLU leaves the diagonal only at a zero pivot.
    """
    try:
        factors = splu(_both_triangles(lower).T, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise NotPositive if "singular" in str(error) else MemoryError from error
    if not (np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal() > 0).all()):
        raise NotPositive
    return factors.solve


def _multigrid(lower: csr_array, motions: np.ndarray) -> Solve:
    """Set up one cycle of PyAMG's smoothed aggregation, with `motions` (N, k) as its near null space."""
    from pyamg import smoothed_aggregation_solver

    whole = _both_triangles(lower)
    # Local weights keep PyAMG from drawing on NumPy's global random numbers.
    smooth = ("jacobi", {"weighting": "local"})
    levels = smoothed_aggregation_solver(
        whole, motions, smooth=smooth, improve_candidates=None, max_coarse=OPTIONS.coarsest_grid, coarse_solver="splu"
    )
    return levels.aspreconditioner().matvec


def _both_triangles(lower: csr_array | csc_array) -> csr_matrix:
    """Complete a symmetric matrix, with the 32-bit indices that SuperLU and PyAMG take."""
    whole = csr_matrix(lower + lower.T - diags_array(lower.diagonal()))
    whole.indices, whole.indptr = whole.indices.astype(np.int32), whole.indptr.astype(np.int32)
    return whole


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
        self._even_source = energy.integrals * energy.free if space.formulation.constraints.floating else None

        if is_factored(space.fixed.size, space.formulation.mesh.dim):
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
            if len(gains) >= OPTIONS.min_iterations:
                if not self.is_exact and self._effort.spent - spent_before > self._cost_of_exact():
                    # Thin cells and nearly incompressible solids defeat the diagonal.
                    self.coarse = coarse_solver(self.stiffness, self.stiffness.space, always_factor=True)
                    return solution + self.solve(residual, max(atol, rtol * sum(gains) ** 0.5), rtol)
                if self._effort.overspent or self.is_exact or len(gains) >= OPTIONS.max_iterations:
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
        for count in range(OPTIONS.max_iterations):
            if not square > OPTIONS.curvature_rtol**2 * first_square or (
                count >= OPTIONS.min_iterations and self._effort.overspent
            ):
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
        self._effort.spend(self.coarse.cost)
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
        if factoring_memory(unknowns, entries, dim) > OPTIONS.factor_memory_share * self._effort.memory:
            return math.inf
        return COSTS.matrix_entry * entries + factoring_cost(unknowns, dim)

    def _balance(self, load: np.ndarray) -> np.ndarray:
        """Cut a load, in place, to the free values. On a floating body, take off the even source that is left over."""
        load[self._held] = 0
        load = self._tangential(load)
        if self._even_source is not None:
            load -= load.sum() / self._even_source.sum() * self._even_source
        return load


def _squared_error_left(gains: list[float], residual_square: float) -> float:
    """Sum the gains that are still to come, if they go on falling as they have. Infinite if it is too soon to tell."""
    window = max(OPTIONS.min_window, len(gains) // 5)
    if len(gains) < 2 * window:
        return math.inf if residual_square > ROUNDING**2 * sum(gains) else 0.0
    last = sum(gains[-window:])
    before = sum(gains[-2 * window : -window])
    ratio = min(last / before, OPTIONS.max_ratio)
    return last * max(ratio / (1 - ratio), OPTIONS.min_share_left)
