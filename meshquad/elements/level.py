"""One level of the adaptive loop: the minimum on a space, and what one more degree would add to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..mesh.groups import Key
from .approximation import Approximation
from .discrete import REMAINDER, TRIAL, DiscreteEnergy, state_of
from .effort import Effort
from .fluxes import boundary_fluxes
from .minimise import Minimum, add_trial, minimise, newton_step
from .remainder import Function, Remainder
from .space import Space

CHECK_RTOL = 0.15  # of the correction: its norm is then right to about 1 %


class Gap(NamedTuple):
    """The trial function less its interpolant."""

    values: np.ndarray  # (N, m) those to add to it
    squares: np.ndarray  # (E,) the squared energy norm of its share in u, by the rule


@dataclass(frozen=True)
class Level:
    """Errors and distances are in the energy norm, relative to that of u about its mean.

    Attributes
    ----------
    approximation : Approximation
    energy, energy_error : float
        By the richer space's rule, and how far that may be off.
    norm : float
        Of u, absolute.
    indicators : ndarray (E,)
        The elements' shares of the square of the correction from one more degree.
    decays : ndarray (E,)
        The size of that correction, over that of the highest degree that the elements have.
    measures : ndarray (E,)
    densities : ndarray (E,)
        The square of u's norm in each element, over its measure, relative.
    trial_distance : float or None
        From u to the trial function, if that was measured.
    trial_gain : float
        How far the trial function moved u from the minimum of the elements alone.
    gap : Gap or None
    mean : ndarray (m,)
    fluxes : dict
    """

    approximation: Approximation
    energy: float
    energy_error: float
    norm: float
    indicators: np.ndarray
    decays: np.ndarray
    measures: np.ndarray
    densities: np.ndarray
    trial_distance: float | None
    trial_gain: float
    gap: Gap | None
    mean: np.ndarray
    fluxes: dict[Key, np.ndarray]

    @property
    def space(self) -> Space:
        return self.approximation.space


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
    """

    def __init__(self, space: Space, trial: Function, lifting: Function, effort: Effort) -> None:
        self._space, self._trial, self._effort = space, trial, effort
        self._remainder = Remainder(space, lifting)
        self._energy = DiscreteEnergy(space, effort)
        self._energy.sample_remainder(self._remainder)

    def solve(self, start: np.ndarray | None, accuracy: float, with_trial: bool, measure: bool) -> Level:
        """Minimise the energy and estimate the error.

        Parameters
        ----------
        start : ndarray (N, m) or None
            A guess at the nodal values of u. By default those of T, unless a constant has less energy.
        accuracy : float
            The relative error that the algebra may leave.
        with_trial : bool
            Whether T takes part in the sum.
        measure : bool
            Whether to measure the distance to T even if it does not.
        """
        minimum = self._minimise_alone(start, accuracy)
        mean, norm = minimum.solver.stiffness.mean_and_norm(minimum.state)
        moved, distance = 0.0, None
        if with_trial and self._energy.sample_trial(self._trial):
            minimum, moved = add_trial(self._energy, minimum, state_of(-self._interpolant, 1, -1), accuracy, norm)
            mean, norm = minimum.solver.stiffness.mean_and_norm(minimum.state)
            distance = self._distance(minimum, state_of(np.zeros(self._space.shape), 1, 0)) / norm
        elif measure:
            distance = self._distance(minimum, state_of(self._interpolant, 0, 1)) / norm
        state, stiffness = minimum.state, minimum.solver.stiffness
        values = state[:-2].reshape(self._space.shape)
        approximation = Approximation(self._space, values, float(state[TRIAL]), self._trial, self._remainder)
        fluxes = boundary_fluxes(minimum, approximation)
        tops, coarse, rough_energy = stiffness.top_squares(state), minimum.solver.coarse, minimum.evaluation.energy
        measures = self._energy.measures()
        varying = state - state_of(np.broadcast_to(mean, self._space.shape))
        densities = stiffness.domain_squares(varying) / norm**2 / measures.clip(min=1e-300)
        del minimum, stiffness, self._energy  # the richer space needs the memory

        richer = Space(self._space.formulation, self._space.subdivision, self._space.degree + 1)
        energy = DiscreteEnergy(richer, self._effort)
        if approximation.share != 1:
            energy.sample_remainder(self._remainder)
        if approximation.share and not energy.sample_trial(self._trial):
            raise FloatingPointError("The trial function is not finite.")
        state = state_of(richer.interpolate(self._space, values), state[TRIAL], state[REMAINDER])
        there = energy.evaluate(state)
        correction, solver = newton_step(energy, state, there.gradient, 0.01 * accuracy, CHECK_RTOL, coarse, norm)
        square = abs(float(there.gradient @ correction))
        indicators = solver.stiffness.top_squares(correction)
        decays = np.sqrt(indicators / np.maximum(tops, indicators).clip(min=1e-300))
        indicators = indicators + 1e-300
        indicators *= square / norm**2 / indicators.sum()
        gap = None
        if approximation.share:
            own = state_of(richer.interpolate(self._space, -self._interpolant), trial=1)
            gap = Gap(-self._interpolant, solver.stiffness.domain_squares(approximation.share * own))
        energy_error = abs(there.energy - rough_energy) + 4 * np.finfo(float).eps * there.size
        return Level(
            approximation,
            there.energy,
            energy_error,
            norm,
            indicators,
            decays,
            measures,
            densities,
            distance,
            moved / norm,
            gap,
            mean,
            fluxes,
        )

    def _minimise_alone(self, start: np.ndarray | None, accuracy: float) -> Minimum:
        space, energy = self._space, self._energy

        def state(values: np.ndarray) -> np.ndarray:
            return state_of(np.where(space.fixed, self._remainder.data, values), 0, 1)

        if start is not None:
            return minimise(energy, state(start), accuracy)
        states = [state(self._interpolant), state(space.formulation.scales.level.numpy())]
        energies = np.nan_to_num([energy.evaluate(each).energy for each in states], nan=np.inf, neginf=np.inf)
        return minimise(energy, states[int(energies.argmin())], accuracy)

    @cached_property
    def _interpolant(self) -> np.ndarray:
        """(N, m) the nodal values of T."""
        self._effort.spend(self._effort.trial_cost * len(self._space))
        values = self._trial(self._space.node_points())[:, 0].numpy().T
        return np.where(self._space.fixed, self._remainder.data, np.nan_to_num(values, posinf=0, neginf=0))

    def _distance(self, minimum: Minimum, other: np.ndarray) -> float:
        return minimum.solver.stiffness.norm(other - minimum.state)
