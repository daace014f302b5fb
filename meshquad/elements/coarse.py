"""The preconditioner's coarse solve: Cholesky's factors at the highest degree that is cheap enough, or multigrid."""

import math
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, csr_matrix, diags_array
from scipy.sparse.linalg import splu

from .effort import COSTS
from .space import Space
from .stiffness import Stiffness

Solve = Callable[[np.ndarray], np.ndarray]

# By dimension, the most unknowns to factor. Beyond the second number, linear elements take multigrid instead.
MOST_DIRECT = {1: 10_000_000, 2: 600_000, 3: 30_000}
MOST_COARSE = {1: 10_000_000, 2: 1_200_000, 3: 70_000}
SHIFTS = (1e-15, 1e-12, 1e-9)  # of the diagonal, tried in turn, for a matrix that rounding makes indefinite
COARSEST_GRID = 2000  # the size at which multigrid stops coarsening, and factors

# With n unknowns, Cholesky's method takes about factor * n ** power, since fill grows with the size of a cut through
# the mesh. These are (factor, power) by dimension.
FILL_WORK = {1: (0, 1), 2: (0.004, 1.5), 3: (0.0012, 2)}
FACTOR_BYTES = {1: (100, 1), 2: (900, 1), 3: (180, 4 / 3)}
ASSEMBLY_BYTES = 22  # for an entry of an element's matrix
SUBSTITUTION_WORK = {1: 0.2, 2: 0.4, 3: 0.8}  # for an unknown, in one solve with the factors

_cholmod_lock = threading.Lock()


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
        if unknowns <= MOST_DIRECT[dim]:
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
        cost = SUBSTITUTION_WORK[dim] * len(free)
    else:
        effort.spend(COSTS.multigrid_setup * lower.nnz)
        x = (space.node_points().x.numpy() - np.mean(formulation.extent, 0)) / formulation.length
        solve = _multigrid(lower, formulation.cheap_motions(x).reshape(space.fixed.size, -1)[free])
        cost = COSTS.multigrid_cycle * lower.nnz

    def on_free(load: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(load)
        solution[free] = solve(load[free])
        return solution

    if space.sliding is None:
        return Coarse(space, on_free, cost, factored)
    along = space.sliding.along
    return Coarse(space, lambda load: along @ on_free(along @ load), cost, factored)


def most_coarse(dim: int) -> float:
    """Give the most unknowns of linear elements to factor. PyAMG has no wheel for some platforms, which factor all."""
    return MOST_COARSE[dim] if _installed("pyamg") else math.inf


def factoring_cost(unknowns: float, dim: int) -> float:
    """Guess the work of factoring a matrix that is already assembled."""
    factor, power = FILL_WORK[dim]
    return COSTS.factoring * unknowns + factor * unknowns**power


def factoring_memory(unknowns: float, entries: float, dim: int) -> float:
    """Guess the bytes for assembling element matrices with so many `entries`, and for the factors."""
    factor, power = FACTOR_BYTES[dim]
    return ASSEMBLY_BYTES * entries + factor * unknowns**power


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
    if space.formulation.floating:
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
    for shift in SHIFTS:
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
        whole, motions, smooth=smooth, improve_candidates=None, max_coarse=COARSEST_GRID, coarse_solver="splu"
    )
    return levels.aspreconditioner().matvec


def _both_triangles(lower: csr_array | csc_array) -> csr_matrix:
    """Complete a symmetric matrix, with the 32-bit indices that SuperLU and PyAMG take."""
    whole = csr_matrix(lower + lower.T - diags_array(lower.diagonal()))
    whole.indices, whole.indptr = whole.indices.astype(np.int32), whole.indptr.astype(np.int32)
    return whole
