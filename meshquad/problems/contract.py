"""What a solver gets of any problem: an energy density in the domain and on the boundary, and fixed values.

A problem shows its users nothing but its mesh. A solver calls `formulation_of(problem)`, and reads that alone.

*Jets* are the values and gradients of a function, as one tensor (m, 1 + D, N): for each of m components, its value and
then its D derivatives, at N points. Points come last because torch is slow along a short last axis. In other shapes, C
counts the cells of the mesh, and F the facets of its boundary.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh, checked_mesh
from ..mesh.faces import facets_on, sides_of_group
from ..mesh.groups import Key
from ..mesh.slip import SlipBoundary
from ..mesh.topology import side_cells
from ..quadrature import Draw
from ..quadrature.mapped import LocatedPoints, points_of
from ..support.devices import cpu_default_methods
from ..support.errors import MeshquadError, MeshquadWarning, filtering, listing, printable
from .changes import DataState, Reading, copied
from .clock import Clock
from .datum import Datum
from .exponents import Sector, diffusion
from .family import Parameters, at_member, bound_arguments, describe_member, member_arguments
from .revolution import Revolution, weight

Coefficients = dict[str, Tensor]  # each (..., N), or (..., 1) if constant

FEW_PROBES = 4000  # enough for a mean or a range to two digits
SLENDER = 0.25  # thickness over length, below which bending is hundreds of times softer than other motions


class Term(Protocol):
    """An energy density, as a function of jets."""

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        """Evaluate all that does not depend on u.

        Parameters
        ----------
        x : Tensor (N, D)
        cells : ndarray (N,)
            The cell of each point. For a boundary term, its facet among those of the boundary.
        normals : Tensor (N, D)
            The outward unit normals, for a boundary term.
        """

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Evaluate the density, (N,)."""

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Differentiate the density in the jets, (m, 1 + D, N). The gradient's part is the flux."""

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Factor the second derivative into R vectors (R, m, 1 + D, N or 1), whose outer products add up to it."""


@runtime_checkable
class NonlinearTerm(Term, Protocol):
    """The terms of an energy that is not quadratic. Their `root` is that of a convex stand-in for this."""

    def hessian(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Differentiate the density twice in the jets, (m, 1 + D, m, 1 + D, N)."""


class Scales(NamedTuple):
    """Rough sizes: u is about `level` ± `spread`, and the density is about `stiffness` |∇u|²."""

    level: Tensor  # (m,)
    spread: float
    stiffness: float


class Constraint(NamedTuple):
    """Fixed values on some facets."""

    name: str
    sides: np.ndarray  # positions among the sides of the mesh's topology
    values: list[Datum | None]  # for each component; None leaves it free

    @property
    def mask(self) -> np.ndarray:
        """Whether each component is fixed, (m,)."""
        return np.array([value is not None for value in self.values])


class Origin(NamedTuple):
    """How the energy of a state in time, or of a mode, follows from a `steady` one.

    With m the mass or the capacity, it adds ∫ m (½ `shift` u·u - w·u), where w is a `known` finite element function.
    """

    steady: "Formulation"
    known: Callable[[Tensor, np.ndarray], Tensor]
    shift: float
    time: float | None = None
    eigenvalue: float | None = None


