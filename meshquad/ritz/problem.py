"""What the solver needs of any problem: an energy density in the body and on the wall, and fixed values."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..errors import MeshquadError, listing
from ..functions import Data, PointFunction, format_point
from ..mesh import Mesh
from ..mesh.conformity import warn_unless_conforming
from ..mesh.groups import Key, cell_numbers, find_group
from ..quadrature import Draw, Quadrature
from .data import Check, Piecewise, assign, same
from .exponents import Sector, diffusion

Coefficients = dict[str, Tensor]  # each (..., N), or (..., 1) if constant
Share = dict[Key | None, tuple[np.ndarray, Data]]  # for each group of a boundary condition, its sides and its value


class Term(Protocol):
    """An energy density, as a function of jets (m, 1 + D, N)."""

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        """All that does not depend on u. On the wall, `cells` numbers the facets of the boundary."""

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        """(N,)"""

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        """(m, 1 + D, N), with respect to the jets. Its gradient part is the flux."""

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """(R, m, 1 + D, N or 1): vectors whose outer products add up to the second derivative."""


class Constraint(NamedTuple):
    """Fixed values on some facets."""

    name: str
    sides: np.ndarray  # positions among the sides of the mesh's topology
    values: list[PointFunction | None]  # for each component; None leaves it free


class Scales(NamedTuple):
    """Rough sizes: u is about `level` ± `spread`, and the density is about `stiffness` |∇u|²."""

    level: Tensor  # (m,)
    spread: float
    stiffness: float


class Problem:
    """The common part of Poisson, Elasticity and Energy."""

    _kind: str
    _body: Term
    _wall: Term | None = None
    _floating = False  # u is fixed only up to a constant, and its mean is taken as zero
    _quadratic = True
    _smooth_flux = False  # the flux of a smooth u is known to be smooth within each region
    _rank: int  # about how many rows `root` has in the body

    def __init__(self, mesh: Mesh, components: int | None, arguments: dict[str, Any]) -> None:
        """`components` is None for a scalar u. `arguments` are the keywords that would make the problem again."""
        if not isinstance(mesh, Mesh):
            raise MeshquadError(f"Expected a Mesh, not {type(mesh).__name__}. Make one with read() or from_meshio().")
        self.mesh = mesh._detached()
        self._scalar, self._components = components is None, components or 1
        self._arguments = {key: dict(each) if isinstance(each, Mapping) else each for key, each in arguments.items()}
        self._boundary = self.mesh.boundary()
        warn_unless_conforming(self.mesh)
        self._constraints: list[Constraint] = []
        self._loaded = np.zeros(self._boundary.n_cells, bool)  # the facets with a wall term
        self._stiff_wall = self._loaded.copy()  # those where it is not linear in u
        self._wall_data: list[Piecewise] = []
        self._regions = np.zeros(mesh.n_cells, int)  # cells whose data come from the same pieces, softest first

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {self.mesh.name}>"

    def _scales(self) -> Scales:
        raise NotImplementedError

    def _flux(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> Tensor:
        """(m, D, N): the density's derivative in ∇u."""
        data = {key: values.to(jets) for key, values in self._body.coefficients(x, cells).items()}
        return self._body.derivative(data, jets)[:, 1:]

    def _stiffness_at(self, x: Tensor, cell: int) -> np.ndarray:
        """(D, D): how the flux grows with the gradient at one point, as far as a corner's exponents depend on it."""
        return np.eye(len(x))

    def _exponents(self, sectors: Sequence[Sector], ends: np.ndarray | None, axes: np.ndarray, cell: int) -> list[float]:
        """The powers at a corner. `ends` (2, m) marks what is fixed on its walls, and `axes` (2, D) span its plane."""
        return diffusion(sectors, None if ends is None else (ends[0].any(), ends[1].any()))

    def _cheap_motions(self, x: np.ndarray) -> np.ndarray:
        """(N, m, k): the fields that the gradient's energy does not resist."""
        return np.tile(np.eye(self._components), (len(x), 1, 1))

    def _outputs(self, x: Tensor, cells: np.ndarray, jets: Tensor) -> dict[str, Tensor]:
        """The fields that users see, each (N, ...)."""
        u, gradient = jets[:, 0].T, jets[:, 1:].permute(2, 0, 1)
        return {"u": u[:, 0], "gradient": gradient[:, 0]} if self._scalar else {"u": u, "gradient": gradient}

    @cached_property
    def _extent(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners of the box around the cells."""
        used = np.concatenate([self.mesh.points[np.unique(block.cells)] for block in self.mesh._blocks])
        return used.min(0), used.max(0)

    @property
    def _length(self) -> float:
        return float((self._extent[1] - self._extent[0]).max())

    @cached_property
    def _probe(self) -> Draw:
        """A fixed draw with a node in every cell, for checks and rough sizes."""
        return Quadrature(self.mesh, "P0", points=max(self.mesh.n_cells, 2000), seed=0).draw()

    @cached_property
    def _wall_probe(self) -> Draw:
        count = max(self._boundary.n_cells, 500)
        return Quadrature(self._boundary, "P0", points=count, seed=0).draw(normals=True)

    @cached_property
    def _facet_sides(self) -> np.ndarray:
        """(F,) the position of each boundary facet among the topology's sides."""
        return self._positions(self._boundary)

    def _positions(self, facets: Mesh) -> np.ndarray:
        """(F,) where each cell of a mesh of facets stands among the topology's sides."""
        sides, own = self.mesh._topology.sides, facets._sides
        assert own is not None
        near = np.flatnonzero(np.isin(sides.cell, own.cell))
        codes = sides.cell[near] * 8 + sides.facet[near]
        order = np.argsort(codes)
        return near[order[np.searchsorted(codes[order], own.cell * 8 + own.facet)]]

    @cached_property
    def _inside(self) -> Coefficients:
        """The body's data on the probe."""
        return self._body.coefficients(self._probe.nodes, self._probe.cells.numpy())

    @cached_property
    def _outside(self) -> Coefficients:
        """The wall's data on its probe."""
        probe = self._wall_probe
        return self._wall.coefficients(probe.nodes, probe.cells.numpy(), probe.normals) if self._wall else {}

    @cached_property
    def _fixed(self) -> np.ndarray:
        """(m, F) whether each component is given on each boundary facet."""
        fixed = np.zeros((self._components, self._boundary.n_cells), bool)
        for constraint in self._constraints:
            given = np.array([value is not None for value in constraint.values])
            fixed |= given[:, None] & np.isin(self._facet_sides, constraint.sides)
        return fixed

    def _in_body(
        self,
        what: str,
        data: Data,
        shape: tuple[int, ...] | None = (),
        check: Check | None = None,
        required: bool = False,
    ) -> Piecewise:
        """Data on the cells. Those that a dict leaves out get zero, unless a value is `required`."""
        mesh = self.mesh
        if not isinstance(data, Mapping):
            return Piecewise([PointFunction(data, what, shape)], np.zeros(mesh.n_cells, np.int8), shape or (), check)
        labels = self._labels(what, data, required)
        functions = [PointFunction(value, f'{what} in "{key}"', shape) for key, value in data.items()]
        return Piecewise(functions, labels, shape or (), check)

    def _labels(self, what: str, data: Mapping[Key, Data], required: bool) -> np.ndarray:
        """(C,) which entry of `data` applies to each cell, or -1."""
        mesh = self.mesh
        labels = assign(mesh.n_cells, {key: self._cells_of(key) for key in data}, data, what)
        if required and (labels < 0).any():
            regions = [key for key, dims in mesh.groups.items() if mesh.dim in dims]
            bare = [key for key in regions if (labels[self._cells_of(key)] < 0).any()]
            where = f"the group{'s' * (len(bare) > 1)} {listing(bare)}" if bare else f"cell {labels.argmin()}"
            raise MeshquadError(f"{what} has no value for {where}. Every cell needs one.")
        return labels

    def _cells_of(self, key: Key) -> np.ndarray:
        return cell_numbers(self.mesh._blocks, find_group(self.mesh._groups, key, self.mesh.dim, self.mesh.name).cells)

    def _sides_of(self, key: Key) -> np.ndarray:
        mesh = self.mesh
        cells = find_group(mesh._groups, key, mesh.dim - 1, mesh.name).cells
        sides = np.unique(mesh._topology.find(cells)) if cells else np.array([-1])
        if sides[0] < 0:
            raise MeshquadError(f'The group "{key}" of {mesh.name} is empty, or is not made of facets of its cells.')
        return sides

    def _share_out(self, conditions: dict[str, Data]) -> dict[str, Share]:
        """For each kind of boundary condition, the sides and the value of each group that it names.

        A value given with no group takes all of the boundary that the other conditions leave, under the key None.
        """
        shares: dict[str, Share] = {what: {} for what in conditions}
        for what, data in conditions.items():
            if isinstance(data, Mapping):
                shares[what] = {key: (self._sides_of(key), value) for key, value in data.items()}
        named = [sides for share in shares.values() for sides, _ in share.values()]
        rest = np.setdiff1d(self._facet_sides, np.concatenate([np.zeros(0, int), *named]))
        for what, data in conditions.items():
            if data is not None and not isinstance(data, Mapping):
                if not len(rest):
                    raise MeshquadError(f"{what} names no group, and {self.mesh.name} has no boundary left for it.")
                shares[what] = {None: (rest, data)}
        return shares

    def _constrain(self, what: str, share: Share) -> None:
        """Fix u on each group. Where two meet, the later one holds."""
        for component in range(self._components):
            given = {key: self._by_component(value, what)[component] for key, (_, value) in share.items()}
            members = {key: share[key][0] for key, value in given.items() if value is not None}
            assign(len(self.mesh._topology.labels), members, given, what)
        last: Data = None
        for key, (sides, value) in share.items():
            label = label_of(what, key)
            if self._constraints and same(value, last):
                earlier = self._constraints.pop()
                label, sides = earlier.name, np.union1d(earlier.sides, sides)
            parts = self._by_component(value, label)
            functions = [None if part is None else PointFunction(part, label, ()) for part in parts]
            self._constraints.append(Constraint(label, sides, functions))
            last = value

    def _by_component(self, value: Data, label: str) -> list[Data]:
        count = self._components
        if self._scalar:
            if value is None:
                raise MeshquadError(f"{label} is None. Leave a group out to leave it free.")
            return [value]
        if isinstance(value, Mapping):
            if unknown := set(value) - set("xyz"[:count]):
                raise MeshquadError(f'{label} has no component "{unknown.pop()}": only {listing("xyz"[:count])}.')
            return [value.get(axis) for axis in "xyz"[:count]]
        if isinstance(value, list | tuple | np.ndarray | Tensor) and np.ndim(np.asarray(value, object)) > 0:
            if len(value) != count:
                raise MeshquadError(f"{label} must have {count} components, not {len(value)}.")
            return list(value)
        if callable(value) or isinstance(value, str):
            whole = PointFunction(value, label, (count,))
            return [lambda x, axis=axis: whole.unchecked(x)[:, axis] for axis in range(count)]
        if value != 0:
            raise MeshquadError(f"{label} must have {count} components, or be 0 for all of them, not {value!r}.")
        return [0.0] * count

    def _on_wall(
        self,
        what: str,
        share: Share,
        shape: tuple[int, ...] = (),
        check: Check | None = None,
    ) -> Piecewise:
        """Data on the boundary's facets, zero where none is given."""
        labels = self._wall_labels(what, share)
        functions = [PointFunction(value, label_of(what, key), shape) for key, (_, value) in share.items()]
        data = Piecewise(functions, labels, shape, check)
        self._wall_data.append(data)
        self._loaded |= (labels >= 0) & (not data.is_zero)
        return data

    def _wall_labels(self, what: str, share: Share) -> np.ndarray:
        """(F,) which entry of `share` applies to each facet of the boundary, or -1."""
        members = {}
        for key, (sides, _) in share.items():
            members[key] = np.flatnonzero(np.isin(self._facet_sides, sides))
            if len(members[key]) < len(sides):
                raise MeshquadError(f"{label_of(what, key)} lies inside {self.mesh.name}, not on its boundary.")
            if len(held := members[key][self._fixed[:, members[key]].all(0)]):
                other = next(each.name for each in self._constraints if self._facet_sides[held[0]] in each.sides)
                raise MeshquadError(f"{label_of(what, key)} and {other} both apply to some facets. Give each one only.")
        return assign(self._boundary.n_cells, members, {key: value for key, (_, value) in share.items()}, what)

    def _rank_regions(self, fields: list[Piecewise], stiffness: Tensor) -> None:
        """Number the regions in which all `fields` are smooth, by their mean `stiffness` (N,) on the probe."""
        codes = np.zeros(self.mesh.n_cells, int)
        for field in fields:
            # Groups with one value are one material.
            data = [function.data for function in field.functions]
            firsts = [next(i for i, other in enumerate(data) if same(each, other)) for each in data]
            codes = np.unique(codes * (len(data) + 1) + np.array([*firsts, -1])[field.labels], return_inverse=True)[1]
        at = codes[self._probe.cells.numpy()]
        means = np.bincount(at, stiffness.expand(len(at)).numpy()) / np.bincount(at)
        self._regions = np.argsort(np.argsort(means, kind="stable"))[codes]

    def _fixed_values(self) -> list[Tensor]:
        """For each component, its given values at the vertices where it is fixed."""
        found: list[list[Tensor]] = [[torch.zeros(0, dtype=torch.float64)] for _ in range(self._components)]
        for constraint in self._constraints:
            x = torch.tensor(self._facets(constraint.sides).points)
            for values, function in zip(found, constraint.values, strict=True):
                values += [] if function is None else [function(x).detach().real]
        return [torch.cat(values) for values in found]

    def _facets(self, sides: np.ndarray) -> Mesh:
        return self.mesh._facets(self.mesh._topology.sides.take(sides), f"some facets of {self.mesh.name}")


def checked_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise MeshquadError(f"Expected a problem such as Poisson(mesh, ...), not {type(problem).__name__}.")
    return problem


def label_of(what: str, key: Key | None) -> str:
    return what if key is None else f'{what} on "{key}"'


def bounded_below(strict: bool) -> Check:
    """Refuses values that are negative, or if `strict` not positive."""

    def check(values: Tensor, x: Tensor, label: str) -> Tensor:
        if (bad := (values <= 0) if strict else (values < 0)).any():
            first = int(bad.nonzero()[0, 0])
            raise MeshquadError(
                f"{label} must {'be positive' if strict else 'not be negative'}, "
                f"but is {float(values[first]):.6g} at {format_point(x[first])}."
            )
        return values

    return check
