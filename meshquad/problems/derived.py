"""The problems that `evolve` and `eigenmodes` derive from the user's.

A step in time, or towards an eigenmode, minimises the steady energy plus ∫ m (½ σ u·u - w·u), where m is the mass or
the capacity, σ is a shift, and w is known. Eigenmodes are those of the problem without its loads.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.errors import MeshquadError, MeshquadWarning, filtering, listing
from ..support.functions import Data
from .builder import Builder
from .data import Piecewise, key_of, positive
from .domain import Domain
from .elasticity import Elasticity
from .formulation import Formulation, Origin
from .poisson import Poisson
from .problem import Problem, formulation_of, reformulate, restated
from .terms import Coefficients, Term, coefficients_on
from .values import TIME, Parametric, Values

Field = Callable[[Tensor, np.ndarray], Tensor]  # of points (N, D) and their cells; it gives (..., N), or (..., 1)


@dataclass
class Mass(Parametric):
    """The term ½ m u·u."""

    mass: Field

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        return {"m": self.mass(x, cells)}

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return data["m"] * jets[:, 0].square().sum(0) / 2

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([data["m"] * jets[:, :1], torch.zeros_like(jets[:, 1:])], 1)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        components, size, _ = jets.shape
        root = jets.new_zeros(components, components, size, len(data["m"]))
        root[:, :, 0] = torch.eye(components).to(jets)[..., None] * data["m"].sqrt()
        return root


class Amended(Parametric):
    """A term that is another in all but its coefficients."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # as pickle asks, before there is a term
            raise AttributeError(name)
        return getattr(self._term, name)


class Inertial(Amended):
    """A domain term plus m (½ `shift` u·u - w·u), where m is the `mass` and w (m, N) is `known`.

    Those join the term's own reaction "c" and source "f". So only a term that can have a reaction may have a shift.
    """

    def __init__(self, term: Term, mass: Field, shift: float, known: Field | None) -> None:
        super().__init__(term)
        self.shift = shift
        self._mass = mass
        self._known = known

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        data = self._term.coefficients(x, cells)
        mass = self._mass(x, cells)
        if self.shift:
            data["c"] = data.get("c", 0) + self.shift * mass
        if self._known is not None:
            data["f"] = data["f"] + mass * self._known(x, cells).squeeze(0)
        return data


def with_inertia(formulation: Formulation, mass: Field, shift: float, known: Field | None = None) -> Formulation:
    """Give the formulation with an `Inertial` domain term."""
    term: Any = Inertial(formulation.terms.domain, mass, shift, known)
    rows = formulation.terms.root_rows + bool(shift)  # one more for the reaction
    return formulation.with_terms(
        domain=term, probe_data=coefficients_on(term, formulation.domain.probe), root_rows=rows
    )


def slowest_rate(formulation: Formulation, mass: Field) -> float:
    """Give stiffness / (mass length²): about a tenth of the least eigenvalue other than zero."""
    probe = formulation.domain.probe
    mean_mass = (mass(probe.nodes, probe.cells.numpy()) * probe.weights).sum() / probe.weights.sum()
    return formulation.scales.stiffness / float(mean_mass) / formulation.domain.length**2


@dataclass(frozen=True)
class Capacity:
    """The weight of u² in the heat that a body stores."""

    domain: Domain
    values: Piecewise

    @classmethod
    def of(cls, formulation: Formulation, capacity: Data) -> "Capacity":
        values = bare_builder(formulation).in_cells("capacity", capacity, check=positive, required=True)
        if values.uses_time:
            raise MeshquadError("capacity uses the time t, but it may vary only from place to place.", key="capacity")
        return cls(formulation.domain, values)

    def __call__(self, x: Tensor, cells: np.ndarray) -> Tensor:
        return self.values(x, cells) * self.domain.weight(x)


def bare_builder(formulation: Formulation) -> Builder:
    """Make a builder on the formulation's mesh, with no data yet, at the time 0."""
    with filtering("ignore", category=MeshquadWarning):  # they were given when the problem was made
        return Builder(formulation.mesh, None, {}, Values({TIME: 0.0}))


def derived_problem(steady: Problem, origin: Origin, capacity: Data = None) -> Problem:
    """Add the origin's terms to a steady problem's energy. The mass is the `capacity`, or else the problem's own."""
    formulation = formulation_of(steady)
    mass: Field = formulation.mass
    arguments = formulation.statement.arguments
    if capacity is not None:
        mass = Capacity.of(formulation, capacity)
        arguments = arguments | {"capacity": capacity}
    inertial = with_inertia(formulation, mass, origin.shift, origin.known)
    problem = copy.copy(steady)
    reformulate(
        problem, replace(inertial, origin=origin, statement=formulation.statement._replace(arguments=arguments))
    )
    return problem


def unloaded(problem: Problem) -> Problem:
    """State a problem again with zero for its sources, loads and fixed values. Each condition keeps its boundary."""
    formulation = formulation_of(problem)
    if not isinstance(problem, Poisson | Elasticity):
        raise MeshquadError(f"eigenmodes needs a Poisson or an Elasticity problem, not {type(problem).__name__}.")
    if not formulation.terms.quadratic:
        raise MeshquadError(
            "Radiation is not linear, so the problem has no eigenmodes. Use robin in its place.", key="radiation"
        )
    vector = [0.0] * formulation.components
    zeros: dict[str, Callable[[Data], Data]] = {
        **dict.fromkeys(("source", "dirichlet", "neumann", "power", "pressure"), lambda value: 0.0),
        **dict.fromkeys(("body_force", "traction", "force"), lambda value: vector),
        "robin": lambda pair: (pair[0], 0.0),
        "displacement": _held,
    }
    given = {key: data for key, data in formulation.statement.arguments.items() if data is not None}
    changes = {key: _by_group(zeros[key], data) for key, data in given.items() if key in zeros}
    changes |= {key: None for key in ("expansion", "temperature") if key in given}
    free = restated(problem, **changes)
    if timed := formulation_of(free).statement.users.get(TIME):
        raise MeshquadError(
            f"The time t is in {listing(timed)}, but eigenmodes needs data that do not change.", key=key_of(timed[0])
        )
    return free


def _by_group(zero: Callable[[Data], Data], data: Data) -> Data:
    """Put `zero` of a datum in its place, or of each group's."""
    return {key: zero(value) for key, value in data.items()} if isinstance(data, Mapping) else zero(data)


def _held(displacement: Data) -> Data:
    """Give zero for each component that is fixed."""
    if isinstance(displacement, Mapping):
        return {axis: None if value is None else 0.0 for axis, value in displacement.items()}
    if isinstance(displacement, list | tuple):
        return [None if value is None else 0.0 for value in displacement]
    return 0
