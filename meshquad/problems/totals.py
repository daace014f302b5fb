"""Totals, such as a power or a force, each spread evenly over a region or a boundary."""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from ..mesh import Mesh
from ..mesh.groups import Key
from ..quadrature import Draw, Quadrature
from ..support.derivatives import refusing
from ..support.errors import MeshquadError, listing, suggest
from ..support.functions import Data
from .builder import Builder, Condition, label_of
from .data import Piecewise
from .values import Parametric

_MOVING = "A total's share of each point has no gradient in the mesh's learnable points. Give it as a density instead."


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

    def added_to(self, density: Tensor, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Tensor:
        """Add the totals' density at points (N, D) to another one."""
        for field, measure in zip(self.fields, self._measures, strict=True):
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
        raise MeshquadError(
            f'{mesh.name} has no group "{key}".{suggest(key, mesh.groups)} Its groups: {listing(mesh.groups)}.'
        )
    if {mesh.dim, mesh.dim - 1} <= dims:
        raise MeshquadError(f'{label_of(what, key)} is ambiguous: both a region and a boundary are called "{key}".')
    if max(dims) < mesh.dim - 1:
        place = "line" if max(dims) else "point"
        raise MeshquadError(
            f"{label_of(what, key)} is a load on a {place}, which would take infinite energy in a {mesh.dim}D body. "
            "Spread it over a small boundary or region."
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
        raise MeshquadError(f"{field.functions[0].label} is a total, and cannot vary from place to place.")


def _cell_sizes(builder: Builder, mesh: Mesh) -> np.ndarray:
    """Measure each cell, or what it sweeps out in a full turn."""
    if builder.domain.revolution is None:
        return mesh.cell_measures
    draw = Quadrature(mesh, "gauss9").draw()
    return np.bincount(draw.cells, draw.weights * builder.domain.weight(draw.nodes), mesh.n_cells)
