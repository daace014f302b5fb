"""Dirichlet data as the trial function needs them: on faces, with their derivatives along those faces.

Derivatives of any order come from autograd where that works, and else from differences. The data may jump between two
groups, or within the formula of one.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...cells import linear_element
from ...mesh import Mesh
from ...mesh.blocks import Block, by_block
from ...mesh.faces import FaceSet
from ...mesh.maps import Geometry
from ...problems import Constraint, Formulation
from ...problems.data import Datum
from ...problems.values import Parametric
from ...support.derivatives import by_differences, pointwise
from ...support.errors import warn
from ...support.functions import format_point

LEAST_ROUNDING = 2e-16  # about that of float64
ROUNDINGS = 10  # that a typical formula gathers

# A step in the data counts as a jump only if it is greater than each of these.
OF_RANGE = 1e-3  # less is not worth a warning
OF_SIZE = 1e-9  # less may be rounding
ABSOLUTE = 1e-12

SEGMENTS = 8  # into which each edge is cut for the search
HALVINGS = 36  # of each segment. A slope's step fades with them, and a jump stays

_NEGLIGIBLE = 1e-9  # a direction or a shape function that is smaller than this in reference coordinates is rounding


def values_on_faces(function: Datum, geometry: Geometry, cells: np.ndarray, reference: Tensor, span: Tensor) -> Tensor:
    """Evaluate the data, (E,), at points (E, d) of `cells`, on the faces that `span` (E, d, d) projects on."""

    def values(rows: np.ndarray, at: Tensor) -> Tensor:
        return function(geometry.at(cells[rows], at)[0], cells[rows], reference=at)

    found = reference.new_zeros(len(cells))
    smooth = _autograd_works(function, geometry, cells, reference.detach())
    rows = np.flatnonzero(smooth)
    if len(rows):
        found[rows] = values(rows, reference[rows])
    rows = np.flatnonzero(~smooth)
    if len(rows):
        start = reference.detach()[rows]
        differenced = _differenced(function, geometry, cells[rows], start, span[rows], reference[rows])
        found[rows] = values(rows, start) + (differenced - differenced.detach())
    return found


def rounding_at(function: Datum, x: Tensor, tangents: Tensor) -> Tensor:
    """Give the relative error (E,) of the data as a function of reference coordinates. A small cell has more."""
    coarseness = x.detach().abs().amax(1) / tangents.detach().abs().amax((1, 2))
    unit = function.function.rounding
    if unit <= torch.finfo(torch.float64).eps:
        unit = LEAST_ROUNDING
    return unit * (ROUNDINGS + coarseness)


def _autograd_works(function: Datum, geometry: Geometry, cells: np.ndarray, reference: Tensor) -> np.ndarray:
    """Say where autograd finds two finite derivatives, (E,). Those of √x on the face x = 0 exist only along it."""
    nowhere = np.zeros(len(cells), bool)
    if function.function.uses_numpy:
        return nowhere
    reference = reference.clone().requires_grad_()
    try:
        with torch.enable_grad():
            values = function.unchecked(geometry.at(cells, reference)[0], cells, reference)
    except RuntimeError:  # it hands its tensors to NumPy
        return nowhere

    first = _gradient(values, reference)
    if first is None:
        return nowhere
    works = first.isfinite().all(1).numpy()
    second = _gradient(first, reference)
    if second is None:  # the data are linear
        return works
    return works & second.isfinite().all(1).numpy()


def _gradient(values: Tensor, reference: Tensor) -> Tensor | None:
    """Differentiate the sum of some values, or give None if they have no graph to `reference`."""
    if not values.requires_grad:
        return None
    return torch.autograd.grad(values.sum(), reference, create_graph=True, allow_unused=True)[0]


def _differenced(
    function: Datum, geometry: Geometry, cells: np.ndarray, start: Tensor, span: Tensor, reference: Tensor
) -> Tensor:
    """Evaluate the data with derivatives by differences. The steps keep to the faces, where the data have a meaning."""

    def along_faces(moved: Tensor) -> Tensor:
        at = start + (span * (moved - start)[:, None]).sum(2)
        with np.errstate(all="ignore"):
            return function.unchecked(geometry.at(cells, at)[0].detach(), cells, at)

    rounding = rounding_at(function, *geometry.at(cells, start))
    return pointwise(partial(by_differences, along_faces, rounding), reference)


def least_jumps(formulation: Formulation) -> list[float]:
    """Give the least step that counts as a jump, for each component."""
    least = []
    for values in formulation.constraints.vertex_values():
        if len(values):
            span = float(values.max() - values.min())
            size = float(values.abs().max())
            least.append(max(OF_RANGE * span, OF_SIZE * size, ABSOLUTE))
        else:
            least.append(ABSOLUTE)
    return least


def jumps_between_groups(formulation: Formulation, least: list[float]) -> np.ndarray:
    """Find the vertices (J, D) to which two constraints give different values."""
    mesh = formulation.mesh
    places = [mesh.points[:0]]
    given = np.full((formulation.components, len(mesh.points)), np.nan)
    for constraint in formulation.constraints.on_facets:
        corners = []
        for block, facet, _, rows in mesh._topology.sides.take(constraint.sides).by_facet(mesh._blocks):
            corners.append(block.cells[rows][:, block.element.shape.facets[facet]].ravel())
        ids = np.unique(mesh._topology.vertex_ids[np.concatenate(corners)])
        for earlier, function, tolerance in zip(given, constraint.values, least, strict=True):
            if function is not None:
                values = function(mesh._geometry.points[ids]).numpy()
                places.append(mesh.points[ids[np.abs(values - earlier[ids]) > tolerance]])
                earlier[ids] = values
    return np.concatenate(places)


def jumps_within_group(mesh: Mesh, constraint: Constraint, least: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Find whether each of the constraint's sides holds a jump, and the places (J, D) of those on their edges."""
    broken = np.zeros(len(constraint.sides), bool)
    places = [mesh.points[:0]]
    for block, facet, where, rows in mesh._topology.sides.take(constraint.sides).by_facet(mesh._blocks):
        shape = block.element.shape
        edges = np.array([edge for edge in shape.edges if set(edge) <= set(shape.facets[facet])])
        if not len(edges):  # the side of a line is a point
            continue
        for function, tolerance in zip(constraint.values, least, strict=True):
            if function is not None and function.constant is None:
                owners, x = _bisect(function, tolerance, mesh, block, rows, edges)
                broken[where[owners]] = True
                places.append(x)
    return broken, np.concatenate(places)


