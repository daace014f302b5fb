"""Marching heat flow through time, with elements and steps that are chosen for a tolerance.

A march chooses its steps. A second one follows it with one more degree, which shows the error in space, or with half
steps, which shows the error in time. Both are errors of the whole run, and not of one step.
"""

import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..problems.inertia import slowest_rate
from ..problems.schedule import Schedule
from ..problems.transient import Transient
from ..rules import Seed
from .common import CommonSpace, DegreeComparison
from .effort import Effort
from .known import KnownField
from .reasons import MET, SPENT, STALLED
from .remainder import Function
from .space import Space
from .state import nodal_values
from .step_control import ErrorScale, StepControl
from .stepping import Stepper, TimeStep
from .stiffness import LEAST_NORM
from .strategy import MEASURING_ELEMENTS, Discretisation, Goal

log = logging.getLogger(__name__)

SHARE = 0.7  # of the goal, for space and again for time: their squares add up
ALGEBRA = 3e-3  # of the goal; the method's weights magnify a stage's error some tens of times
PACE = 30  # the work of a march, over that of a steady level
FIRST_SHARE = 1 / 8  # of the first time, for the first step
UNSEEN_IN_TIME = 1.4  # an error over its change with half steps: 1.07 at order 4, and 2 if it fell to order 1
BELOW_SPACE = 3  # it is no use for the error in time to be more than this many times below that in space
MOST_ROUNDS = 5  # of ever shorter steps
TIGHTENING_MARGIN = 3  # a further round cuts the error of a step by this many times the factor by which the run missed
MOST_TIGHTENING = 100  # but by no more than this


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
        Meets the Dirichlet data at the clock's time.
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
        lifting: Function,
        times: list[float],
        goal: Goal,
        effort: Effort,
        on_step: Callable[[float], None],
    ) -> None:
        self._transient = transient
        self._lifting = lifting
        self._times = times
        self._goal = goal._replace(error=SHARE * goal.error)
        self._effort = effort
        self._on_step = on_step
        self._step_error = goal.error  # that which one step may make
        self._slowest_rate = slowest_rate(transient.formulation, transient.capacity)
        self._schedule = Schedule.of(transient.formulation.timed_readings(), transient.clock, times[-1])

    def run(self, seed: Seed) -> tuple[list[Snapshot], str]:
        """Choose the elements, and then the steps. Give the states, and the reason why they are no better."""
        transient = self._transient
        transient.clock.time = self._times[-1]
        searched = transient.overview(self._schedule.searched_times(), self._slowest_rate)
        common = CommonSpace(searched, self._lifting, self._goal, self._effort, seed)
        least = MEASURING_ELEMENTS[transient.formulation.mesh.dim]
        elements, space_errors, reason = common.refine(self._with_richer_space, least, PACE)

        target = max(self._goal.error, space_errors.min() / BELOW_SPACE)
        for _ in range(MOST_ROUNDS):
            snapshots = self._with_half_steps(elements, space_errors)
            worst = max(each.time_error for each in snapshots)
            log.info("%d steps in time: error %.3g", snapshots[-1].steps, worst)
            if worst <= target:
                return snapshots, reason
            if self._effort.overspent:
                return snapshots, SPENT
            self._step_error /= min(TIGHTENING_MARGIN * worst / target, MOST_TIGHTENING)
        return snapshots, STALLED if reason == MET else reason

    def _stepper(self, elements: Discretisation, extra_degrees: int = 0) -> Stepper:
        degree = elements.degree + extra_degrees
        accuracy = ALGEBRA * self._goal.error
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
                known = own.known(taken.shift, ALGEBRA * self._goal.error * scale.variation)
                snapshot = Snapshot(
                    time=step.end,
                    shift=taken.shift,
                    known=KnownField(space, nodal_values(space, known)),
                    norm_share=scale.metric.norm_about_mean(own.state) / scale.variation,
                    space_error=float(space_errors[len(snapshots)]),
                    time_error=UNSEEN_IN_TIME * scale.metric.norm(scale.relative(halved.state - own.state)),
                    steps=count,
                )
                snapshots.append(snapshot)
        return snapshots

    def _steps(self, stepper: Stepper) -> Iterator[_Taken]:
        """Advance a stepper through all the times, and give each step once it is taken."""
        control = StepControl(stepper, self._schedule, self._step_error, FIRST_SHARE * self._times[0])
        start = 0.0
        for time in self._times:
            stops = self._schedule.stops(start, time)
            # This much of the mass makes a norm of the energy on an insulated body, and hardly changes it on another.
            shift = min(self._slowest_rate, 1 / time)
            self._transient.clock.time = stops[-1]
            metric = stepper.pencil.stiffness(shift, stepper.guess)
            for stop in stops:
                for step, scale in control.steps(start, stop, time, metric):
                    self._on_step(step.end)
                    yield _Taken(step, shift, scale, weight=step.length / time, is_result=step.end == stops[-1])
                start = stop
                if self._schedule.switches_at(stop):
                    stepper.forget_rate()
