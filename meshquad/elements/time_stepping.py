"""Heat flow in time by Hairer and Wanner's SDIRK4, with elements and steps that are chosen for a tolerance.

Each of a step's five stages minimises an energy. The method is of order 4 and L-stable, and its last stage is its
result. In a state, the trial function's factor is that of the initial temperature, which so needs no interpolant, and
need not meet the Dirichlet data.

A step's length is the time between two results or switches over a power of 2, so that the stiffness's factors can be
used again.

A march chooses its steps. A second one follows it with one more degree, which shows the error in space, or with half
steps, which shows the error in time. Both are errors of the whole run, and not of one step.
"""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..problems.derived import slowest_rate
from ..problems.transient import SAME_TIME, Schedule, Transient
from ..problems.values import TIME
from ..rules import Seed
from ..support.errors import MeshquadError
from .adapt import CommonSpace, DegreeComparison
from .approximation import Function
from .effort import MET, SPENT, STALLED, Effort
from .linear_solver import LinearSolver
from .minimise import minimise
from .space import NODAL, TRIAL, KnownField, Space, nodal_values, state_of
from .stiffness import LEAST_NORM, Pencil, Stiffness
from .strategy import Discretisation, Goal, min_elements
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

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TimeOptions:
    """The choice of the time steps."""

    goal_share: float = 0.7
    """The errors in space and in time may each have this share of the goal, since their squares add up."""
    algebraic_share: float = 3e-3
    """A stage's solve may leave this share of the goal. The method's weights magnify that some tens of times."""
    error_rtol: float = 0.2
    """The relative error of the solve that only tells the size of a step's error."""
    work_ratio: float = 30
    """The work of a run through all the times, over that of a steady level."""
    first_share: float = 1 / 8
    """The first step to try, as a share of the first time."""
    stretch: float = 1.5
    """A step may be this many times the last, to fit the next interval."""
    doubling_share: float = 1 / 20
    """Double a step that makes less than this share of the error allowed, which multiplies the embedded method's by
    16."""
    deep_cut: int = 8
    """Divide a step by this, if halving it would not bring its error within what is allowed."""
    min_step: float = 1e-12
    """The shortest step, as a share of the time, in whose rounding a shorter one would be lost."""
    max_variation: float = 0.5
    """The data may cover this share of their range within a step, so that none passes over a pulse."""
    max_attempts: int = 5000
    """The most steps to try in one interval."""
    min_norm_share: float = 1e-4
    """Errors are relative to no less than this share of the greatest norm so far."""
    richardson_factor: float = 1.4
    """The error over its change with half steps. That is 1.07 at order 4, and 2 if the order fell to 1."""
    below_space: float = 3
    """The error in time need not be more than this many times below that in space."""
    max_rounds: int = 5
    """The most runs with ever shorter steps."""
    tightening_margin: float = 3
    """Each cuts the error allowed in a step by this many times the factor by which the last run missed."""
    max_tightening: float = 100
    """But it cuts that error by no more than this factor."""


