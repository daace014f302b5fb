"""Fixed values as the trial function needs them: on faces, with their derivatives along those faces."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ...cells import linear_element
from ...mesh import Mesh, core_of
from ...mesh.blocks import by_block
from ...mesh.faces import FaceSet
from ...mesh.maps import Geometry
from ...problems import Formulation
from ...problems.datum import Datum
from ...support.errors import warn
from ...support.functions import format_point
from .along_faces import rounding_at, values_on_faces
from .jumps import jumps_between_groups, jumps_within_group, least_jumps

_NEGLIGIBLE = 1e-9  # a direction or a shape function that is smaller than this in reference coordinates is rounding


def all_constant(functions: list[Datum | None]) -> bool:
    """Say whether each component that is fixed has the same value at all points."""
    return all(function is None or function.constant is not None for function in functions)


@dataclass(frozen=True)
class FixedValues:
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
        geometry = core_of(self.mesh).geometry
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
        geometry = core_of(self.mesh).geometry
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
        for block, where, rows in by_block(core_of(self.mesh).blocks, cells):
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
    for constraint in formulation.constraints:
        broken, where = jumps_within_group(mesh, constraint, least)
        places.append(where)
        for sides, nodal in ((constraint.sides[broken], True), (constraint.sides[~broken], False)):
            if len(sides):
                imposed.append(FixedValues(mesh, FaceSet.of(mesh, sides), constraint.values, nodal))
    for pin in formulation.pins:
        faces = FaceSet(core_of(mesh).blocks, core_of(mesh).topology.vertex_ids, pin.vertices)
        imposed.append(FixedValues(mesh, faces, pin.values))
    return imposed, np.concatenate(places)


def warn_of_jumps(places: np.ndarray) -> None:
    """Warn of the first of the places (J, D) where the data jump, if there are any."""
    if len(places):
        warn(
            f"The dirichlet data jump at {format_point(places[0])}, which would take infinite energy. The jump is "
            "bridged across the neighbouring facets, so the solution near it, and its flux, depend on the mesh."
        )
