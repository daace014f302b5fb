"""The least Rayleigh quotients, by Knyazev's LOBPCG on elements that are refined for all the modes together.

A whole block of random functions is improved at once, so a multiple eigenvalue shows as often as it should.

The elements overstate an eigenvalue by about the square of its mode's error. A mode that they hold poorly may thus lie
among the spare ones or beyond the block, and yet truly be lower than those wanted. While it may, they are refined for
it too, and the uncertainty counts in the errors of the modes that it might displace.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..problems import Formulation
from ..rules import Seed
from ..support.errors import MeshquadError
from .adapt import CommonSpace, DegreeComparison
from .approximation import Function
from .effort import Effort
from .estimator import OPTIONS as ESTIMATOR
from .linear_solver import LinearSolver
from .space import KnownField, Space, nodal_values, state_of
from .stiffness import Pencil, Stiffness
from .strategy import Discretisation, Goal, min_elements


@dataclass(frozen=True)
class SpectrumOptions:
    """The choices of the eigensolver."""

    min_spares: int = 3
    """The fewest further modes in the block, which speed up the last one wanted and may overtake it."""
    elements_per_mode: int = 4
    """With fewer elements, the first level might have nothing like some of the modes."""
    work_per_mode: float = 0.5
    """The work of a level for each mode of the block, over that of a steady level."""
    algebraic_share: float = 0.01
    """The iteration may leave this share of the expected error."""
    direction_rtol: float = 0.1
    """The relative error of a search direction."""
    min_iterations: int = 15
    """Allow so many iterations, even with no work left."""
    max_iterations: int = 200
    """Give up after so many."""
    safety_factor: float = 2
    """A mode that is not yet resolved may have this many times the error that shows."""
    wave_factor: float = 4
    """The constant in the error of a wave on one element. It is 2.2 on a line, and more on a triangle."""


OPTIONS = SpectrumOptions()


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
        self._block_size = count + max(OPTIONS.min_spares, count // 2)
        self._last: tuple[Space, np.ndarray] | None = None  # a space, and the block's states on it to go on from
        self._modes: list[Mode] = []

    def run(self) -> tuple[list[Mode], str]:
        """Give the modes, and the reason why they are no better."""
        least = max(min_elements(self._formulation), OPTIONS.elements_per_mode * self._block_size)
        _, errors, reason = self._common.refine(self._solve, least, OPTIONS.work_per_mode * self._block_size)
        return [mode._replace(error=float(error)) for mode, error in zip(self._modes, errors, strict=True)], reason

    def _pencil(self, elements: Discretisation, extra_degrees: int = 0) -> Pencil:
        formulation, degree = self._formulation, elements.degree + extra_degrees
        return Pencil(formulation, formulation.mass, elements.subdivision, degree, self._common.effort)

    def _solve(self, elements: Discretisation, aim: float) -> DegreeComparison:
        """Find the modes on some elements, and keep them.

        A mode's error is judged by its residual with one more degree, whatever modes share its eigenvalue.
        """
        own = self._pencil(elements)
        solver = LinearSolver(own.stiffness(self._shift, own.zero))
        accuracy = OPTIONS.algebraic_share * (self._common.goal.error if solver.is_exact else aim)
        block = least_quotients(solver, own.mass, self._start(own, solver, elements), self._count, accuracy)
        stiffness, coarse = solver.stiffness, solver.coarse
        del solver

        rich = self._pencil(elements, extra_degrees=1)
        rich_solver = LinearSolver(rich.stiffness(self._shift, rich.zero), coarse)
        space = Space(self._formulation, elements.subdivision, elements.degree)
        comparison = DegreeComparison(own.energy)
        modes = []
        lower_bounds = []  # the least that the quotient may truly be, of each mode that is not wanted
        highest = 0.0  # of the quotients that are
        for number, state in enumerate(block):
            sign = np.sign(state[np.abs(state).argmax()])
            state = state / own.mass.norm(state) * sign
            # Summed by element, the energy loses no digits to a slender body's stiffness.
            quotient = stiffness.norm(state) ** 2
            embedded = rich.embedded(own.space, state)
            change, square = _correction(rich, rich_solver, embedded, quotient, OPTIONS.algebraic_share * accuracy)
            error = math.sqrt(square / quotient)
            if number < self._count:
                highest = max(highest, quotient)
                share = stiffness.norm_about_mean(state) / quotient**0.5
                error = comparison.add_hidden(rich.energy, embedded, change, error, share)
                known = KnownField(space, quotient * nodal_values(space, state))
                modes.append(Mode(max(quotient - self._shift, 0.0), known, share, error))
            else:
                lower_bounds.append(quotient / (1 + (OPTIONS.safety_factor * error) ** 2))
                if lower_bounds[-1] >= highest:
                    continue
            comparison.add(stiffness, rich_solver.stiffness, state, change, 1 / quotient)

        # Any mode beyond the block has at least the last one's quotient on these elements.
        waves = _wave_squares(rich, rich_solver.stiffness, highest, self._common.seed)
        lower_bounds.append(quotient / (1 + OPTIONS.safety_factor**2 * waves.max()))
        too_large = quotient / (1 + OPTIONS.safety_factor**2 * waves) < highest
        comparison.add_unresolved(waves * too_large)
        self._last = None if too_large.any() else (own.space, block)  # this block may have nothing of such a mode

        self._modes = sorted(modes, key=lambda mode: mode.eigenvalue)  # rounding may swap equal ones
        for mode in self._modes:
            uncertainty = (
                math.sqrt(max((mode.eigenvalue + self._shift) / min(lower_bounds) - 1, 0)) / OPTIONS.safety_factor
            )
            comparison.errors.append(max(mode.error, uncertainty))
        return comparison

    def _start(self, pencil: Pencil, solver: LinearSolver, elements: Discretisation) -> np.ndarray:
        """Give the first block: the last level's, or else noise that one inverse iteration has smoothed."""
        if self._last is not None:
            space, block = self._last
            carried = _each(lambda state: pencil.embedded(space, state, elements.origins), block) * pencil.energy.free
            return _each(pencil.slipping, carried)
        if pencil.energy.free.sum() < 3 * self._block_size:  # the iteration spans up to three states for each mode
            raise MeshquadError(
                f"The elements on {self._formulation.mesh.name} are too few for {self._count} modes. "
                "Use a finer mesh, or allow more effort."
            )
        noise = np.random.default_rng(self._common.seed).standard_normal((self._block_size, len(pencil.zero)))
        return _each(lambda state: solver.solve(pencil.mass @ state, 0, OPTIONS.direction_rtol), noise)