OPTIONS = TimeOptions()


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
        For a time, gives a function that meets the Dirichlet data then.
    subdivision, degree
        The elements.
    effort : Effort
    accuracy : float
        The relative error that the linear solves may leave in a stage.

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
        lifting: Callable[[float], Function],
        subdivision: Subdivision,
        degree: int,
        effort: Effort,
        accuracy: float,
    ) -> None:
        formulation = transient.formulation
        self._uses_time = TIME in formulation.statement.users
        self._lifting = lifting
        self._accuracy = accuracy
        self._stiffness_is_constant = formulation.terms.quadratic and not formulation.terms.stiffness_uses_time
        self._loads_change = bool(formulation.timed_readings("domain", "boundary"))
        self._fixed_change = bool(formulation.timed_readings("fixed"))
        self.pencil = pencil = Pencil(formulation, transient.capacity, subdivision, degree, effort)

        self._fixed = np.flatnonzero(pencil.space.fixed)
        self._fixed_points = pencil.space.node_points(self._fixed)
        self._fixed_values = None if self._fixed_change else self._read_fixed(0.0)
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
            # The last stage's time has no rounding, since the data may switch just after.
            time = end if row is BELOW_DIAGONAL[-1] else end - length * (1 - DIAGONAL - sum(row))
            known = self.state + sum(weight * change for weight, change in zip(row, changes, strict=True))
            stage = self._minimum(shift, known, stage, time)
            changes.append((stage - known) / DIAGONAL)
        gaps = [stage - self.state - np.dot(THIRD_ORDER, changes)]
        if self._rate is not None and self._uses_time:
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
        pencil.set_shift(shift)
        pencil.energy.load = pencil.mass @ known
        return known + self._mass_solver.solve(pencil.energy.evaluate(self.state).gradient, atol * shift**0.5)

    def lasting_error(self, gap: np.ndarray, length: float, wait: float) -> float:
        """Estimate the energy norm of what is left of a gap of the latest step, of some `length`, after a `wait`.

        One more stage damps the gap as the method does, after Shampine. Diffusion then goes on to smooth it.
        """
        assert self._solver is not None
        span = DIAGONAL * length
        load = self._heat(gap) / span
        square = abs(float(load @ self._solver.solve(load, 0, OPTIONS.error_rtol)))
        return (square * span / (span + wait)) ** 0.5

    @cached_property
    def _mass_solver(self) -> LinearSolver:
        return LinearSolver(self.pencil.mass)

    def _heat(self, state: np.ndarray) -> np.ndarray:
        """Multiply a state by the mass matrix, with its share of the initial temperature."""
        return self.pencil.mass @ state + state[TRIAL] * self._initial_heat

    def _read_fixed(self, time: float) -> np.ndarray:
        return self._lifting(time)(self._fixed_points)[0, 0].numpy()

    def _minimum(self, shift: float, known: np.ndarray, guess: np.ndarray, time: float) -> np.ndarray:
        """Minimise the steady energy at a `time` plus ½ `shift` ∫ capacity (u - `known`)²."""
        pencil = self.pencil
        state = guess.copy()
        state[self._fixed] = self._read_fixed(time) if self._fixed_change else self._fixed_values
        pencil.set_shift(shift, time if self._loads_change else None)
        pencil.energy.load = shift * self._heat(known)
        if not self._stiffness_is_constant:
            minimum = minimise(pencil.energy, state, self._accuracy)
            self._solver = minimum.solver
            return minimum.state
        if self._solver is None or shift != self._factored_shift:
            self._solver = LinearSolver(pencil.stiffness(shift, state))
            self._factored_shift = shift
        return state - self._solver.solve(pencil.energy.evaluate(state).gradient, 0, self._accuracy)


class ErrorScale(NamedTuple):
    """The norms, in a `metric`, to which the errors of a march are relative.

    A body that warms evenly has next to no `variation`, so an error in its `level` is set against that instead.
    """

    metric: Stiffness
    variation: float  # of u about its mean
    level: float  # of u, or of its change since the start if that is less; no less than the variation

    def relative(self, error: np.ndarray) -> np.ndarray:
        """Divide an error by the variation, or its uniform part by the level in a body with no fixed values."""
        space = self.metric.space
        bodies = space.bodies
        is_loose = np.bincount(bodies, space.fixed[:, 0]) == 0
        if not is_loose.any():
            return error / self.variation
        products = self.metric @ error, self.metric @ state_of(np.ones(space.shape))
        of_error, of_ones = (np.bincount(bodies, each[NODAL]) for each in products)
        uniform = state_of((is_loose * of_error / of_ones)[bodies])  # the nearest in the metric
        return (error - uniform) / self.variation + uniform / self.level


