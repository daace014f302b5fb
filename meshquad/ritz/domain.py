"""A mesh with data attached to its groups: in the regions, on the wall, and as fixed values."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import MeshquadError, listing
from ..functions import Data, PointFunction
from ..mesh import Mesh, checked_mesh, parts
from ..mesh.conformity import warn_unless_conforming
from ..mesh.groups import Key, cell_numbers, find_group
from .data import Check, Piecewise, assign, same

Share = dict[Key | None, tuple[np.ndarray, Data]]  # for each group of a boundary condition, its sides and its value


class Constraint(NamedTuple):
    """Fixed values on some facets."""

    name: str
    sides: np.ndarray  # positions among the sides of the mesh's topology
    values: list[PointFunction | None]  # for each component; None leaves it free


class Domain:
    """Turns the user's values by group into functions on cells and facets. `components` is None for a scalar u."""

    def __init__(self, mesh: Mesh, components: int | None) -> None:
        self.mesh = checked_mesh(mesh)._detached()
        self._scalar, self._components = components is None, components or 1
        self._boundary = self.mesh.boundary()
        warn_unless_conforming(self.mesh)
        self._constraints: list[Constraint] = []
        self._loaded = np.zeros(self._boundary.n_cells, bool)  # the facets with a wall term
        self._named_walls: list[Key] = []  # the groups that have a boundary condition
        self._wall_data: list[Piecewise] = []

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

    def _facets(self, sides: np.ndarray) -> Mesh:
        return parts.facets(self.mesh, sides, f"some facets of {self.mesh.name}")

    @cached_property
    def _fixed(self) -> np.ndarray:
        """(m, F) whether each component is given on each boundary facet."""
        fixed = np.zeros((self._components, self._boundary.n_cells), bool)
        for constraint in self._constraints:
            given = np.array([value is not None for value in constraint.values])
            fixed |= given[:, None] & np.isin(self._facet_sides, constraint.sides)
        return fixed

    def _fixed_values(self) -> list[Tensor]:
        """For each component, its given values at the vertices where it is fixed."""
        found: list[list[Tensor]] = [[torch.zeros(0, dtype=torch.float64)] for _ in range(self._components)]
        for constraint in self._constraints:
            x = torch.tensor(self._facets(constraint.sides).points)
            for values, function in zip(found, constraint.values, strict=True):
                values += [] if function is None else [function(x).detach().real]
        return [torch.cat(values) for values in found]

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
                mesh = self.mesh
                self._named_walls += [find_group(mesh._groups, key, mesh.dim - 1, mesh.name).key for key in data]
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
            pieces = self._by_component(value, label)
            functions = [None if piece is None else PointFunction(piece, label, ()) for piece in pieces]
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


def label_of(what: str, key: Key | None) -> str:
    return what if key is None else f'{what} on "{key}"'