class Pin(NamedTuple):
    """Fixed values on a group of points, or of a solid's edges."""

    key: Key
    vertices: np.ndarray  # (K, 1 or 2) by the topology's `vertex_ids`
    values: list[Datum | None]

    @property
    def mask(self) -> np.ndarray:
        """Whether each component is fixed, (m,)."""
        return np.array([value is not None for value in self.values])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Formulation(ABC):
    """Minimise ∫ `domain_term` + ∮ `boundary_term` over the functions that meet the `constraints`.

    Each kind of problem has a subclass, which gives `scales` and may override the other methods.
    """

    # The geometry.
    mesh: Mesh
    source: Mesh  # the user's own. If its points are learnable, `mesh` is a copy of it as it was
    boundary: Mesh  # of its F outer facets
    boundary_sides: np.ndarray  # (F,) the position of each among the sides of the mesh's topology
    extent: tuple[np.ndarray, np.ndarray]  # the corners of the box around the cells
    revolution: Revolution | None  # if the mesh is the section of a body of revolution

    # The unknown.
    components: int  # m
    scalar: bool  # users see u without an axis of components
    constraints: list[Constraint]  # where two meet, the later one holds
    fixed: np.ndarray  # (m, F) whether each component is given on each facet
    pins: Sequence[Pin] = ()  # they agree with the constraints and with each other
    slip: SlipBoundary | None = None  # the faces across which u, a displacement, is zero
    floating: bool = False  # u is fixed only up to a constant, and its mean is taken as zero

    # The energy.
    domain_term: Term
    boundary_term: Term | None
    loaded: np.ndarray  # (F,) whether the boundary term applies to each facet
    stiff_boundary: np.ndarray  # (F,) whether it is other than linear in u there
    materials: np.ndarray  # (C,) numbers the regions within which the data are smooth, from 0 for the softest
    pieces: np.ndarray | None = None  # (C,) finer regions than those, between which the flux of a smooth u jumps
    varies_in_domain: bool  # some datum of the domain term may have detail within a cell
    varies_on_boundary: bool
    root_rows: int  # about how many vectors the domain term's `root` gives
    quadratic: bool = True
    smooth_flux: bool = False  # the flux of a smooth u is known to be smooth within each material

    # Fixed draws with a node in every cell or facet, for checks and rough sizes, and the terms' coefficients there.
    probe: Draw
    probe_data: Coefficients
    boundary_probe: Draw
    boundary_probe_data: Coefficients

    readings: dict[str, list[Reading]]  # of the data that can change: in the "domain", on the "boundary", and "fixed"

    # What is not simply steady.
    refusal: str | None = None  # why it has no one steady solution
    clock: Clock | None = None  # which its data may read
    stiffness_uses_time: bool = False
    origin: Origin | None = None
    parameters: Parameters | None = None  # of a family, whose other fields are those of its middle member

    # How the user stated it.
    kind: str  # the problem's name in stored files
    arguments: dict[str, Any]  # the keywords that would make the problem again
    condition_groups: list[Key]  # the groups that have a boundary condition
    condition_labels: list[np.ndarray]  # for each boundary datum, (F,) which of its pieces applies, or -1

    @property
    @abstractmethod
    def scales(self) -> Scales:
        """The rough sizes of u and of the energy. Each use evaluates the fixed values afresh."""

    @property
    def moves(self) -> bool:
        """Whether the mesh's points are learnable."""
        return self.source is not self.mesh

    @property
    def smooth_regions(self) -> np.ndarray:
        """For each cell, (C,), the region within which the flux of a smooth u is continuous, as far as is known."""
        return self.materials if self.pieces is None else self.pieces

    def data_state(self, *places: str) -> DataState:
        """Read the data as they are now: all of them, or those in some places of `readings`."""
        return DataState.of(self._readings_in(places))

    def timed_readings(self, *places: str) -> list[Reading]:
        """Give those of the `readings`, in some places or in all, that may change with the time."""
        if self.clock is None or not self.clock.readers:
            return []
        return self._readings_in(places)

    def _readings_in(self, places: Sequence[str]) -> list[Reading]:
        return [reading for place in places or self.readings for reading in self.readings[place]]

    @property
    def length(self) -> float:
        """The longest side of the box around the cells."""
        return float((self.extent[1] - self.extent[0]).max())

    @cached_property
    def thickness(self) -> float:
        """The side of the cube that has as much volume for its free surface: 1.5 to 3 times a bar's or a wall's own."""
        free = float(self.boundary.cell_measures[~self.fixed.all(0)].sum())
        if free == 0:
            return self.length
        return min(2 * self.mesh.dim * self.mesh.measure / free, self.length)

    @property
    def slender(self) -> bool:
        """Whether u is the displacement of a body that is thin enough to bend."""
        return self.components == self.mesh.dim > 1 and self.thickness < SLENDER * self.length

    @cached_property
    def slides(self) -> np.ndarray:
        """Whether each facet belongs to the `slip`, (F,)."""
        if self.slip is None:
            return np.zeros(len(self.boundary_sides), bool)
        return np.isin(self.boundary_sides, self.slip.sides)

    @property
    def for_network(self) -> "Formulation":
        """The formulation that a network trains on. It has springs for what the trial function cannot meet."""
        return self

    @cached_property
    def few_probes(self) -> tuple[LocatedPoints, Tensor]:
        """A few thousand of the probe's nodes, and their weights."""
        rows = slice(None, None, max(len(self.probe.weights) // FEW_PROBES, 1))
        return points_of(self.probe).take(rows), self.probe.weights[rows]

    def fixed_vertex_values(self) -> list[Tensor]:
        """Evaluate, for each component, its given values at the mesh's points where it is fixed."""
        found: list[list[Tensor]] = [[torch.zeros(0, dtype=torch.float64)] for _ in range(self.components)]
        places = [(facets_on(self.mesh, each.sides).points, each.values) for each in self.constraints]
        places += [(self.mesh.points[np.unique(pin.vertices)], pin.values) for pin in self.pins]
        for points, functions in places:
            for values, function in zip(found, functions, strict=True):
                if function is not None:
                    values.append(function(torch.tensor(points)).detach())
        return [torch.cat(values) for values in found]

    def fixed_level_and_spread(self) -> tuple[Tensor, float]:
        """Give the middle of each component's fixed values, (m,), and half of their widest range. Both default to 0."""
        fixed = [values if len(values) else values.new_zeros(1) for values in self.fixed_vertex_values()]
        level = torch.stack([(values.max() + values.min()) / 2 for values in fixed])
        spread = max(float(values.max() - values.min()) / 2 for values in fixed)
        return level, spread

    def given_at_points(self) -> np.ndarray:
        """Evaluate the pins, then the constraints, at the mesh's points: (P, m), with NaN where u is free."""
        core = self.mesh._core
        places = [(np.unique(pin.vertices), pin.values) for pin in self.pins]
        for constraint in self.constraints:
            facets = side_cells(core.blocks, core.topology.sides.take(constraint.sides))[0]
            nodes = np.concatenate([rows.ravel() for rows in facets.values()])
            places.append((np.unique(core.topology.vertex_ids[nodes]), constraint.values))

        given = np.full((len(self.mesh.points), self.components), np.nan)
        for points, functions in places:
            for column, function in zip(given.T, functions, strict=True):
                if function is not None:
                    column[points] = function(torch.tensor(self.mesh.points[points])).detach().numpy()
        return given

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
            facets = np.flatnonzero(np.isin(self.boundary_sides, sides))
            if 0 < len(facets) == len(sides):
                found[key] = facets
        return found | {pin.key: np.zeros(0, int) for pin in self.pins}

    def weight(self, x: Tensor) -> Tensor:
        """Give the factor, (N,) or (1,), that the terms' coefficients carry: 2πx in a body of revolution, or else 1."""
        return weight(self.revolution, x)

    def mass(self, x: Tensor, cells: np.ndarray) -> Tensor:
        """Give the factor on u·u in a Rayleigh quotient, (N,) or (1,), with the `weight`."""
        return self.weight(x)

    def check_solution(self, jets: Callable[[LocatedPoints], Tensor]) -> None:
        """Refuse a solution that the problem's own physics rules out."""
        return

    def flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        """Differentiate the density in ∇u, (m, D, N), at points (N, D) of `cells` (N,)."""
        data = {key: values.to(jets) for key, values in self.domain_term.coefficients(x, cells).items()}
        return self.domain_term.derivative(data, jets)[:, 1:]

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


@cpu_default_methods
class Problem:
    """The common part of Poisson, Elasticity and Energy."""

    def __init__(self, formulation: Formulation) -> None:
        self._formulation = formulation
        self._state = formulation.data_state()

    @property
    def mesh(self) -> Mesh:
        """The mesh as it is now, without gradients."""
        return formulation_of(self).mesh

    def __repr__(self) -> str:
        family = f", for all {listing(self.parameters)}" if self.parameters else ""
        return f"<{type(self).__name__} on {printable(self._formulation.mesh.name)}{family}>"

    @property
    def parameters(self) -> dict[str, Any]:
        """The ranges of a family's parameters, by name. An ordinary problem has none."""
        return dict(self._formulation.arguments.get("parameters", {}))

    def at(self, **values: Any) -> "Problem":
        """Give one member of a family.

        Parameters
        ----------
        **values
            A number for each parameter.

        Returns
        -------
        Poisson, Elasticity or Energy
            An ordinary problem.
        """
        formulation = self._formulation
        if formulation.parameters is None:
            raise MeshquadError("This problem is no family. State one with parameters=.")
        members, is_batch = formulation.parameters.members(values)
        if is_batch:
            raise MeshquadError("One problem has one number for each parameter, and not a batch.")
        arguments = {key: each for key, each in formulation.arguments.items() if key != "parameters"}
        return _made_again(self, formulation.source, member_arguments(arguments, formulation.parameters, members[0]))

    def _state_family(self, mesh: Mesh, arguments: dict[str, Any], ranges: Any) -> None:
        """Make this a family, from the keywords that its class takes."""
        parameters = Parameters.checked(ranges, checked_mesh(mesh))
        middle = _kind_of(self)(mesh, **bound_arguments(arguments, parameters, mesh))._formulation
        if middle.floating or middle.refusal is not None:
            cause = "A family needs data that fix the level of u, such as dirichlet, robin or reaction."
            raise MeshquadError(middle.refusal or cause)
        ranges = {name: (*each[:2], "log")[: 2 + each.logarithmic] for name, each in parameters.ranges.items()}
        Problem.__init__(self, replace(middle, parameters=parameters, arguments=arguments | {"parameters": ranges}))
        for end in (-1, 1):  # so that a fault in the data, such as a conductivity of 0, shows now
            member = parameters.unscaled(torch.full((len(parameters),), float(end), dtype=torch.float64))
            try:
                with at_member(member):
                    middle.domain_term.coefficients(middle.probe.nodes, middle.probe.cells.numpy())
            except MeshquadError as error:
                raise MeshquadError(f"With {describe_member(member)}: {error}") from None


def formulation_of(problem: object) -> Formulation:
    """Give a problem's formulation on its mesh as that is now, or refuse what is not a problem."""
    if not isinstance(problem, Problem):
        raise MeshquadError(f"Expected a problem such as Poisson(mesh, ...), not {type(problem).__name__}.")
    last = problem._formulation
    if last.moves and last.source.points is not last.mesh.points and (last.source.points != last.mesh.points).any():
        problem._formulation = _made_again(problem, last.source, last.arguments)._formulation
    return problem._formulation


def steady_formulation(problem: object) -> Formulation:
    """Give a problem's formulation, or refuse one that has no single steady solution."""
    formulation = formulation_of(problem)
    if formulation.refusal is not None:
        raise MeshquadError(formulation.refusal)
    return formulation


def frozen(problem: Problem, family: bool = False) -> Problem:
    """Give the problem as it is now, with copies of its learnable points, tensors and modules. It may be itself.

    Unless the caller takes a `family`, one is refused.
    """
    formulation = formulation_of(problem)
    if formulation.parameters is not None and not family:
        raise MeshquadError("This takes one problem, and not a family. Give a member, as family.at(...).")
    if formulation.origin is not None:  # it was made from a frozen one
        return problem
    arguments = copied(formulation.arguments, {})
    if not formulation.data_state().matches(problem._state):  # the new data may call for new warnings
        return _kind_of(problem)(formulation.mesh, **arguments)
    if arguments is formulation.arguments and not formulation.moves:
        return problem
    return _made_again(problem, formulation.mesh, arguments)


def restated(problem: Problem, **changes: Any) -> Problem:
    """Make a problem again, with some other arguments, and without repeating its warnings."""
    formulation = formulation_of(problem)
    return _made_again(problem, formulation.mesh, formulation.arguments | changes)


def reformulate(problem: Problem, formulation: Formulation) -> None:
    """Put another formulation inside a problem."""
    problem._formulation = formulation


def _made_again(problem: Problem, mesh: Mesh, arguments: dict[str, Any]) -> Problem:
    with filtering("ignore", category=MeshquadWarning):  # they were given when it was first made
        return _kind_of(problem)(mesh, **arguments)


def _kind_of(problem: Problem) -> Any:
    """Find the class that takes the formulation's `arguments`. A user's subclass of Poisson may take others."""
    return next(each for each in type(problem).__mro__ if Problem in each.__bases__)


def restore_materials(problem: Problem, materials: np.ndarray) -> None:
    """Number a loaded problem's materials as they were stored, since its network has an output for each."""
    problem._formulation = replace(problem._formulation, materials=materials)
