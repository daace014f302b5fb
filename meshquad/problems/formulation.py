"""What a solver gets of any problem: a domain, the terms of an energy, and constraints.

A problem shows its users nothing but its mesh. A solver calls `formulation_of(problem)`, and reads that alone. In
shapes, C counts the cells of the mesh, and F the facets of its boundary.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from torch import Tensor

from ..mesh import Mesh
from ..mesh.faces import sides_of_group
from ..mesh.groups import Key
from ..quadrature.mapped import LocatedPoints
from ..support.errors import MeshquadError
from .constraints import Constraints
from .data import DataState, Reading
from .domain import Domain
from .exponents import Sector, diffusion
from .family import Member, Parameters
from .terms import Terms
from .values import TIME, Values

SLENDER = 0.25  # thickness over length, below which bending is hundreds of times softer than other motions


class Scales(NamedTuple):
    """Rough sizes: u is about `level` ± `spread`, and the density is about `stiffness` |∇u|²."""

    level: Tensor  # (m,)
    spread: float
    stiffness: float


class Origin(NamedTuple):
    """How the energy of a state in time, or of a mode, follows from a `steady` one.

    With m the mass or the capacity, it adds ∫ m (½ `shift` u·u - w·u), where w is a `known` finite element function.
    """

    steady: "Formulation"
    known: Callable[[Tensor, np.ndarray], Tensor]
    shift: float
    time: float | None = None
    eigenvalue: float | None = None


class Statement(NamedTuple):
    """How the user stated a problem, for storing it, for messages, and for noticing that its data have changed."""

    kind: str  # the problem's name in stored files
    arguments: dict[str, Any]  # the keywords that would make the problem again
    condition_groups: list[Key]  # the groups that have a boundary condition
    condition_labels: list[np.ndarray]  # for each boundary datum, (F,) which of its pieces applies, or -1
    readings: dict[str, list[Reading]]  # of the data that can change: in the "domain", on the "boundary", and "fixed"
    users: dict[str, list[str]]  # for each parameter and the time, if any data use it, their labels
    refusal: str | None = None  # why it has no one steady solution


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Formulation(ABC):
    """Minimise the integrals of the `terms` over the `domain`, among the functions that meet the `constraints`.

    Each kind of problem has a subclass, which gives `scales` and may override the other methods.
    """

    domain: Domain
    terms: Terms
    constraints: Constraints
    components: int  # m
    scalar: bool  # users see u without an axis of components
    materials: np.ndarray  # (C,) numbers the regions within which the data are smooth, from 0 for the softest
    pieces: np.ndarray | None = None  # (C,) finer regions than those, between which the flux of a smooth u jumps
    values: Values  # of the parameters and the time. A family is stated at the middle of its ranges
    parameters: Parameters | None = None  # the ranges of a family
    member_of: Callable[[Member], Any] | None = None  # states one of its members as an ordinary `Problem`
    origin: Origin | None = None
    statement: Statement

    @property
    def mesh(self) -> Mesh:
        return self.domain.mesh

    def at(self, values: Mapping[str, Any]) -> Self:
        """Give the formulation with other values of some parameters, or of the time. No datum is evaluated."""
        terms, constraints = self.terms.at(values), self.constraints.at(values)
        return replace(self, terms=terms, constraints=constraints, values=self.values.at(values))

    def with_terms(self, **changes: Any) -> Self:
        """Give the formulation with other fields in its `terms`."""
        return replace(self, terms=replace(self.terms, **changes))

    @property
    @abstractmethod
    def scales(self) -> Scales:
        """The rough sizes of u and of the energy. Each use evaluates the fixed values afresh."""

    @property
    def smooth_regions(self) -> np.ndarray:
        """For each cell, (C,), the region within which the flux of a smooth u is continuous, as far as is known."""
        return self.materials if self.pieces is None else self.pieces

    def data_state(self, *places: str) -> DataState:
        """Read the data as they are now: all of them, or those in some places of `readings`."""
        return DataState.of(self._readings_in(places), self.values)

    def timed_readings(self, *places: str) -> list[Reading]:
        """Give those of the `readings`, in some places or in all, that may change with the time."""
        return self._readings_in(places) if TIME in self.statement.users else []

    def _readings_in(self, places: Sequence[str]) -> list[Reading]:
        readings = self.statement.readings
        return [reading for place in places or readings for reading in readings[place]]

    @cached_property
    def thickness(self) -> float:
        """The side of the cube that has as much volume for its free surface: 1.5 to 3 times a bar's or a wall's own."""
        free = float(self.domain.boundary.cell_measures[~self.constraints.fixed.all(0)].sum())
        if free == 0:
            return self.domain.length
        return min(2 * self.mesh.dim * self.mesh.measure / free, self.domain.length)

    @property
    def slender(self) -> bool:
        """Whether u is the displacement of a body that is thin enough to bend."""
        return self.components == self.mesh.dim > 1 and self.thickness < SLENDER * self.domain.length

    @property
    def for_network(self) -> "Formulation":
        """The formulation that a network trains on. It has springs for what the trial function cannot meet."""
        return self

    @cached_property
    def named_boundaries(self) -> dict[Key, np.ndarray]:
        """The groups that lie wholly on the boundary, each with the numbers of its facets there.

        The pins follow, with no facets.
        """
        found = {}
        for key, dims in self.mesh.groups.items():
            if self.mesh.dim - 1 not in dims:
                continue
            try:
                sides = sides_of_group(self.mesh, key)
            except MeshquadError:  # it is not made of facets
                continue
            facets = np.flatnonzero(np.isin(self.domain.boundary_sides, sides))
            if 0 < len(facets) == len(sides):
                found[key] = facets
        return found | {pin.key: np.zeros(0, int) for pin in self.constraints.pins}

    def mass(self, x: Tensor, cells: np.ndarray) -> Tensor:
        """Give the factor on u·u in a Rayleigh quotient, (N,) or (1,), with the `weight`."""
        return self.domain.weight(x)

    def check_solution(self, jets: Callable[[LocatedPoints], Tensor]) -> None:
        """Refuse a solution that the problem's own physics rules out."""
        return

    def flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        """Differentiate the density in ∇u, (m, D, N), at points (N, D) of `cells` (N,)."""
        data = {key: values.to(jets) for key, values in self.terms.domain.coefficients(x, cells).items()}
        return self.terms.domain.derivative(data, jets)[:, 1:]

    def outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        """Make the fields that users see, each (N, ...), at points (N, D) of `cells` (N,)."""
        return self.value_and_gradient(jets)

    def value_and_gradient(self, jets: Tensor) -> dict[str, Tensor]:
        """Make the fields "u" and "gradient", which need no data."""
        u = jets[:, 0].T
        gradient = jets[:, 1:].permute(2, 0, 1)
        if self.scalar:
            return {"u": u[:, 0], "gradient": gradient[:, 0]}
        return {"u": u, "gradient": gradient}

    def cheap_motions(self, x: np.ndarray) -> np.ndarray:
        """Evaluate the k fields that the gradient's energy does not resist, (N, m, k), at points (N, D)."""
        return np.tile(np.eye(self.components), (len(x), 1, 1))

    def stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        """Say how the flux grows with the gradient at one point, (D, D), as far as a corner's exponents need it."""
        return np.eye(len(x))

    def exponents(self, sectors: Sequence[Sector], ends: np.ndarray | None, axes: np.ndarray, cell: int) -> list[float]:
        """Find the powers r^α in which u grows from a corner.

        Parameters
        ----------
        sectors : sequence of Sector
            The materials round the corner, in turn.
        ends : ndarray (2, m) or None
            Which components are fixed on the first face and on the last. None if the sectors go all the way round.
        axes : ndarray (2, D)
            The plane across the corner.
        cell : int
            A cell of the first sector.
        """
        if ends is None:
            return diffusion(sectors, None)
        return diffusion(sectors, (ends[0].any(), ends[1].any()))

    def probe_densities(self) -> list[Tensor]:
        """Evaluate the densities for some u on the probes, if the coefficients there do not settle them."""
        return []

    def materials_in_version_1(self) -> np.ndarray:
        """Number the materials as a checkpoint of version 1 takes them to be."""
        return self.materials