class StepControl:
    """Chooses a stepper's steps, so that each makes at most some relative `error`. The first may have this `length`."""

    def __init__(self, stepper: Stepper, schedule: Schedule, error: float, length: float) -> None:
        self._stepper = stepper
        self._schedule = schedule
        self._error = error
        self._length = length  # to try next
        self._initial_level = stepper.guess
        self._greatest_norm = 0.0  # so far, of u less that level

    def steps(
        self, start: float, end: float, wanted: float, metric: Stiffness
    ) -> Iterator[tuple[TimeStep, ErrorScale]]:
        """Take steps over an interval, for a result at the time `wanted`.

        Give each with the scale of its errors in the `metric`.
        """
        span = end - start
        done = Fraction(0)  # of the span
        share = Fraction(1)  # of the span, for the next step
        if start == 0:  # a result's rate must be on the elements, and the first step's is not
            share /= 2
        while share * span > OPTIONS.stretch * self._length:
            share /= 2
        for _ in range(OPTIONS.max_attempts):
            now = start + span * done
            # A step starts at a multiple of its own length, so that the last one ends with the span.
            while done % share or self._schedule.variation_within(now, now + span * share) > OPTIONS.max_variation:
                share /= 2
            step = self._stepper.attempt(end - span * (1 - done - share), span * share)
            greatest_norm = max(self._greatest_norm, metric.norm(step.state - self._initial_level))
            variation = max(metric.norm_about_mean(step.state), OPTIONS.min_norm_share * greatest_norm)
            scale = ErrorScale(metric, variation, max(variation, min(greatest_norm, metric.norm(step.state))))
            wait = wanted - step.end
            error = max(self._stepper.lasting_error(scale.relative(gap), step.length, wait) for gap in step.gaps)
            of_allowed = error / self._error
            if not of_allowed <= 1 and step.length > OPTIONS.min_step * end:
                share /= 2 if of_allowed < 1 / OPTIONS.doubling_share else OPTIONS.deep_cut
                continue

            self._stepper.accept(step)
            self._greatest_norm = greatest_norm
            done += share
            yield step, scale
            if of_allowed < OPTIONS.doubling_share:
                share *= 2
            # A step that takes the whole of a short interval says nothing against a longer one.
            self._length = span * share if share < 1 else max(self._length, span * share)
            if done == 1:
                return
        raise MeshquadError(
            f"The data change too fast: {OPTIONS.max_attempts:,} steps from t = {start:g} reach only {now:g}, and not "
            f"{end:g}. Ask for more times between those, or for a larger tol."
        )


class Snapshot(NamedTuple):
    """The state at one time, as the minimum of the steady energy plus ∫ capacity (½ `shift` u² - `known` u)."""

    time: float  # just before that asked for, if the data switch then
    shift: float
    known: KnownField
    norm_share: float  # the norm of u about its mean, over that to which the errors are relative
    space_error: float
    time_error: float
    steps: int  # so far


class _Taken(NamedTuple):
    """A step that has been accepted, with what measures its errors."""

    step: TimeStep
    shift: float
    scale: ErrorScale  # in the norm of K + shift M
    weight: float  # its share of the time up to the next result
    is_result: bool  # it ends at one of the times asked for