def _correction(
    rich: Pencil, rich_solver: LinearSolver, mode: np.ndarray, quotient: float, accuracy: float
) -> tuple[np.ndarray, float]:
    """Solve for a mode's residual in the richer space. Give the change in its state, and that change's squared norm."""
    slipping = rich.slipping(mode)
    residual = quotient * (rich.mass @ slipping) - rich_solver.stiffness @ slipping
    change = rich_solver.solve(residual, accuracy * quotient**0.5, ESTIMATOR.rtol)
    if rich.space.sliding is None:
        square = abs(residual @ change)
    else:  # between its own nodes u leaves a curved slip boundary, which is an error too
        change += slipping - mode
        square = rich_solver.stiffness.norm(change) ** 2
    return change, square + rich_solver.shortfall


def _wave_squares(rich: Pencil, stiffness: Stiffness, quotient: float, seed: Seed) -> np.ndarray:
    """Guess the squared relative error, (E,), of a mode of some quotient that lived in each element alone.

    At degree p, that of a wave goes as its squared wave number over that of the next degree's functions, to the power
    p. Random ones show the latter. A reaction adds to both quotients, and is taken off.
    """
    noise = np.random.default_rng(seed).standard_normal(len(rich.zero))
    ones = state_of(np.ones(rich.space.shape))
    reaction = stiffness.domain_squares(ones) / rich.mass.domain_squares(ones).clip(min=1e-300)
    of_next_degree = stiffness.surplus_squares(noise) / rich.mass.surplus_squares(noise).clip(min=1e-300)
    of_wave = (quotient - reaction).clip(min=0)
    ratios = OPTIONS.wave_factor * of_wave / (of_next_degree - reaction).clip(min=1e-300)
    return ratios.clip(max=1) ** (rich.space.degree - 1) * of_wave / quotient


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
    for iteration in range(OPTIONS.max_iterations):
        inverse_quotients, weights = _ritz_pairs(basis, size)
        best = weights @ basis
        moves = weights[:, size:] @ basis[:, size:]  # what the new block has from beyond the last one
        states, times_stiffness, times_mass = best
        residuals = (times_stiffness - times_mass / inverse_quotients[:, None]) * stiffness.energy.free
        directions = _each(lambda residual: solver.solve(residual, 0, OPTIONS.direction_rtol), residuals)
        unsettled = np.einsum("bn,bn->b", residuals, directions) > accuracy**2
        # The first spare must settle too: it may yet fall below the last mode wanted.
        if not unsettled[: count + 1].any() or (iteration >= OPTIONS.min_iterations and effort.overspent):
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
    kept = squares > 1e-10 * squares[-1]
    frame = scales[:, None] * axes[:, kept] / np.sqrt(squares[kept])

    inverse_quotients, vectors = np.linalg.eigh(frame.T @ mass @ frame)
    return inverse_quotients[::-1][:size], (frame @ vectors[:, ::-1][:, :size]).T


def _each(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    return np.stack([function(state) for state in states])
