"""The least Rayleigh quotients, by Knyazev's LOBPCG on elements that are refined for all the modes together.

A whole block of random functions is improved at once, so a multiple eigenvalue shows as often as it should.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import MeshquadError
from ..problems import Formulation
from ..rules import Seed
from .common import CommonSpace, Comparison
from .effort import Effort
from .estimator import CHECK_RTOL
from .known import KnownField
from .pencil import Pencil
from .remainder import Function
from .solvers import LinearSolver
from .space import Space
from .state import nodal_values
from .stiffness import Stiffness
from .strategy import MEASURING_ELEMENTS, Discretisation, Goal

LEAST_SPARES = 3  # further modes in the block, which speed up the last one wanted and may overtake it
ELEMENTS_PER_MODE = 4  # with fewer, the first level might have nothing like some of the modes
UNKNOWNS_PER_MODE = 3  # the iteration works in a span of up to three states for each
PACE_PER_MODE = 0.5  # the work of a level for each mode of the block, over that of a steady level
ALGEBRA = 0.01  # of the error to expect, which the iteration may leave
ROUGH_RTOL = 0.1  # of a search direction
DEPENDENT = 1e-10  # of the greatest eigenvalue of a Gram matrix: a direction with less is rounding
MOST_ITERATIONS = 200
PATIENCE = 15  # iterations, even with no effort left


class Mode(NamedTuple):
    """A mode of unit mass, as the minimum of the energy plus ∫ m (½ shift u·u - `known`·u)."""

    eigenvalue: float
    known: KnownField
    norm_share: float  # the norm of u about its mean, over its whole norm
    error: float  # relative to the latter


class Spectrum:
    """Finds the `count` lowest modes of an unloaded formulation.

    The stiffness plus `shift` times the mass must be positive. The `lifting` is zero.
    """

    def __init__(
        self,
        formulation: Formulation,
        lifting: Function,
        count: int,
        shift: float,
        goal: Goal,
        effort: Effort,
        seed: Seed,
    ) -> None:
        self._formulation = formulation
        self._count = count
        self._shift = shift
        self._common = CommonSpace(formulation, lifting, goal, effort, seed)
        self._block_size = count + max(LEAST_SPARES, count // 2)
        self._last: tuple[Space, np.ndarray] | None = None  # a space, and the block's states on it
        self._modes: list[Mode] = []

    def run(self) -> tuple[list[Mode], str]:
        """Give the modes, and the reason why they are no better."""
        least = max(MEASURING_ELEMENTS[self._formulation.mesh.dim], ELEMENTS_PER_MODE * self._block_size)
        _, errors, reason = self._common.refine(self._solve, least, PACE_PER_MODE * self._block_size)
        return [mode._replace(error=float(error)) for mode, error in zip(self._modes, errors, strict=True)], reason

    def _pencil(self, elements: Discretisation, extra_degrees: int = 0) -> Pencil:
        formulation, degree = self._formulation, elements.degree + extra_degrees
        return Pencil(formulation, formulation.mass, elements.subdivision, degree, self._common.effort)

    def _solve(self, elements: Discretisation, aim: float) -> Comparison:
        """Find the modes on some elements, and keep them.

        A mode's error is judged by its residual with one more degree, whatever modes share its eigenvalue.
        """
        own = self._pencil(elements)
        solver = LinearSolver(own.stiffness(self._shift, own.zero))
        accuracy = ALGEBRA * (self._common.goal.error if solver.is_exact else aim)
        block = least_quotients(solver, own.mass, self._start(own, solver, elements), self._count, accuracy)
        self._last = own.space, block
        stiffness, coarse = solver.stiffness, solver.coarse
        del solver

        rich = self._pencil(elements, extra_degrees=1)
        checker = LinearSolver(rich.stiffness(self._shift, rich.zero), coarse)
        space = Space(self._formulation, elements.subdivision, elements.degree)
        comparison = Comparison(own.space)
        modes = []
        for state in block[: self._count]:
            sign = np.sign(state[np.abs(state).argmax()])
            state = state / own.mass.norm(state) * sign
            # Summed by element, the energy loses no digits to a slender body's stiffness.
            quotient = stiffness.norm(state) ** 2
            embedded = rich.embedded(own.space, state)
            change, square = _correction(rich, checker, embedded, quotient, ALGEBRA * accuracy)
            comparison.add(stiffness, checker.stiffness, state, change, 1 / quotient)
            mode = Mode(
                eigenvalue=max(quotient - self._shift, 0.0),
                known=KnownField(space, quotient * nodal_values(space, state)),
                norm_share=stiffness.norm_about_mean(state) / quotient**0.5,
                error=math.sqrt(square / quotient),
            )
            modes.append(mode)
        self._modes = sorted(modes, key=lambda mode: mode.eigenvalue)  # rounding may swap equal ones
        comparison.errors = [mode.error for mode in self._modes]
        return comparison

    def _start(self, pencil: Pencil, solver: LinearSolver, elements: Discretisation) -> np.ndarray:
        """Give the first block: the last level's, or else noise that one inverse iteration has smoothed."""
        if self._last is not None:
            space, block = self._last
            carried = _each(lambda state: pencil.embedded(space, state, elements.origins), block) * pencil.energy.free
            return _each(pencil.seated, carried)
        if pencil.energy.free.sum() < UNKNOWNS_PER_MODE * self._block_size:
            raise MeshquadError(
                f"The elements on {self._formulation.mesh.name} are too few for {self._count} modes. "
                "Use a finer mesh, or allow more effort."
            )
        noise = np.random.default_rng(self._common.seed).standard_normal((self._block_size, len(pencil.zero)))
        return _each(lambda state: solver.solve(pencil.mass @ state, 0, ROUGH_RTOL), noise)


