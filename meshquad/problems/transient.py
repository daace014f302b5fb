"""Heat flow in time: a Poisson problem, a capacity, and the temperature at the start."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from ..support.errors import MeshquadError, MeshquadWarning, filtering
from ..support.functions import Data
from .clock import Clock, at_time
from .contract import Coefficients, Formulation, Problem, Term, formulation_of, restated
from .data import Piecewise, positive
from .domain import Domain
from .exchange import BELOW_ZERO
from .inertia import Amended, with_inertia
from .poisson import Poisson


@dataclass(frozen=True)
class Capacity:
    """The weight of u² in the heat that a body stores."""

    formulation: Formulation
    values: Piecewise

    @classmethod
    def of(cls, formulation: Formulation, capacity: Data) -> "Capacity":
        values = _bare_domain(formulation).in_cells("capacity", capacity, check=positive, required=True)
        if values.uses_time:
            raise MeshquadError("capacity uses the time t, but it may vary only from place to place.")
        return cls(formulation, values)

    def __call__(self, x: Tensor, cells: np.ndarray) -> Tensor:
        return self.values(x, cells) * self.formulation.weight(x)


class Transient:
    """A problem in time: capacity ∂u/∂t + the steady problem's operator = its loads.

    Attributes
    ----------
    formulation : Formulation
        Of the steady problem, with a `clock` of its own, which a solver may set.
    capacity : Capacity
    initial : Piecewise
    """

    def __init__(self, problem: Problem, capacity: Data, initial: Data) -> None:
        if not isinstance(problem, Poisson):
            raise MeshquadError(f"evolve is for heat flow, and needs a Poisson problem, not {type(problem).__name__}.")
        self.formulation = formulation_of(at_instant(problem, 0.0))
        assert self.formulation.clock is not None
        self.clock = self.formulation.clock
        self.capacity = Capacity.of(self.formulation, capacity)
        self.initial = _bare_domain(self.formulation).in_cells("initial", initial, required=True)
        probe = self.formulation.probe
        coldest = float(self.initial(probe.nodes, probe.cells.numpy()).min())
        if coldest < 0 and not self.formulation.quadratic:
            raise MeshquadError(f"initial is {coldest:.6g} in places. {BELOW_ZERO}")

    def overview(self, times: list[float], rate: float) -> Formulation:
        """Give a steady problem with the small features of this one at some `times`, for a search to find them.

        Its data are means over those times, and it is drawn to the initial temperature at some `rate`.
        """
        formulation = self.formulation
        assert formulation.boundary_term is not None
        if self.clock.readers:
            inside: Any = _Averaged(formulation.domain_term, self.clock, times)
            outside: Any = _Averaged(formulation.boundary_term, self.clock, times)
            probe = formulation.boundary_probe
            data = outside.coefficients(probe.nodes, probe.cells.numpy(), probe.normals)
            formulation = replace(formulation, domain_term=inside, boundary_term=outside, boundary_probe_data=data)
        if self.initial.may_hide_detail or self.capacity.values.may_hide_detail:
            formulation = replace(formulation, varies_in_domain=True)
        return with_inertia(formulation, self.capacity, rate, lambda x, cells: rate * self.initial(x, cells)[None])


class _Averaged(Amended):
    """A term with the mean of its coefficients at some times."""

    def __init__(self, term: Term, clock: Clock, times: list[float]) -> None:
        super().__init__(term)
        self._clock = clock
        self._times = times

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        before = self._clock.time
        means: Coefficients = {}
        for time in self._times:
            self._clock.time = time
            for key, values in self._term.coefficients(x, cells, normals).items():
                means[key] = means.get(key, 0) + values / len(self._times)
        self._clock.time = before
        return means


def at_instant(problem: Problem, time: float) -> Problem:
    """State a problem again with its data at one time. It need have no steady state."""
    with at_time(time):
        return restated(problem)


def _bare_domain(formulation: Formulation) -> Domain:
    """Make a domain on the formulation's mesh, with no data yet, and a clock that stays at 0."""
    with filtering("ignore", category=MeshquadWarning):  # they were given when the problem was made
        return Domain(formulation.mesh, None, {}, Clock())
