"""Making a formulation of the data that users give by group: in regions, on the boundary, and as fixed values."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..mesh.faces import facets_on, sides_of_group
from ..mesh.groups import Key, cell_numbers, find_group
from ..quadrature import Draw, Quadrature
from ..quadrature.mapped import LocatedPoints, in_parent, points_of
from ..support.derivatives import refusing
from ..support.errors import MeshquadError, NoSuchGroup, concerning, listing, suggest
from ..support.functions import Data
from .constraints import Constraint, Constraints
from .data import WATCHED_POINTS, Check, Component, Datum, Piecewise, Reading, assign, key_of, label_of, same
from .domain import Domain
from .family import Parameters
from .formulation import Statement
from .morph import Morph, MovedDatum, nodes_on
from .terms import Term, Terms, coefficients_on
from .values import Parametric, Values

# One kind of boundary condition: for each group that it names, the group's sides and the value there.
Condition = dict[Key | None, tuple[np.ndarray, Data]]

MOST_MATERIALS = 8  # that cell data may make: the network needs an output for each

_MOVING = "A total's share of each point has no gradient in the mesh's learnable points. Give it as a density instead."


class Builder:
    """Turns the user's values by group into functions on cells and facets, and gathers the parts of a `Formulation`.

    Parameters
    ----------
    mesh : Mesh
    components : int or None
        How many u has, or None for a scalar.
    arguments : dict
        The keywords that would make the problem again, which may hold "axisymmetric".
    values : Values
        Of the parameters and the time, which the data may use.
    """

    def __init__(self, mesh: Mesh, components: int | None, arguments: dict[str, Any], values: Values) -> None:
        self.domain = Domain(mesh, arguments.get("axisymmetric", False))
        self.mesh = self.domain.mesh
        self.scalar = components is None
        self.components = components or 1
        self.arguments, self.values = arguments, values

        # These fill up as data are attached. `Constraints`, `Terms` and `Statement` describe them.
        self.users: dict[str, list[str]] = {}
        self.constraints: list[Constraint] = []
        self.loaded = np.zeros(self.domain.boundary.n_cells, bool)  # the facets with a boundary term
        self.condition_groups: list[Key] = []  # the groups that have a boundary condition
        self.condition_labels: list[np.ndarray] = []
        self.varies_in_domain = self.varies_on_boundary = False
        self.readings: dict[str, list[Reading]] = {"domain": [], "boundary": [], "fixed": []}
        if "morph" in arguments:
            if "parameters" not in arguments:
                raise MeshquadError("morph varies the shape within a family, and so needs parameters=.")
            parameters = Parameters.checked(arguments["parameters"], self.mesh)
            with concerning("morph"):
                self.domain.morph = Morph(self.mesh, arguments["morph"], parameters)
            self.note_user("morph", self.domain.morph.names)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each component is given on each boundary facet, (m, F). Read it only after `constrain`."""
        fixed = np.zeros((self.components, self.domain.boundary.n_cells), bool)
        for constraint in self.constraints:
            fixed |= constraint.mask[:, None] & np.isin(self.domain.boundary_sides, constraint.sides)
        return fixed

    def regions(self, stiffnesses: list[Piecewise], loads: list[Piecewise], stiffness: Tensor) -> dict[str, Any]:
        """Give the `materials` and the `pieces` of a `Formulation`.

        Parameters
        ----------
        stiffnesses : list of Piecewise
            The data that multiply ∇u in the flux.
        loads : list of Piecewise
            The other data in the domain.
        stiffness : Tensor (N,)
            On the probe. It orders the materials.
        """
        by_group = np.zeros(self.mesh.n_cells, int)
        for field in stiffnesses + loads:
            by_group = _split(by_group, _labels_by_value(field))

        pieces = by_group
        for field in stiffnesses:
            for number, function in enumerate(field.functions):
                for values in function.cell_values:
                    kinds = np.unique(values.reshape(len(pieces), -1), axis=0, return_inverse=True)[1].ravel()
                    pieces = _split(pieces, np.where(field.labels == number, kinds, -1))

        if pieces.max() == by_group.max() or pieces.max() < MOST_MATERIALS:
            return {"materials": by_stiffness(pieces, self.domain.probe, stiffness)}
        return {"materials": by_stiffness(by_group, self.domain.probe, stiffness), "pieces": pieces}

    def terms(self, domain: Term, boundary: Term | None, **facts: Any) -> Terms:
        """Make the terms once all the data are attached, and try them on the probes. `facts` are further fields."""
        facts.setdefault("stiff_boundary", np.zeros_like(self.loaded))
        return Terms(
            domain=domain,
            boundary=boundary,
            loaded=self.loaded,
            varies_in_domain=self.varies_in_domain,
            varies_on_boundary=self.varies_on_boundary,
            probe_data=coefficients_on(domain, self.domain.probe),
            boundary_probe_data=coefficients_on(boundary, self.domain.boundary_probe),
            **facts,
        )

    def fields(self, kind: str, refusal: str | None = None, **constraints: Any) -> dict[str, Any]:
        """Give the fields of a `Formulation` but its terms and materials, with any further fields of `Constraints`."""
        groups, labels = self.condition_groups, self.condition_labels
        morph, slip = self.domain.morph, constraints.get("slip")
        if morph is not None and slip is not None and morph.moving[nodes_on(self.mesh, slip.sides)].any():
            raise MeshquadError("morph moves the points of a sliding face that is curved or lies across the axes.")
        return {
            "domain": self.domain,
            "constraints": Constraints(self.domain, self.constraints, self.fixed, **constraints),
            "components": self.components,
            "scalar": self.scalar,
            "values": self.values,
            "statement": Statement(kind, self.arguments, groups, labels, self.readings, self.users, refusal),
        }

    def in_cells(
        self,
        what: str,
        data: Data,
        shape: tuple[int, ...] | None = (),
        check: Check | None = None,
        required: bool = False,
    ) -> Piecewise:
        """Attach a datum to the cells.

        Parameters
        ----------
        what : str
            Its keyword, for messages.
        data : Data
            One for all cells, or a dict by region.
        shape : tuple or None
            Of one point's value. None allows any.
        check : Check, optional
        required : bool
            Whether a dict must cover every cell. Otherwise those that it leaves out get zero.
        """
        if isinstance(data, Mapping):
            labels = self.cell_labels(what, data, required)
            functions = [self._datum(value, label_of(what, key, "in"), shape) for key, value in data.items()]
        else:
            labels = np.zeros(self.mesh.n_cells, np.int8)
            functions = [self._datum(data, label_of(what), shape)]
        field = Piecewise(functions, labels, shape or (), check)
        self.varies_in_domain |= field.may_hide_detail
        for number, function in enumerate(functions):
            if function.changeable:
                self._watch_in_cells(function, labels == number)
        return field

    def _watch_in_cells(self, function: Datum, applies: np.ndarray) -> None:
        """Add a reading of a datum at a few of the probe's nodes, in the cells (C,) to which it `applies`."""
        cells = self.domain.probe.cells.numpy()
        rows = watched_rows(applies[cells])
        if len(rows):
            self.readings["domain"].append(Reading(function, (self.domain.probe.nodes[rows], cells[rows])))

    def _datum(self, data: Data, label: str, shape: tuple[int, ...] | None) -> Datum:
        with concerning(*key_of(label)):
            datum = Datum(data, label, shape, self.mesh, self.domain.source, self.values)
            if self.domain.morph is not None and datum.reads_point_data:
                raise MeshquadError(f"{label} names point data, which cannot follow morph. Give it as a formula.")
        self.note_user(label, datum.names)
        return datum

    def note_user(self, label: str, names: list[str]) -> None:
        """Record that a datum uses some parameters, or the time."""
        for name in names:
            self.users.setdefault(name, []).append(label)

    def cell_labels(self, what: str, data: Mapping[Key, Data], required: bool) -> np.ndarray:
        """Find which entry of `data` applies to each cell, (C,), or -1."""
        mesh = self.mesh
        labels = assign(mesh.n_cells, {key: self._cells_of(what, key) for key in data}, data, what)
        if required and (labels < 0).any():
            regions = [key for key, dims in mesh.groups.items() if mesh.dim in dims]
            bare = [key for key in regions if (labels[self._cells_of(what, key)] < 0).any()]
            if len(bare) > 1:
                where = f"the groups {listing(bare)}"
            elif bare:
                where = f"the group {listing(bare)}"
            else:
                where = f"cell {labels.argmin()}"
            raise MeshquadError(f"{what} has no value for {where}. Every cell needs one.", key=what)
        return labels

    def _cells_of(self, what: str, key: Key) -> np.ndarray:
        with concerning(what, key):
            group = find_group(self.mesh._groups, key, self.mesh.dim, self.mesh.name)
        return cell_numbers(self.mesh._blocks, group.cells)

    def share_out(self, conditions: dict[str, Data]) -> dict[str, Condition]:
        """Share the boundary out among the kinds of condition: give the sides and the value of each group of each.

        A value given with no group takes all of the boundary that the other conditions leave, under the key None.
        The axis of a body of revolution is no boundary, and is left out.
        """
        mesh = self.mesh
        by_kind: dict[str, Condition] = {what: {} for what in conditions}
        for what, data in conditions.items():
            if isinstance(data, Mapping):
                given: Condition = {}
                for key, value in data.items():
                    with concerning(what, key):
                        given[key] = sides_of_group(mesh, key), value
                    self.condition_groups.append(find_group(self.mesh._groups, key, mesh.dim - 1, mesh.name).key)
                by_kind[what] = self._off_axis(what, given)

        named = [self.domain.axis] + [sides for condition in by_kind.values() for sides, _ in condition.values()]
        rest = np.setdiff1d(self.domain.boundary_sides, np.concatenate(named))
        for what, data in conditions.items():
            if data is not None and not isinstance(data, Mapping):
                if not len(rest):
                    raise MeshquadError(
                        f"{what} names no group, and {self.mesh.name} has no boundary left for it.", key=what
                    )
                by_kind[what] = {None: (rest, data)}
        return by_kind

    def _off_axis(self, what: str, condition: Condition) -> Condition:
        """Take the axis out of each group. One that is all axis may say only what holds there anyway."""
        kept: Condition = {}
        for key, (sides, value) in condition.items():
            off_axis = np.setdiff1d(sides, self.domain.axis)
            if len(off_axis):
                kept[key] = off_axis, value
            elif not self._holds_on_axis(what, value):
                raise MeshquadError(
                    f"{label_of(what, key)} lies on the axis, which is a line inside the body and takes no condition. "
                    "Leave that group out.",
                    key=(what, key),
                )
        return kept

    def _holds_on_axis(self, what: str, value: Data) -> bool:
        """Say whether a condition only states that nothing flows or moves across the axis."""
        if what == "displacement":
            radial, axial = self._by_component(value, what)[:2]
            return same(radial, 0) and axial is None
        return what != "dirichlet" and same(value, 0)

    def constrain(self, what: str, condition: Condition) -> None:
        """Fix u on each group. Where two meet, the later one holds."""
        self._refuse_overlaps(what, condition)
        previous: Data = None
        for key, (sides, value) in condition.items():
            label: str = label_of(what, key)
            if self.constraints and same(value, previous):  # groups in a row with one value make one constraint
                earlier = self.constraints.pop()
                label = earlier.name
                sides = np.union1d(earlier.sides, sides)
            self.constraints.append(
                Constraint(label, sides, self._component_data(value, label, partial(nodes_on, self.mesh, sides)))
            )
            previous = value

        if len(self.domain.axis) and not self.scalar:
            no_radial_motion = [self._datum(0.0, "the axis", ()), None]
            self.constraints.insert(0, Constraint("the axis", self.domain.axis, no_radial_motion))
        for constraint in self.constraints:
            for function in filter(None, constraint.values):
                self._watch_fixed(function, partial(self._points_on, constraint.sides))

    def _refuse_overlaps(self, what: str, condition: Condition) -> None:
        """Refuse groups that overlap and give one component different values."""
        for component in range(self.components):
            given = {
                key: self._by_component(value, label_of(what, key))[component] for key, (_, value) in condition.items()
            }
            members = {key: condition[key][0] for key, value in given.items() if value is not None}
            assign(len(self.mesh._topology.labels), members, given, what)

    def _component_data(self, value: Data, label: str, points: Callable[[], np.ndarray]) -> list[Datum | None]:
        """Make the datum of each component of a value that is fixed at some `points`, or None for one that is free."""
        data = [None if each is None else self._datum(each, label, ()) for each in self._by_component(value, label)]
        morph = self.domain.morph
        if morph is None or not morph.moving[points()].any():
            return data
        return [each if each is None or each.is_uniform else MovedDatum(each, morph) for each in data]

    def fixed_at(self, label: str, value: Data, points: np.ndarray) -> list[Datum | None]:
        """Give each component's function, for a value that is fixed at some of the mesh's points."""
        functions = self._component_data(value, label, lambda: points)
        for function in filter(None, functions):
            self._watch_fixed(function, lambda: self.mesh.points[points])
        return functions

    def _points_on(self, sides: np.ndarray) -> np.ndarray:
        return facets_on(self.mesh, sides).points

    def _watch_fixed(self, function: Datum, find_points: Callable[[], np.ndarray]) -> None:
        """Check a fixed value, and if it can change, add a reading of it at a few of its points."""
        if function.cell_values:
            raise MeshquadError(
                f"{function.label} names cell data, which jump from facet to facet and would take infinite energy. "
                "Give the values as point data.",
                key=key_of(function.label),
            )
        if function.changeable:
            points = find_points()
            rows = watched_rows(np.ones(len(points), bool))
            self.readings["fixed"].append(Reading(function, (torch.tensor(points[rows]),)))

    def _by_component(self, value: Data, label: str) -> list[Data]:
        """Split a fixed value, in any of its forms, into its m components. None leaves one free."""
        count = self.components
        if self.scalar:
            if value is None:
                raise MeshquadError(f"{label} is None. Leave a group out to leave it free.", key=key_of(label))
            return [value]
        if isinstance(value, Mapping):
            axes = "xyz"[:count]
            unknown = set(value) - set(axes)
            if unknown:
                raise MeshquadError(
                    f'{label} has no component "{unknown.pop()}": only {listing(axes)}.', key=key_of(label)
                )
            return [value.get(axis) for axis in axes]
        if isinstance(value, list | tuple) or (isinstance(value, np.ndarray | Tensor) and value.ndim > 0):
            if len(value) != count:
                raise MeshquadError(f"{label} must have {count} components, not {len(value)}.", key=key_of(label))
            if not isinstance(value, Tensor):
                return list(value)
        if callable(value) or isinstance(value, str) or (isinstance(value, Tensor) and value.ndim > 0):
            return [Component(value, axis, count) for axis in range(count)]
        if value != 0 or getattr(value, "requires_grad", False):
            raise MeshquadError(
                f"{label} must have {count} components, or be 0 for all of them, not {value!r}.", key=key_of(label)
            )
        return [0.0] * count

    def on_boundary(
        self,
        what: str,
        condition: Condition,
        shape: tuple[int, ...] = (),
        check: Check | None = None,
    ) -> Piecewise:
        """Attach a datum to the boundary's facets. It is zero where none is given."""
        labels = self.boundary_labels(what, condition)
        functions = [self._datum(value, label_of(what, key), shape) for key, (_, value) in condition.items()]
        owners = self.mesh._topology.sides.cell[self.domain.boundary_sides]
        field = Piecewise(functions, labels, shape, check, owners)
        for number, function in enumerate(functions):
            if function.changeable:
                self._watch_on_boundary(function, labels == number, owners)
        self.condition_labels.append(labels)
        self.varies_on_boundary |= field.may_hide_detail
        if not field.is_zero:
            self.loaded |= labels >= 0
        return field

    def _watch_on_boundary(self, function: Datum, applies: np.ndarray, owners: np.ndarray) -> None:
        """Add a reading of a datum on the facets (F,) to which it `applies`. `owners` are the cells behind them."""
        probe = self.domain.boundary_probe
        assert probe.normals is not None
        facets = probe.cells.numpy()
        rows = watched_rows(applies[facets])
        if len(rows):
            reading = Reading(function, (probe.nodes[rows], owners[facets[rows]], probe.normals[rows]))
            self.readings["boundary"].append(reading)

    def boundary_labels(self, what: str, condition: Condition) -> np.ndarray:
        """Find which entry of `condition` applies to each facet of the boundary, (F,), or -1."""
        members = {}
        for key, (sides, _) in condition.items():
            members[key] = np.flatnonzero(np.isin(self.domain.boundary_sides, sides))
            if len(members[key]) < len(sides):
                raise MeshquadError(
                    f"{label_of(what, key)} lies inside {self.mesh.name}, not on its boundary.",
                    key=label_of(what, key).key,
                )
            held = members[key][self.fixed[:, members[key]].all(0)]
            if len(held):
                other = next(
                    each.name for each in self.constraints if self.domain.boundary_sides[held[0]] in each.sides
                )
                raise MeshquadError(
                    f"{label_of(what, key)} and {other} both apply to some facets. Give each one only.",
                    key=label_of(what, key).key,
                )
        values = {key: value for key, (_, value) in condition.items()}
        return assign(self.domain.boundary.n_cells, members, values, what)


