"""Heat flow in time: a Poisson problem, a capacity, and the temperature at the start."""

from dataclasses import dataclass
from typing import cast

import numpy as np
from torch import Tensor

from ..support.errors import MeshquadError, MeshquadWarning, filtering
from ..support.functions import Data
from .builder import Builder
from .data import Piecewise, positive
from .domain import Domain
from .exchange import BELOW_ZERO
from .formulation import Formulation
from .inertia import Amended, with_inertia
from .poisson import Poisson
from .problem import Problem, at_instant, formulation_of
from .terms import Coefficients, Term, coefficients_on
from .values import TIME, Values


@dataclass(frozen=True)
class Capacity:
    """The weight of u² in the heat that a body stores."""

    domain: Domain
    values: Piecewise

    @classmethod
    def of(cls, formulation: Formulation, capacity: Data) -> "Capacity":
        values = _bare_builder(formulation).in_cells("capacity", capacity, check=positive, required=True)
        if values.uses_time:
            raise MeshquadError("capacity uses the time t, but it may vary only from place to place.")
        return cls(formulation.domain, values)

    def __call__(self, x: Tensor, cells: np.ndarray) -> Tensor:
        return self.values(x, cells) * self.domain.weight(x)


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
        self.initial = _bare_builder(self.formulation).in_cells("initial", initial, required=True)
        probe = self.formulation.domain.probe
        coldest = float(self.initial(probe.nodes, probe.cells.numpy()).min())
        if coldest < 0 and not self.formulation.terms.quadratic:
            raise MeshquadError(f"initial is {coldest:.6g} in places. {BELOW_ZERO}")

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


def _bare_builder(formulation: Formulation) -> Builder:
    """Make a builder on the formulation's mesh, with no data yet, at the time 0."""
    with filtering("ignore", category=MeshquadWarning):  # they were given when the problem was made
        return Builder(formulation.mesh, None, {}, Values({TIME: 0.0}))
