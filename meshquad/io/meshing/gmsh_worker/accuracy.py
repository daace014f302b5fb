"""How far a mesh is from the geometry that OpenCASCADE holds."""

from typing import NamedTuple

import gmsh
import numpy as np

from .cells import blocks_of, cell_measures, points_by_tag, shape_values
from .generating import position

_STRAIGHT_TOLERANCE = 0.02
_CURVED_TOLERANCE = 0.001
_MEASURES = ("count", "length", "area", "volume")
_SLIVER = 1e-6  # of the whole; bodies that barely overlap leave pieces smaller than this, which nobody drew
_SAMPLED = 12  # cells of a face, since projecting a point on a spline takes milliseconds


class Comparison(NamedTuple):
    """The mesh's measure beside the geometry's, for each body: each solid, or else the whole surface or curve."""

    dim: int
    order: int
    tags: list[int]
    exact: np.ndarray
    meshed: np.ndarray

    @property
    def tolerance(self) -> float:
        return _STRAIGHT_TOLERANCE if self.order == 1 else _CURVED_TOLERANCE

    @property
    def errors(self) -> np.ndarray:
        return (self.meshed - self.exact) / np.maximum(self.exact, _SLIVER * self.exact.sum())

    @property
    def total_error(self) -> float:
        return float(self.meshed.sum() / self.exact.sum() - 1)

    @property
    def holds(self) -> bool:
        return bool(np.abs(self.errors).max() <= self.tolerance)

    def remarks(self, scale: float, advice: str | None = None) -> list[str]:
        """Say by how much the mesh misses the tolerance, if it does, and what to do about it."""
        if self.holds:
            return []
        what = f"the mesh's {_MEASURES[self.dim]}"
        error = self.total_error
        if abs(error) <= self.tolerance:
            worst = np.abs(self.errors).argmax()
            what = f"the mesh's volume in the solid near {position(3, self.tags[worst], scale)}"
            error = self.errors[worst]
        if advice is None:
            advice = "Choose a smaller size, or order 2." if self.order == 1 else "Choose a smaller size."
        side = "below" if error < 0 else "above"
        return [f"{what} is {100 * abs(error):.3g} % {side} the geometry's. {advice}"]


def compare(dim: int) -> Comparison:
    """Measure the mesh and the geometry, all of whose entities of this dimension are OpenCASCADE's."""
    points = points_by_tag()
    tags = [tag for _, tag in gmsh.model.getEntities(dim)]
    cells = [blocks_of(dim, tag) for tag in tags]
    order = max(block.order for blocks in cells for block in blocks)
    exact = np.abs([gmsh.model.occ.getMass(dim, tag) for tag in tags])
    meshed = np.array([sum(cell_measures(block, points).sum() for block in blocks) for blocks in cells])
    if dim < 3:
        return Comparison(dim, order, tags[:1], exact.sum(keepdims=True), meshed.sum(keepdims=True))
    return Comparison(dim, order, tags, exact, meshed)


def mean_gap(face: int, points: np.ndarray) -> float:
    """Estimate the mean distance between a face and its triangles."""
    blocks = blocks_of(2, face)
    if not blocks:
        return 0.0
    block = blocks[0]
    # Evenly by area, since the large cells are the ones that stray.
    areas = cell_measures(block, points).cumsum()
    chosen = np.searchsorted(areas, areas[-1] * (np.arange(_SAMPLED) + 0.5) / _SAMPLED)
    # A quadratic cell is exact at its nodes and nearly so at its centre, so look between them.
    probe = shape_values(block.kind, np.array([[0.2, 0.2, 0]]))[0]
    probes = probe @ points[block.rows[chosen]]
    nearest = np.reshape(gmsh.model.getClosestPoint(2, face, probes.ravel())[0], (-1, 3))
    if len(nearest) < len(probes):
        return 0.0
    return float(np.linalg.norm(nearest - probes, axis=1).mean())