def given_only(**arguments: Any) -> dict[str, Any]:
    """Drop the keywords that are None or False, so that a problem without them is stored as it always was."""
    return {key: value for key, value in arguments.items() if value is not None and value is not False}


def watched_rows(chosen: np.ndarray) -> np.ndarray:
    """Pick the points at which a datum is watched, evenly from those that are `chosen` (N,)."""
    rows = np.flatnonzero(chosen)
    return rows[:: len(rows) // WATCHED_POINTS + 1]


def by_stiffness(regions: np.ndarray, probe: Draw, stiffness: Tensor) -> np.ndarray:
    """Number the `regions` (C,) afresh, from the least mean `stiffness` (N,) on the probe to the greatest."""
    of_node = regions[probe.cells.numpy()]
    means = np.bincount(of_node, stiffness.expand(len(of_node)).numpy()) / np.bincount(of_node)
    ranks = np.argsort(np.argsort(means, kind="stable"))
    return ranks[regions]


def _labels_by_value(field: Piecewise) -> np.ndarray:
    """Give a field's labels, with the first one for all the groups that have the same value."""
    data = [function.data for function in field.functions]
    firsts = [next(i for i, other in enumerate(data) if same(each, other)) for each in data]
    return np.array([*firsts, -1])[field.labels]


def _split(regions: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Number the parts into which `labels` (C,), from -1 up, cut the `regions` (C,)."""
    return np.unique(regions * (labels.max() + 2) + labels + 1, return_inverse=True)[1]


class Totals(Parametric):
    """The density of some totals. Where their groups overlap, they add up.

    Attributes
    ----------
    fields : list of Piecewise
        Each total, on its own cells or facets.
    """

    def __init__(self, builder: Builder, fields: list[Piecewise], on_boundary: bool) -> None:
        self.fields = fields
        self._moves = builder.domain.moves
        self._measures: list[float] = []
        self._domain = builder.domain
        self._draws: list[tuple[Draw, LocatedPoints]] = []  # on each field's group, if its measure may vary
        self._values = builder.values
        if not fields:
            return
        if on_boundary:
            mesh, probe = builder.domain.boundary, builder.domain.boundary_probe
        else:
            mesh, probe = builder.mesh, builder.domain.probe
        sizes = _cell_sizes(builder, mesh)
        for field in fields:
            _check_constant(field, probe)
            self._measures.append(float(sizes[field.labels >= 0].sum()))
            if self._domain.morph is not None:
                draw = Quadrature(mesh, "gauss5").draw(normals=on_boundary)
                rows = torch.from_numpy(field.labels[draw.cells.numpy()] >= 0)
                draw = Draw._make(each if each is None else each[rows] for each in draw)
                self._draws.append(
                    (draw, in_parent(builder.mesh, mesh, points_of(draw)) if on_boundary else points_of(draw))
                )

    def _moved_measure(self, draw: Draw, located: LocatedPoints) -> float:
        assert self._domain.morph is not None
        move = self._domain.morph.move(located, self._values)
        return float((move.of_facets(draw.normals)[0] * self._domain.weight(move.x)) @ draw.weights)

    def added_to(self, density: Tensor, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Tensor:
        """Add the totals' density at points (N, D) to another one."""
        measures = [self._moved_measure(*each) for each in self._draws] or self._measures
        for field, measure in zip(self.fields, measures, strict=True):
            own = field(x, cells, normals) / measure
            if self._moves and x.requires_grad:
                own = refusing(_MOVING, own, x)
            density = density + own
        return density


def split_totals(builder: Builder, what: str, totals: Data) -> tuple[dict[Key | None, Data], dict[Key, Data]]:
    """Tell those in regions from those on boundaries. One with no group fills the mesh, under the key None."""
    if totals is None:
        return {}, {}
    if not isinstance(totals, Mapping):
        return {None: totals}, {}
    in_regions: dict[Key | None, Data] = {}
    on_boundaries: dict[Key, Data] = {}
    for key, total in totals.items():
        if _is_region(builder.mesh, what, key):
            in_regions[key] = total
        else:
            on_boundaries[key] = total
    return in_regions, on_boundaries


def _is_region(mesh: Mesh, what: str, key: Key) -> bool:
    """Say whether a group is a region or else a boundary. Refuse one that is both, or neither."""
    named = [group for group in mesh._groups if str(key) in (group.name, str(group.number))]
    dims = {group.dim for group in named if group.cells}
    if not dims:
        raise NoSuchGroup(
            f'{mesh.name} has no group "{key}".{suggest(key, mesh.groups)} Its groups: {listing(mesh.groups)}.',
            key=(what, key),
        )
    if {mesh.dim, mesh.dim - 1} <= dims:
        raise MeshquadError(
            f'{label_of(what, key)} is ambiguous: both a region and a boundary are called "{key}".', key=(what, key)
        )
    if max(dims) < mesh.dim - 1:
        place = "line" if max(dims) else "point"
        raise MeshquadError(
            f"{label_of(what, key)} is a load on a {place}, which would take infinite energy in a {mesh.dim}D body. "
            "Spread it over a small boundary or region.",
            key=(what, key),
        )
    return mesh.dim in dims


def totals_in_regions(
    builder: Builder, what: str, totals: dict[Key | None, Data], shape: tuple[int, ...] = ()
) -> Totals:
    """Attach the totals of some regions to a domain."""
    fields = [builder.in_cells(what, total if key is None else {key: total}, shape) for key, total in totals.items()]
    return Totals(builder, fields, on_boundary=False)


def totals_on_boundaries(builder: Builder, what: str, condition: Condition, shape: tuple[int, ...] = ()) -> Totals:
    """Attach the totals of some boundaries to a domain."""
    fields = [builder.on_boundary(what, {key: each}, shape) for key, each in condition.items()]
    return Totals(builder, fields, on_boundary=True)


def _check_constant(field: Piecewise, probe: Draw) -> None:
    cells = probe.cells.numpy()
    rows = np.flatnonzero(field.labels[cells] >= 0)
    normals = None if probe.normals is None else probe.normals[rows]
    values = field(probe.nodes[rows], cells[rows], normals)
    if (values != values[..., :1]).any():
        raise MeshquadError(
            f"{field.functions[0].label} is a total, and cannot vary from place to place.",
            key=key_of(field.functions[0].label),
        )


def _cell_sizes(builder: Builder, mesh: Mesh) -> np.ndarray:
    """Measure each cell, or what it sweeps out in a full turn."""
    if builder.domain.revolution is None:
        return mesh.cell_measures
    draw = Quadrature(mesh, "gauss9").draw()
    return np.bincount(draw.cells, draw.weights * builder.domain.weight(draw.nodes), mesh.n_cells)
