"""The sizes of a CAD model's cells: from its curvature and thickness at first, and smaller where a mesh falls short."""

import math

import gmsh
import numpy as np

from .cells import blocks_of, cell_measures, points_by_tag
from .meshing import ACROSS, CELL_MEASURE, diagonal

_PER_CIRCLE = 12  # edges; curved cells then miss a circle's area by 0.02 %
_SMALLEST = 0.1  # of the size: curvature alone asks for no less, or each tiny fillet would cost a million cells
_PER_THICKNESS = 5  # the default size is at most this many wall thicknesses, since flatter cells solve badly
_THIN_TRIANGLES = 10_000  # unless the walls would then have more triangles than this
_WRAPPED = 2.0  # radians; a face that turns further is a rod or a hole, where a fillet turns by a right angle
_SAGITTA = 0.4  # of a wall's thickness: a chord that cuts in further may cross the other side
_ROUND_TRIANGLES = 150_000  # at most, for the rods, holes and thin round walls together
_GRID = 4  # points each way at which a face's curvature is read
_GROWTH = 0.5  # of the size with the distance from a finer wall; at 1 the worst cells are a third worse
_FINEST = 1e-6  # of the diagonal; a cone's tip would otherwise ask for a size of zero


def default_size(dim: int) -> float:
    """Choose a fraction of the diagonal, and less for a solid that is thin or slender."""
    size = diagonal() / ACROSS
    if dim < 3:
        return size
    area = _mass(gmsh.model.getEntities(2))
    thickness = 2 * _mass(gmsh.model.getEntities(3)) / area
    affordable = math.sqrt(area / (CELL_MEASURE[2] * _THIN_TRIANGLES))
    return min(size, max(_PER_THICKNESS * thickness, affordable))


class Sizes:
    """Answers gmsh when it asks for the size at a point. A face's limit holds on its edges too."""

    def __init__(self, size: float) -> None:
        model = gmsh.model
        self.areas = {face: _mass([(2, face)]) for _, face in model.getEntities(2)}
        self.round_faces = {face for face in self.areas if model.getType(2, face) != "Plane"}
        self._size = min(size, diagonal())
        self._floors: dict[tuple[int, int], float] = {}  # as shares of the size, where they are not the usual one
        self._per_circle: float = _PER_CIRCLE
        self._limits: dict[tuple[int, int], float] = {}
        self._limit_round_faces()

    def impose(self) -> None:
        """Drop the model's mesh, and make these the sizes of the next."""
        model, field = gmsh.model, gmsh.model.mesh.field
        model.mesh.clear()
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", math.ceil(self._per_circle))
        gmsh.option.setNumber("Mesh.MeshSizeMin", _FINEST * diagonal())
        model.mesh.setSizeCallback(self._size_at)
        # Left to itself, gmsh fills a whole block with the cells of the fillets round it.
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        for old in field.list():
            field.remove(old)
        growth = field.add("Extend")
        field.setNumbers(growth, "CurvesList", [edge for _, edge in model.getEntities(1)])
        field.setNumbers(growth, "SurfacesList", list(self.areas))
        field.setNumber(growth, "SizeMax", self._size)
        field.setNumber(growth, "DistMax", self._size / _GROWTH)
        field.setAsBackgroundMesh(growth)

    def shrink(self, factor: float) -> None:
        """Scale all sizes."""
        self._size *= factor
        self._per_circle /= factor
        self._limits = {entity: factor * limit for entity, limit in self._limits.items()}

    def shrink_faces(self, factors: dict[int, float]) -> None:
        """Scale the cells that these faces have now."""
        points = points_by_tag()
        for face, factor in factors.items():
            now = self._limits.get((2, face), self._size)
            if blocks := blocks_of(2, face):
                areas = cell_measures(blocks[0], points)
                typical = np.square(areas).sum() / areas.sum()
                now = min(now, math.sqrt(typical / CELL_MEASURE[2]))
            self._limit(face, factor * now)

    def lower_floor(self, face: int, factor: float) -> None:
        """Let the cells of a face follow its curvature down to a smaller size."""
        floor = factor * self._floors.get((2, face), _SMALLEST)
        self._floors |= dict.fromkeys(_with_edges(face), floor)

    def triangles(self) -> float:
        """Estimate from below how many triangles the faces will have."""
        sizes = [self._limits.get((2, face), self._size) for face in self.areas]
        return float(np.sum(list(self.areas.values()) / (CELL_MEASURE[2] * np.square(sizes))))

    def _size_at(self, dim: int, tag: int, x: float, y: float, z: float, proposed: float) -> float:
        """Bound the size that gmsh proposes from the curvature, and from the distance to finer cells."""
        limit = self._limits.get((dim, tag), self._size)
        if dim < 2 or (dim == 2 and tag in self.round_faces):
            proposed = max(proposed, self._size * self._floors.get((dim, tag), _SMALLEST))
        return min(proposed, limit)

    def _limit(self, face: int, size: float) -> None:
        for entity in _with_edges(face):
            self._limits[entity] = min(size, self._limits.get(entity, self._size))

    def _limit_round_faces(self) -> None:
        """Keep rods and holes from collapsing, and the two sides of a thin round wall from crossing."""
        model = gmsh.model
        thicknesses = {}
        for _, solid in model.getEntities(3):
            area = sum(self.areas[face] for face in model.getAdjacencies(3, solid)[1])
            thicknesses[solid] = 2 * _mass([(3, solid)]) / area
        limits = {}
        for face in self.round_faces:
            curvature = _curvature(face)
            if not curvature:
                continue
            solids, edges = model.getAdjacencies(2, face)
            thickness = min((thicknesses[solid] for solid in solids), default=math.inf)
            limit = math.sqrt(8 * _SAGITTA * thickness / curvature)  # a chord h cuts in by h² curvature / 8
            perimeter = _mass([(1, edge) for edge in edges])
            if 2 * self.areas[face] * curvature > _WRAPPED * perimeter:
                limit = min(limit, 1 / curvature)
            if 0 < limit < self._size:
                limits[face] = limit
        triangles = sum(self.areas[face] / (CELL_MEASURE[2] * limit**2) for face, limit in limits.items())
        relief = math.sqrt(max(triangles / _ROUND_TRIANGLES, 1))
        for face, limit in limits.items():
            self._limit(face, relief * limit)


def _with_edges(face: int) -> list[tuple[int, int]]:
    return [(2, face), *((1, int(edge)) for edge in gmsh.model.getAdjacencies(2, face)[1])]


def _mass(entities: list[tuple[int, int]]) -> float:
    return sum(abs(gmsh.model.occ.getMass(*entity)) for entity in entities)


def _curvature(face: int) -> float:
    """Give the median of a face's greater principal curvature, which a spline's stray corner does not sway."""
    low, high = gmsh.model.getParametrizationBounds(2, face)
    steps = (np.arange(_GRID) + 0.5) / _GRID
    grid = np.stack(np.meshgrid(steps, steps), -1).reshape(-1, 2)
    curvatures = gmsh.model.getCurvature(2, face, (low + grid * (high - low)).ravel())
    return float(np.median(np.nan_to_num(np.abs(curvatures))))