class TimeIntegrator:
    """Finds the states at some times.

    Parameters
    ----------
    transient : Transient
    lifting : function
        For a time, gives a function that meets the Dirichlet data then.
    times : list of float
        In rising order.
    goal : Goal
        For space and time together.
    effort : Effort
    on_step : function
        Called with the time after each step.
    """

    def __init__(
        self,
        transient: Transient,
        lifting: Callable[[float], Function],
        times: list[float],
        goal: Goal,
        effort: Effort,
        on_step: Callable[[float], None],
    ) -> None:
        self._transient = transient
        self._lifting = lifting
        self._times = times
        self._goal = goal._replace(error=OPTIONS.goal_share * goal.error)
        self._effort = effort
        self._on_step = on_step
        self._step_error = goal.error  # that which one step may make
        self._slowest_rate = slowest_rate(transient.formulation, transient.capacity)
        self._schedule = Schedule.of(transient.formulation.timed_readings(), times[-1])

    def run(self, seed: Seed) -> tuple[list[Snapshot], str]:
        """Choose the elements, and then the steps. Give the states, and the reason why they are no better."""
        transient = self._transient
        searched = transient.overview(self._schedule.searched_times(), self._slowest_rate)
        common = CommonSpace(searched, self._lifting(self._times[-1]), self._goal, self._effort, seed)
        least = min_elements(transient.formulation)
        elements, space_errors, reason = common.refine(self._with_richer_space, least, OPTIONS.work_ratio)

        target = max(self._goal.error, space_errors.min() / OPTIONS.below_space)
        for _ in range(OPTIONS.max_rounds):
            snapshots = self._with_half_steps(elements, space_errors)
            worst = max(each.time_error for each in snapshots)
            log.info("%d steps in time: error %.3g", snapshots[-1].steps, worst)
            if worst <= target:
                return snapshots, reason
            if self._effort.overspent:
                return snapshots, SPENT
            self._step_error /= min(OPTIONS.tightening_margin * worst / target, OPTIONS.max_tightening)
        return snapshots, STALLED if reason == MET else reason

    def _stepper(self, elements: Discretisation, extra_degrees: int = 0) -> Stepper:
        degree = elements.degree + extra_degrees
        accuracy = OPTIONS.algebraic_share * self._goal.error
        return Stepper(self._transient, self._lifting, elements.subdivision, degree, self._effort, accuracy)

    def _with_richer_space(self, elements: Discretisation, aim: float) -> DegreeComparison:
        """March on some elements, and follow with one more degree.

        An error may have been made elsewhere and earlier, so all the steps count in marking the elements.
        """
        own = self._stepper(elements)
        rich = self._stepper(elements, extra_degrees=1)
        comparison = DegreeComparison(own.pencil.energy)
        rich_metric = None  # made afresh for each result
        for taken in self._steps(own):
            rich.advance(taken.step.end, taken.step.length)
            if rich_metric is None:
                rich_metric = rich.pencil.stiffness(taken.shift, rich.state)
            scale = taken.scale
            change = rich.state - rich.pencil.embedded(own.pencil.space, own.state)
            # Where only the richer space has met a source, u itself is zero, and is all error.
            least = rich_metric.norm(change) if scale.variation == LEAST_NORM else 0.0
            relative = ErrorScale(rich_metric, max(scale.variation, least), max(scale.level, least)).relative(change)
            weight = taken.weight + 1 if taken.is_result else taken.weight
            comparison.add(scale.metric, rich_metric, own.state / scale.variation, relative, weight)
            if taken.is_result:
                error = rich_metric.norm(relative)
                share = scale.metric.norm_about_mean(own.state) / scale.variation
                comparison.errors.append(comparison.add_hidden(rich.pencil.energy, rich.state, change, error, share))
                rich_metric = None
        return comparison

    def _with_half_steps(self, elements: Discretisation, space_errors: np.ndarray) -> list[Snapshot]:
        """March on some elements, and follow with half steps."""
        own = self._stepper(elements)
        halved = self._stepper(elements)
        space = Space(self._transient.formulation, elements.subdivision, elements.degree)
        snapshots: list[Snapshot] = []
        for count, taken in enumerate(self._steps(own), 1):
            step, scale = taken.step, taken.scale
            halved.advance(step.end - step.length / 2, step.length / 2)
            halved.advance(step.end, step.length / 2)
            if taken.is_result:
                known = own.known(taken.shift, OPTIONS.algebraic_share * self._goal.error * scale.variation)
                snapshot = Snapshot(
                    time=step.end,
                    shift=taken.shift,
                    known=KnownField(space, nodal_values(space, known)),
                    norm_share=scale.metric.norm_about_mean(own.state) / scale.variation,
                    space_error=float(space_errors[len(snapshots)]),
                    time_error=OPTIONS.richardson_factor * scale.metric.norm(scale.relative(halved.state - own.state)),
                    steps=count,
                )
                snapshots.append(snapshot)
        return snapshots

    def _steps(self, stepper: Stepper) -> Iterator[_Taken]:
        """Advance a stepper through all the times, and give each step once it is taken."""
        control = StepControl(stepper, self._schedule, self._step_error, OPTIONS.first_share * self._times[0])
        start = 0.0
        for time in self._times:
            stops = self._schedule.stops(start, time)
            # This much of the mass makes a norm of the energy on an insulated body, and hardly changes it on another.
            shift = min(self._slowest_rate, 1 / time)
            metric = stepper.pencil.stiffness(shift, stepper.guess, stops[-1])
            for stop in stops:
                for step, scale in control.steps(start, stop, time, metric):
                    self._on_step(step.end)
                    yield _Taken(step, shift, scale, weight=step.length / time, is_result=step.end == stops[-1])
                start = stop
                if self._schedule.switches_at(stop):
                    stepper.forget_rate()