def _correction(
    rich: Pencil, checker: LinearSolver, mode: np.ndarray, quotient: float, accuracy: float
) -> tuple[np.ndarray, float]:
    """Solve for a mode's residual in the richer space. Give the change in its state, and that change's squared norm."""
    seated = rich.seated(mode)
    residual = quotient * (rich.mass @ seated) - checker.stiffness @ seated
    change = checker.solve(residual, accuracy * quotient**0.5, CHECK_RTOL)
    if rich.space.sliding is None:
        square = abs(residual @ change)
    else:  # between its own nodes u leaves a curved seat, which is an error too
        change += seated - mode
        square = checker.stiffness.norm(change) ** 2
    return change, square + checker.shortfall


def least_quotients(
    solver: LinearSolver, mass: Stiffness, block: np.ndarray, count: int, accuracy: float
) -> np.ndarray:
    """Improve a `block` (B, n) of states until the first `count` are modes to a relative `accuracy`, in their order."""
    size = len(block)
    stiffness = solver.stiffness
    effort = stiffness.energy.effort

    def with_products(states: np.ndarray) -> np.ndarray:
        return np.stack([states, _each(stiffness.__matmul__, states), _each(mass.__matmul__, states)])

    basis = with_products(block)  # (3, k, n): states, and their products with K and M
    for iteration in range(MOST_ITERATIONS):
        inverse_quotients, weights = _ritz_pairs(basis, size)
        best = weights @ basis
        moves = weights[:, size:] @ basis[:, size:]  # what the new block has from beyond the last one
        states, times_stiffness, times_mass = best
        residuals = (times_stiffness - times_mass / inverse_quotients[:, None]) * stiffness.energy.free
        directions = _each(lambda residual: solver.solve(residual, 0, ROUGH_RTOL), residuals)
        unsettled = np.einsum("bn,bn->b", residuals, directions) > accuracy**2
        # The first spare must settle too: it may yet fall below the last mode wanted.
        if not unsettled[: count + 1].any() or (iteration >= PATIENCE and effort.overspent):
            break
        earlier = [with_products(moves[0, unsettled])] if iteration else []
        basis = np.concatenate([best, with_products(directions[unsettled]), *earlier], 1)
    return states


def _ritz_pairs(basis: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the greatest inverse quotients (size,) in a span, and the weights (size, k) of states with unit energy."""
    states, times_stiffness, times_mass = basis
    stiffness = states @ times_stiffness.T
    mass = states @ times_mass.T

    # A frame of the span that is orthonormal in the energy, without the directions that are only rounding.
    scales = stiffness.diagonal().clip(min=1e-300) ** -0.5
    squares, axes = np.linalg.eigh(scales[:, None] * (stiffness + stiffness.T) / 2 * scales)
    kept = squares > DEPENDENT * squares[-1]
    frame = scales[:, None] * axes[:, kept] / np.sqrt(squares[kept])

    inverse_quotients, vectors = np.linalg.eigh(frame.T @ mass @ frame)
    return inverse_quotients[::-1][:size], (frame @ vectors[:, ::-1][:, :size]).T


def _each(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    return np.stack([function(state) for state in states])