def _bisect(
    function: Datum, tolerance: float, mesh: Mesh, block: Block, rows: np.ndarray, edges: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the steeper half of each segment of some `edges` of the cells `rows`, while its step stays large.

    For each jump, that gives which of the `rows` holds it, and its place.
    """
    vertices = block.element.shape.vertices
    knots = torch.from_numpy(np.linspace(vertices[edges[:, 0]], vertices[edges[:, 1]], SEGMENTS + 1, axis=1))
    ends = torch.stack([knots[:, :-1], knots[:, 1:]], 2).flatten(0, 1).repeat(len(rows), 1, 1)  # (S, 2, d)
    owners = np.repeat(np.arange(len(rows)), SEGMENTS * len(edges))
    for _ in range(HALVINGS):
        reference = torch.stack([ends[:, 0], ends.mean(1), ends[:, 1]], 1)
        x = mesh._geometry.evaluate(block, rows[owners], reference)[0]
        cells = np.repeat(block.start + rows[owners], 3)
        values = function(x.flatten(0, 1), cells, reference=reference.flatten(0, 1)).view(-1, 3)
        steps, half = values.diff().abs().max(1)
        steep = steps > tolerance
        ends = torch.where(half[:, None, None] == 1, reference[:, 1:], reference[:, :2])[steep]
        owners = owners[steep.numpy()]
        middles = x[steep, 1]
        if not len(owners):
            break
    return owners, middles.numpy()


def all_constant(functions: list[Datum | None]) -> bool:
    """Say whether each component that is fixed has the same value at all points."""
    return all(function is None or function.constant is not None for function in functions)


@dataclass(frozen=True)
class FixedValues(Parametric):
    """The values of one constraint on one set of faces. If `nodal`, they are interpolated between the vertices."""

    mesh: Mesh
    faces: FaceSet
    functions: list[Datum | None]
    nodal: bool = False

    @property
    def mask(self) -> Tensor:
        """1 for each component that is fixed and 0 for the others, (m,)."""
        return torch.tensor([function is not None for function in self.functions], dtype=torch.float64)

    @property
    def is_zero(self) -> bool:
        """Whether every value is the number 0, which nothing is to be learnt about."""
        constants = [function.constant for function in self.functions if function is not None]
        return all(each is not None and not each.requires_grad and not each.any() for each in constants)

    def jets(self, cells: np.ndarray, reference: Tensor, directions: Tensor) -> Tensor:
        """Evaluate them at points (E, d), with their derivatives along `directions` (E, d, d): (E, 1 + d, m)."""
        jets = reference.new_zeros(len(cells), 1 + reference.shape[1], len(self.functions))
        geometry = self.mesh._geometry
        for component, function in enumerate(self.functions):
            if function is None:
                continue
            if function.constant is not None:
                jets[:, 0, component] = function.constant
            elif self.nodal:
                jets[..., component] = self._interpolated(function, geometry, cells, reference, directions)
            else:
                jets[..., component] = self._differenced(function, cells, reference, directions)
        return jets

    def values(self, geometry: Geometry, cells: np.ndarray, reference: Tensor, span: Tensor) -> Tensor:
        """Evaluate them, (E, m), at points (E, d), with a graph along the faces that `span` (E, d, d) projects on."""
        values = reference.new_zeros(len(cells), len(self.functions))
        for component, function in enumerate(self.functions):
            if function is None:
                continue
            if function.constant is not None:
                values[:, component] = function.constant
            elif self.nodal:
                values[:, component] = self._interpolated(function, geometry, cells, reference, span)[:, 0]
            else:
                values[:, component] = values_on_faces(function, geometry, cells, reference, span)
        return values

    def _differenced(self, function: Datum, cells: np.ndarray, reference: Tensor, directions: Tensor) -> Tensor:
        """Find the jets (E, 1 + d) by central differences, which keep to the face and serve NumPy functions too."""
        geometry = self.mesh._geometry
        x, tangents = geometry.at(cells, reference)
        values = function(x, cells, reference=reference)
        jets = torch.cat([values[:, None], torch.zeros_like(reference)], 1)
        point, axis = (directions.abs().amax(2) > _NEGLIGIBLE).nonzero().T
        if not len(point):
            return jets

        along = directions[point, axis]
        step = rounding_at(function, x[point], tangents[point]) ** (1 / 3) / along.abs().amax(1)
        at = torch.cat([reference[point] + sign * step[:, None] * along for sign in (1, -1)])
        owners = np.tile(cells[point.numpy()], 2)
        with np.errstate(all="ignore"):
            ends = function.unchecked(geometry.at(owners, at)[0], owners, at).view(2, -1)

        # A step past the end of the boundary may leave the data's domain. The difference is then one-sided.
        finite = ends.isfinite()
        if ends.requires_grad and not finite.all():  # a masked NaN would still reach the parameters
            at = torch.where(finite.view(-1, 1), at, reference[point].repeat(2, 1))
            ends = function.unchecked(geometry.at(owners, at)[0], owners, at).view(2, -1)
        differences = torch.where(finite, ends - values[point], 0) / torch.stack([step, -step])
        jets[point, 1 + axis] = differences.sum(0) / finite.sum(0).clamp(min=1)
        return jets

    def _interpolated(
        self, function: Datum, geometry: Geometry, cells: np.ndarray, reference: Tensor, directions: Tensor
    ) -> Tensor:
        """Find the jets (E, 1 + d) of the interpolant of the values at the vertices."""
        jets = reference.new_empty(len(cells), 1 + reference.shape[1])
        for block, where, rows in by_block(self.mesh._blocks, cells):
            basis = linear_element(block.element.shape).basis(reference[where])
            basis = torch.cat([basis[:, :1], directions[where] @ basis[:, 1:]], 1)
            needed = basis.abs().amax(1) > _NEGLIGIBLE  # the data may have no meaning at the vertices off the face
            values = torch.zeros_like(basis[:, 0])
            values[needed] = function(geometry.points[block.vertices[rows][needed.numpy()]])
            jets[where] = (basis * values[:, None]).sum(2)
        return jets


def fixed_values(formulation: Formulation) -> tuple[list[FixedValues], np.ndarray]:
    """List the constraints in the order in which they are imposed, and find the places (J, D) where their data jump.

    Data that jump have infinite energy. Between two groups the later one holds, and fades out over the next facets.
    Within one group, the facets that hold a jump take the interpolant of their vertices' values.
    """
    mesh = formulation.mesh
    least = least_jumps(formulation)
    imposed = []
    places = [jumps_between_groups(formulation, least)]
    for constraint in formulation.constraints.on_facets:
        broken, where = jumps_within_group(mesh, constraint, least)
        places.append(where)
        for sides, nodal in ((constraint.sides[broken], True), (constraint.sides[~broken], False)):
            if len(sides):
                imposed.append(FixedValues(mesh, FaceSet.of(mesh, sides), constraint.values, nodal))
    for pin in formulation.constraints.pins:
        faces = FaceSet(mesh._blocks, mesh._topology.vertex_ids, pin.vertices)
        imposed.append(FixedValues(mesh, faces, pin.values))
    return imposed, np.concatenate(places)


def warn_of_jumps(places: np.ndarray) -> None:
    """Warn of the first of the places (J, D) where the data jump, if there are any."""
    if len(places):
        warn(
            f"The dirichlet data jump at {format_point(places[0])}, which would take infinite energy. The jump is "
            "bridged across the neighbouring facets, so the solution near it, and its flux, depend on the mesh."
        )
