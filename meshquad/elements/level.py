"""One level of the adaptive loop: the minimum on a space, and what one more degree would add to it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..mesh.groups import Key
from .approximation import Approximation
from .discrete import DiscreteEnergy
from .effort import Effort
from .estimator import HierarchicalEstimator, TrialGap, hidden_squares
from .fluxes import boundary_fluxes
from .minimise import Minimum, add_trial, polish, true_minimum
from .pins import loaded_pins
from .remainder import Function, Remainder
from .solvers import LinearSolver
from .space import Space
from .state import TRIAL, nodal_values, state_of
from .stiffness import Stiffness

START_RTOL = 1e-3  # of a linear solve that only gives Newton's method its start


@dataclass(frozen=True)
class Level:
    """A minimum u, with its errors. Errors and distances are in the energy norm, relative to `norm`.

    Attributes
    ----------
    approximation : Approximation
    energy, energy_error : float
        By the richer space's rule, and how far that may be off.
    norm : float
        The energy norm of u about its mean.
    indicators : ndarray (E,)
        The elements' shares of the square of the correction from a higher degree.
    decays : ndarray (E,)
        The size of that correction, over that of the highest degree that the elements have.
    measures : ndarray (E,)
        The elements' lengths, areas or volumes.
    densities : ndarray (E,)
        The square of u's relative norm in each element, over its measure.
    mean : ndarray (m,)
    fluxes : dict
        By named boundary, (m,).
    loaded_pins : tuple of int
        The numbers of the pins that bear a force.
    extra_degrees : int
        How many more degrees the correction has.
    trial_distance : float or None
        From u to the trial function, if that was measured.
    trial_squares : ndarray (E,) or None
        The elements' shares of its square, absolute, if they were asked for.
    trial_gain : float
        How far the trial function moved u from the minimum of the elements alone.
    surplus_alone : float
        The norm of what that minimum holds of the highest degree, if the trial function took part.
    trial_gap : TrialGap or None
        If the trial function has a share in u.
    """

    approximation: Approximation
    energy: float
    energy_error: float
    norm: float
    indicators: np.ndarray
    decays: np.ndarray
    measures: np.ndarray
    densities: np.ndarray
    mean: np.ndarray
    fluxes: dict[Key, np.ndarray]
    loaded_pins: tuple[int, ...] = ()
    extra_degrees: int = 1
    trial_distance: float | None = None
    trial_squares: np.ndarray | None = None
    trial_gain: float = 0.0
    surplus_alone: float = 0.0
    trial_gap: TrialGap | None = None

    @property
    def space(self) -> Space:
        return self.approximation.space


class _Distance(NamedTuple):
    """How far u is from the trial function, as far as that was measured."""

    relative: float | None = None
    squares: np.ndarray | None = None


class LevelSolver:
    """Solves on one space.

    Parameters
    ----------
    space : Space
    trial : function
        The trial function T.
    lifting : function
        One that meets the Dirichlet data.
    effort : Effort
    only_measuring : bool
        Whether T will be the solution, so that its error is wanted by element.
    """

    def __init__(self, space: Space, trial: Function, lifting: Function, effort: Effort, only_measuring: bool) -> None:
        self._space = space
        self._trial = trial
        self._effort = effort
        self._only_measuring = only_measuring
        self._remainder = Remainder(space, lifting)
        self._estimator: HierarchicalEstimator | None = None  # for the result of `solve`

    def solve(self, start: np.ndarray | None, accuracy: float, finest: float, with_trial: bool, measure: bool) -> Level:
        """Minimise the energy and estimate the error.

        Parameters
        ----------
        start : ndarray (N, m) or None
            A guess at the nodal values of u. By default those of T, unless a constant has less energy.
        accuracy, finest : float
            The relative error that the algebra may leave: at most, and at least if the elements prove better.
        with_trial : bool
            Whether T takes part in the sum.
        measure : bool
            Whether to measure the distance to T even if it does not.
        """
        space = self._space
        energy = DiscreteEnergy(space, self._effort)
        energy.sample_remainder(self._remainder)
        minimum, accuracy = polish(self._minimise_alone(energy, start, accuracy), accuracy, finest)
        norm = minimum.stiffness.norm_about_mean(minimum.state)

        moved = surplus_alone = 0.0
        distance = _Distance()
        if with_trial and energy.sample_trial(self._trial):
            surplus_alone = float(np.sqrt(minimum.stiffness.surplus_squares(minimum.state).sum())) / norm
            minimum, moved = add_trial(minimum, state_of(-self._interpolant, trial=1, remainder=-1), accuracy, norm)
            minimum, accuracy = polish(minimum, accuracy, finest)
            norm = minimum.stiffness.norm_about_mean(minimum.state)
            distance = self._distance(minimum, state_of(np.zeros(space.shape), trial=1), norm)
        elif measure:  # T is not sampled, so its interpolant stands in
            distance = self._distance(minimum, state_of(self._interpolant, remainder=1), norm)

        state = minimum.state
        share = float(state[TRIAL])
        approximation = Approximation(space, nodal_values(space, state), share, self._trial, self._remainder)
        fluxes, pin_forces = boundary_fluxes(minimum, approximation)
        measures = energy.measures()
        mean = energy.mean(state)
        about_mean = minimum.stiffness.domain_squares(state - energy.body_means(state))
        energy_by_own_rule = minimum.evaluation.energy
        self._estimator = HierarchicalEstimator(
            approximation=approximation,
            norm=norm,
            accuracy=accuracy,
            surplus=minimum.stiffness.surplus_squares(state),
            coarse=minimum.solver.coarse,
            interpolant=self._interpolant if share else None,
            effort=self._effort,
        )
        del minimum, energy  # the richer space needs the memory

        check = self._estimator.check(extra_degrees=1)
        return Level(
            approximation=approximation,
            energy=check.energy,
            energy_error=abs(check.energy - energy_by_own_rule) + check.rounding,
            norm=norm,
            indicators=check.squares,
            decays=check.decays,
            measures=measures,
            densities=about_mean / norm**2 / measures.clip(min=1e-300),
            mean=mean,
            fluxes=fluxes,
            loaded_pins=loaded_pins(space.formulation, pin_forces, norm),
            trial_distance=distance.relative,
            trial_squares=distance.squares,
            trial_gain=moved / norm,
            surplus_alone=surplus_alone,
            trial_gap=check.trial_gap,
        )

    def checked_with_two_degrees(self, level: Level) -> Level:
        """Estimate again the error of the level that `solve` gave, from two more degrees."""
        assert self._estimator is not None
        check = self._estimator.check(extra_degrees=2)
        return replace(level, indicators=check.squares, decays=check.decays, extra_degrees=2)

    def _minimise_alone(self, energy: DiscreteEnergy, start: np.ndarray | None, accuracy: float) -> Minimum:
        """Minimise without T, from the guess that has the least finite energy."""
        formulation = self._space.formulation
        if start is not None and formulation.quadratic:
            return true_minimum(energy, self._admissible(start), accuracy)
        constant = np.broadcast_to(formulation.scales.level.numpy(), self._space.shape)
        guesses = [self._interpolant, constant] if start is None else [start]
        states = [self._admissible(values) for values in guesses]
        energies = np.array([energy.evaluate(state).energy for state in states])
        finite = np.isfinite(energies)
        if finite.any():
            best = int(np.where(finite, energies, np.inf).argmin())
            return true_minimum(energy, states[best], accuracy)

        # The density forbids some gradients, as a solid's forbids folding. The linearised problem gives gentle ones.
        stiffness = Stiffness(energy, state_of(constant))
        steep = self._admissible(constant)
        gentle = steep - LinearSolver(stiffness).solve(stiffness.product(steep - state_of(constant)), 0, START_RTOL)
        return true_minimum(energy, gentle, accuracy)

    def _admissible(self, values: np.ndarray) -> np.ndarray:
        """Make the state without T that meets the Dirichlet data and slides, with these values where u is free."""
        space = self._space
        return state_of(space.slipping(np.where(space.fixed, self._remainder.data, values)), remainder=1)

    @cached_property
    def _interpolant(self) -> np.ndarray:
        """The nodal values (N, m) of T, with zero for any that is not finite."""
        self._effort.spend(self._effort.trial_cost * len(self._space))
        values = self._trial(self._space.node_points())[:, 0].numpy().T
        return np.where(self._space.fixed, self._remainder.data, np.nan_to_num(values, posinf=0, neginf=0))

    def _distance(self, minimum: Minimum, trial_state: np.ndarray, norm: float) -> _Distance:
        difference = trial_state - minimum.state
        stiffness = minimum.stiffness
        seen = (stiffness.norm(difference) / norm) ** 2
        hidden = hidden_squares(stiffness.energy, minimum.state, difference, seen)
        squares = stiffness.domain_squares(difference) + norm**2 * hidden if self._only_measuring else None
        return _Distance(math.sqrt(seen + hidden.sum()), squares)
