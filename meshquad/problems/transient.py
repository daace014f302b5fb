"""Heat flow in time: a Poisson problem, a capacity, the temperature at the start, and when the data switch."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from torch import Tensor

from ..support.errors import MeshquadError
from ..support.functions import Data
from .data import Reading
from .derived import Amended, Capacity, bare_builder, with_inertia
from .formulation import Formulation
from .poisson import BELOW_ZERO, Poisson
from .problem import Problem, at_instant, formulation_of
from .terms import Coefficients, Term, coefficients_on
from .values import TIME

SCANNED_TIMES = 1000  # so a pulse is seen if it lasts a thousandth of the run
STEADY = 1e-9  # of a datum's size: a smaller change may be rounding
SUDDEN = 1.5  # a change this many times that in a neighbouring interval may hold a switch
SHARPNESS = 1e-9  # of its time, to which a switch is located
SAME_TIME = 4 * SHARPNESS  # relative: a switch this close to a time counts as at that time
FADED = 1 / 8  # of the change over an interval. A smooth one halves with the interval, and a jump stays
MOST_HALVINGS = 80  # which only a switch at the very start takes
# Shares of the run at which the data are searched for small features. They are uneven, so that no period fits them.
SEARCHED_SHARES = (0.03, 0.11, 0.24, 0.38, 0.51, 0.67, 0.82, 1.0)


class Transient:
    """A problem in time: capacity ∂u/∂t + the steady problem's operator = its loads.

    Attributes
    ----------
    formulation : Formulation
        Of the steady problem, at the time 0.
    capacity : Capacity
    initial : Piecewise
    """

    def __init__(self, problem: Problem, capacity: Data, initial: Data) -> None:
        if not isinstance(problem, Poisson):
            raise MeshquadError(f"evolve is for heat flow, and needs a Poisson problem, not {type(problem).__name__}.")
        self.formulation = formulation_of(at_instant(problem, 0.0))
        self.capacity = Capacity.of(self.formulation, capacity)
        self.initial = bare_builder(self.formulation).in_cells("initial", initial, required=True)
        probe = self.formulation.domain.probe
        coldest = float(self.initial(probe.nodes, probe.cells.numpy()).min())
        if coldest < 0 and not self.formulation.terms.quadratic:
            raise MeshquadError(f"initial is {coldest:.6g} in places. {BELOW_ZERO}", key="initial")

    def overview(self, times: list[float], rate: float) -> Formulation:
        """Give a steady problem with the small features of this one at some `times`, for a search to find them.

        Its data are means over those times, and it is drawn to the initial temperature at some `rate`.
        """
        formulation = self.formulation.at({TIME: max(times)})
        assert formulation.terms.boundary is not None
        if TIME in formulation.statement.users:
            inside, outside = _Averaged(formulation.terms.domain, times), _Averaged(formulation.terms.boundary, times)
            data = coefficients_on(cast(Term, outside), formulation.domain.boundary_probe)
            formulation = formulation.with_terms(domain=inside, boundary=outside, boundary_probe_data=data)
        if self.initial.may_hide_detail or self.capacity.values.may_hide_detail:
            formulation = formulation.with_terms(varies_in_domain=True)
        return with_inertia(formulation, self.capacity, rate, lambda x, cells: rate * self.initial(x, cells)[None])


class _Averaged(Amended):
    """A term with the mean of its coefficients at some times."""

    def __init__(self, term: Term, times: list[float]) -> None:
        super().__init__(term)
        self._times = times

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        means: Coefficients = {}
        for time in self._times:
            for key, values in self._term.at({TIME: time}).coefficients(x, cells, normals).items():
                means[key] = means.get(key, 0) + values / len(self._times)
        return means


class Schedule(NamedTuple):
    """What a scan of the data has found."""

    switches: list[float]  # the time just before each jump
    times: np.ndarray
    variation: np.ndarray  # by each of the times: how far the data have moved smoothly, to and fro, over their range

    @classmethod
    def of(cls, readings: list[Reading], end: float) -> "Schedule":
        """Scan the `readings` from time 0 to the `end`."""
        times = np.linspace(0, end, SCANNED_TIMES + 1)
        switches = []
        moves = np.zeros(SCANNED_TIMES)
        for reading in readings:
            read = partial(_read, reading)
            table = np.stack([read(time) for time in times.tolist()])
            span = max(np.ptp(table, axis=0).max(), STEADY * np.abs(table).max())
            changes = np.abs(np.diff(table, axis=0)).max(1)
            padded = np.pad(changes, 1, mode="reflect")
            calmer_neighbour = np.minimum(padded[:-2], padded[2:])
            for number in np.flatnonzero(changes > SUDDEN * calmer_neighbour + STEADY * span):
                before = _last_time_before_jump(read, times[number], times[number + 1])
                if before is not None:
                    changes[number] = 0
                    switches.append(before)
            moves = np.maximum(moves, changes / (span or 1))
        return cls(sorted(switches), times, np.append(0, moves.cumsum()))

    def variation_within(self, start: float, end: float) -> float:
        """Say how far the data move smoothly between two times, over their range."""
        before, after = np.interp([start, end], self.times, self.variation)
        return after - before

    def searched_times(self) -> list[float]:
        """Choose the times at which to search the data for small features.

        They are spread over the run, over the data's smooth changes, and over the intervals between their switches.
        """
        shares = np.array(SEARCHED_SHARES)
        times = [shares * self.times[-1]]
        if self.variation[-1] > 0:
            times.append(self.times[np.searchsorted(self.variation, shares[::2] * self.variation[-1])])
        if self.switches:
            bounds = np.array([0, *self.switches, self.times[-1]])
            missed = np.setdiff1d(np.arange(1, len(bounds)), np.searchsorted(bounds, np.concatenate(times)))
            missed = missed[:: 1 + len(missed) // len(shares)]
            times.append((bounds[missed - 1] + bounds[missed]) / 2)
        return np.concatenate(times).tolist()

    def switches_at(self, time: float) -> bool:
        return any(abs(each - time) <= SAME_TIME * time for each in self.switches)

    def stops(self, start: float, end: float) -> list[float]:
        """Give the switches between two times, and then the `end`. That gives way to a switch just before it."""
        found = [start]
        for time in [*(each for each in self.switches if each < end), end]:
            if time > found[-1] * (1 + SAME_TIME) or (time == end and len(found) == 1):
                found.append(time)
        return found[1:]


def _read(reading: Reading, time: float) -> np.ndarray:
    return reading({TIME: time}).numpy().flatten()


def _last_time_before_jump(read: Callable[[float], np.ndarray], low: float, high: float) -> float | None:
    """Bisect towards the greater change. Give None if that fades, as a smooth one does."""
    first, last = read(low), read(high)
    whole = np.abs(last - first).max()
    for _ in range(MOST_HALVINGS):
        if high - low <= SHARPNESS * high:
            break
        halfway = (low + high) / 2
        middle = read(halfway)
        if np.abs(middle - first).max() > np.abs(last - middle).max():
            high, last = halfway, middle
        else:
            low, first = halfway, middle
        if np.abs(last - first).max() < FADED * whole:
            return None
    return float(low)
