"""One step in time on one space, by Hairer and Wanner's SDIRK4. Each of its five stages minimises an energy.

The method is of order 4 and L-stable, and its last stage is its result. In a state, the trial function's factor is
that of the initial temperature, which so needs no interpolant, and need not meet the Dirichlet data.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..problems.schedule import SAME_TIME
from ..problems.transient import Transient
from .effort import Effort
from .minimise import minimise
from .pencil import Pencil
from .remainder import Function
from .solvers import LinearSolver
from .state import NODAL, TRIAL, state_of
from .subdivision import Subdivision

# Butcher's tableau. A stage's time, as a share of the step, is the sum of its row.
DIAGONAL = 1 / 4
BELOW_DIAGONAL = (
    (),
    (1 / 2,),
    (17 / 50, -1 / 25),
    (371 / 1360, -137 / 2720, 15 / 544),
    (25 / 24, -49 / 48, 125 / 16, -85 / 12),
)
THIRD_ORDER = (59 / 48, -17 / 96, 225 / 32, -85 / 12, 0)  # the weights of the embedded method
# No stage lies in the first quarter of a step, where the data may jump. These weights, on the last step's ∂u/∂t and
# then the stages', also give zero to third order, and such a jump shows in them.
WITH_START = (1 / 4, -11 / 16, -11 / 32, 25 / 32, 0, 0)
ROUGH_RTOL = 0.2  # enough to tell the size of an error


class TimeStep(NamedTuple):
    """A step that has been tried."""

    end: float
    length: float
    state: np.ndarray
    rate: np.ndarray  # ∂u/∂t at the end, whose rounding grows as the step gets shorter
    gaps: list[np.ndarray]  # from the state to those of the embedded methods


class Stepper:
    """Steps from the initial temperature.

    Parameters
    ----------
    transient : Transient
    lifting : function
        Meets the Dirichlet data at the clock's time.
    subdivision, degree
        The elements.
    effort : Effort
    accuracy : float
        The relative error that the algebra may leave in a stage.

    Attributes
    ----------
    pencil : Pencil
    state : ndarray
        After the last step that was accepted.
    guess : ndarray
        That state. At the start it is the constant with the same heat in each body.
    """

    def __init__(
        self,
        transient: Transient,
        lifting: Function,
        subdivision: Subdivision,
        degree: int,
        effort: Effort,
        accuracy: float,
    ) -> None:
        formulation = transient.formulation
        self._clock = transient.clock
        self._lifting = lifting
        self._accuracy = accuracy
        self._stiffness_is_constant = formulation.quadratic and not formulation.stiffness_uses_time
        self._loads_change = bool(formulation.timed_readings("domain", "boundary"))
        self._fixed_change = bool(formulation.timed_readings("fixed"))
        self.pencil = pencil = Pencil(formulation, transient.capacity, subdivision, degree, effort)

        self._fixed = np.flatnonzero(pencil.space.fixed)
        self._fixed_points = pencil.space.node_points(self._fixed)
        self._fixed_values = self._read_fixed()
        self._initial_heat = pencil.moments(transient.initial)
        bodies = pencil.space.bodies
        capacities = pencil.mass @ state_of(np.ones(pencil.space.shape))
        levels = np.bincount(bodies, self._initial_heat[NODAL]) / np.bincount(bodies, capacities[NODAL])
        self.guess = state_of(levels[bodies])
        self.state = state_of(np.zeros(pencil.space.shape), trial=1)
        self._solver: LinearSolver | None = None
        self._factored_shift = 0.0
        self._rate: np.ndarray | None = None  # ∂u/∂t now, if the last step tells it

    def attempt(self, end: float, length: float) -> TimeStep:
        """Try a step of some `length`, up to the time `end`."""
        shift = 1 / (DIAGONAL * length)
        stage = self.guess
        changes: list[np.ndarray] = []  # each stage's ∂u/∂t, times the length
        for row in BELOW_DIAGONAL:
            if row is BELOW_DIAGONAL[-1]:  # with no rounding, since the data may switch just after
                self._clock.time = end
            else:
                self._clock.time = end - length * (1 - DIAGONAL - sum(row))
            known = self.state + sum(weight * change for weight, change in zip(row, changes, strict=True))
            stage = self._minimum(shift, known, stage)
            changes.append((stage - known) / DIAGONAL)
        gaps = [stage - self.state - np.dot(THIRD_ORDER, changes)]
        if self._rate is not None and self._clock.readers:
            gaps.append(np.dot(WITH_START, [length * self._rate, *changes]))
        return TimeStep(end, length, stage, changes[-1] / length, gaps)

    def accept(self, step: TimeStep) -> None:
        """Go on from the end of a step."""
        self.state = self.guess = step.state
        if self._rate is None or step.length > SAME_TIME * step.end:
            self._rate = step.rate

    def forget_rate(self) -> None:
        """Say that ∂u/∂t jumps now."""
        self._rate = None

    def advance(self, end: float, length: float) -> None:
        """Take a step, whatever its error."""
        self.accept(self.attempt(end, length))

    def known(self, shift: float, atol: float) -> np.ndarray:
        """Give the w for which the state minimises the steady energy plus ∫ capacity (½ `shift` u² - w u), to `atol`.

        That is shift u - ∂u/∂t. The last step gives only a guess at the rate, which the heat equation itself corrects.
        """
        assert self._rate is not None
        pencil = self.pencil
        known = shift * self.state - self._rate
        pencil.set_shift(shift, afresh=self._loads_change)
        pencil.energy.load = pencil.mass @ known
        return known + self._mass_solver.solve(pencil.energy.evaluate(self.state).gradient, atol * shift**0.5)

    def lasting_error(self, gap: np.ndarray, length: float, wait: float) -> float:
        """Estimate the energy norm of what is left of a gap of the latest step, of some `length`, after a `wait`.

        One more stage damps the gap as the method does, after Shampine. Diffusion then goes on to smooth it.
        """
        assert self._solver is not None
        span = DIAGONAL * length
        load = self._heat(gap) / span
        square = abs(float(load @ self._solver.solve(load, 0, ROUGH_RTOL)))
        return (square * span / (span + wait)) ** 0.5

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return LinearSolver(self.pencil.mass)

    def _heat(self, state: np.ndarray) -> np.ndarray:
        """Multiply a state by the mass matrix, with its share of the initial temperature."""
        return self.pencil.mass @ state + state[TRIAL] * self._initial_heat

    def _read_fixed(self) -> np.ndarray:
        return self._lifting(self._fixed_points)[0, 0].numpy()

    def _minimum(self, shift: float, known: np.ndarray, guess: np.ndarray) -> np.ndarray:
        """Minimise the steady energy plus ½ `shift` ∫ capacity (u - `known`)²."""
        pencil = self.pencil
        state = guess.copy()
        state[self._fixed] = self._read_fixed() if self._fixed_change else self._fixed_values
        pencil.set_shift(shift, afresh=self._loads_change)
        pencil.energy.load = shift * self._heat(known)
        if not self._stiffness_is_constant:
            minimum = minimise(pencil.energy, state, self._accuracy)
            self._solver = minimum.solver
            return minimum.state
        if self._solver is None or shift != self._factored_shift:
            self._solver = LinearSolver(pencil.stiffness(shift, state))
            self._factored_shift = shift
        return state - self._solver.solve(pencil.energy.evaluate(state).gradient, 0, self._accuracy)
