"""Choosing the lengths of the steps in time.

Each is the time between two results or switches over a power of 2, so that the stiffness's factors can be used again.
"""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..problems.schedule import Schedule
from ..support.errors import MeshquadError
from .state import NODAL, state_of
from .stepping import Stepper, TimeStep
from .stiffness import Stiffness

STRETCH = 1.5  # a step may be this many times the last, to fit the next interval
SHORTEST = 1e-12  # of the time, in whose rounding a shorter step would be lost
ROOM_TO_DOUBLE = 1 / 20  # of the error allowed: doubling a step multiplies the embedded method's by 16
FAR_TOO_LONG = 1 / ROOM_TO_DOUBLE  # times the error allowed, which halving the step would not mend
DEEP_CUT = 8  # the factor by which such a step is shortened
MOST_VARIATION = 0.5  # of the data's range within a step, so that none passes over a pulse
MOST_ATTEMPTS = 5000  # in one interval
FADED = 1e-4  # of the greatest norm so far: errors are relative to no less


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
        while share * span > STRETCH * self._length:
            share /= 2
        for _ in range(MOST_ATTEMPTS):
            now = start + span * done
            # A step starts at a multiple of its own length, so that the last one ends with the span.
            while done % share or self._schedule.variation_within(now, now + span * share) > MOST_VARIATION:
                share /= 2
            step = self._stepper.attempt(end - span * (1 - done - share), span * share)
            greatest_norm = max(self._greatest_norm, metric.norm(step.state - self._initial_level))
            variation = max(metric.norm_about_mean(step.state), FADED * greatest_norm)
            scale = ErrorScale(metric, variation, max(variation, min(greatest_norm, metric.norm(step.state))))
            wait = wanted - step.end
            error = max(self._stepper.lasting_error(scale.relative(gap), step.length, wait) for gap in step.gaps)
            of_allowed = error / self._error
            if not of_allowed <= 1 and step.length > SHORTEST * end:
                share /= 2 if of_allowed < FAR_TOO_LONG else DEEP_CUT
                continue

            self._stepper.accept(step)
            self._greatest_norm = greatest_norm
            done += share
            yield step, scale
            if of_allowed < ROOM_TO_DOUBLE:
                share *= 2
            # A step that takes the whole of a short interval says nothing against a longer one.
            self._length = span * share if share < 1 else max(self._length, span * share)
            if done == 1:
                return
        raise MeshquadError(
            f"The data change too fast: {MOST_ATTEMPTS:,} steps from t = {start:g} reach only {now:g}, and not "
            f"{end:g}. Ask for more times between those, or for a larger tol."
        )
