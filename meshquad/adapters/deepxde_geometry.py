"""A mesh as a DeepXDE geometry. Importing this imports DeepXDE."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from deepxde import config
from deepxde.geometry import Geometry
from torch import Tensor

from ..mesh import Mesh, detached
from ..mesh.blocks import as_array, used_points
from ..mesh.groups import Key
from ..mesh.topology import normals_at
from ..quadrature.core import warn_of_float32
from ..rules import Stream
from ..support.devices import cpu_default_methods
from ..support.errors import MeshError, MeshquadError, listing
from ..support.memory import count_in_memory
from .scatter import Scatter

_INDEPENDENT = "pseudo"
_SPREAD = ("LHS", "Halton", "Hammersley", "Sobol")
_ROUNDING = 2  # how far rounding may move a point, in units of the last place of the largest coordinate
_REDRAWS = 4  # of inner points that count as on the boundary; each round leaves about a thousandth of them
_LEAST_FILL = 0.02  # of the bounding box; a grid over a thinner body would nearly all miss it


@cpu_default_methods
class MeshGeometry(Geometry):
    """What `to_deepxde` returns.

    Points come in DeepXDE's float type, and random ones follow its seed. The tests take one point or an array of them.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh = detached(mesh)
        if mesh.dim != mesh.points.shape[1] or not mesh.n_cells:
            raise MeshError(
                f"A DeepXDE geometry must fill its space, but {mesh.name} has dimension {mesh.dim} and "
                f"{mesh.points.shape[1]} coordinates. Give the body, and name its boundaries with on()."
            )
        if config.real(np) != np.float64:
            warn_of_float32(mesh, {}, 'Call deepxde.config.set_default_float("float64")')
        points = mesh.points[used_points(mesh.cells, len(mesh.points))]
        super().__init__(mesh.dim, (points.min(0), points.max(0)), np.inf)
        self._boundary = mesh.boundary()
        self._within, self._along = Scatter(mesh), Scatter(self._boundary)
        self.last_on_boundary = np.zeros((0, mesh.dim))  # the points that `on_boundary` last accepted

    def on(self, *names: Key) -> "NamedBoundary":
        """Make the `on_boundary` function of a condition that holds on some named boundaries.

        Parameters
        ----------
        *names : str or int
            Groups on the mesh's boundary. A point where two groups meet belongs to both.

        Returns
        -------
        callable
            Of a point and whether it is on the boundary. It serves a `GeometryXTime` too.
        """
        if not names or not all(isinstance(name, str | int | np.integer) for name in names):
            raise MeshquadError('on() takes the names of one or more boundaries, as in on("left", "right").')
        parts = [self.mesh.group(name, self.dim - 1) for name in names]
        for part in parts:
            if part._sides is None:
                raise MeshError(f"{part.name} is not on the boundary, so DeepXDE can put no condition on it.")
        return NamedBoundary(self, parts)

    def inside(self, x: Any) -> np.ndarray:
        """Test whether points are in the body or on its boundary."""
        return self.lie_on(self.mesh, x)

    def on_boundary(self, x: Any) -> np.ndarray:
        """Test whether points are on the boundary."""
        found = self.lie_on(self._boundary, x)
        self.last_on_boundary = self._rows(x)[np.ravel(found)]
        return found

    def lie_on(self, part: Mesh, x: Any) -> np.ndarray:
        """Test whether points lie on the mesh or a part of it, to within their rounding."""
        return (self._locate(part, x)[0] >= 0).reshape(np.shape(x)[:-1])[()]

    def boundary_normal(self, x: Any) -> np.ndarray:
        """Find the outward unit normals. They are zero off the boundary, and at a corner those of either side."""
        facets, reference = self._locate(self._boundary, x)
        normals = np.zeros((len(facets), self.dim))
        found = np.flatnonzero(facets >= 0)
        geometry, outward = self._boundary._geometry, self._boundary._outward
        normals[found] = normals_at(geometry, outward, facets[found], reference[found]).numpy()
        return _real(normals).reshape(np.shape(x))

    def random_points(self, n: int, random: str = _INDEPENDENT) -> np.ndarray:
        """Draw `n` inner points: independent for "pseudo", and stratified for each of the quasirandom kinds."""
        points = _drawn(self._within, n, random)
        doubtful = np.arange(n)
        for _ in range(_REDRAWS):
            doubtful = doubtful[self.lie_on(self._boundary, points[doubtful])]
            points[doubtful] = _drawn(self._within, len(doubtful), _INDEPENDENT)
        return points

    def random_boundary_points(self, n: int, random: str = _INDEPENDENT) -> np.ndarray:
        """Draw `n` points on the boundary. In one dimension the ends share them equally."""
        if self.dim == 1:
            return np.random.permutation(self.uniform_boundary_points(n))
        return _drawn(self._along, n, random)

    def uniform_points(self, n: int, boundary: bool = True) -> np.ndarray:
        """Give about `n` points of a grid, with or without those that fall on the boundary."""
        n = count_in_memory("n", n, 8, least=0)
        low, high = self.bbox
        if n and self.mesh.measure >= _LEAST_FILL * np.prod(high - low):
            spacing = (self.mesh.measure / n) ** (1 / self.dim)
            counts = np.maximum(np.rint((high - low) / spacing).astype(int), 1)
            axes = [_grid_line(*each, boundary) for each in zip(low, high, counts, strict=True)]
            grid = _real(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, self.dim))
            grid = grid[self.inside(grid)]
            if not boundary:
                grid = grid[~self.lie_on(self._boundary, grid)]
            if 2 * len(grid) >= n:  # else the grid has slipped between the body's parts
                return grid
        return _real(self._within.stratified(n, None))

    def uniform_boundary_points(self, n: int) -> np.ndarray:
        """Give `n` points that are spread evenly over the boundary, and avoid its corners."""
        return _real(self._along.stratified(count_in_memory("n", n, 8, least=0), None))

    def periodic_point(self, x: Any, component: int) -> np.ndarray:
        """Move points on either end of the bounding box along one axis to the other end."""
        points = self._rows(x)
        low, high = (corner[component] for corner in self.bbox)
        images = points.copy()
        for here, there in ((low, high), (high, low)):
            images[np.abs(points[:, component] - here) <= self._slack(points), component] = there
        if not self.lie_on(self._boundary, images).all():
            raise MeshError(f"{self.mesh.name} is not periodic along axis {component}: its two ends do not match.")
        return images.reshape(np.shape(x))

    def _rows(self, x: Any) -> np.ndarray:
        points = as_array(x)
        if points.shape[-1:] != (self.dim,):
            raise MeshquadError(f"The points must have shape (n, {self.dim}) or ({self.dim},), not {points.shape}.")
        return points.reshape(-1, self.dim).astype(np.result_type(points, np.float32))

    def _slack(self, points: np.ndarray) -> float:
        rounding = max(np.finfo(points.dtype).eps, np.finfo(config.real(np)).eps)
        return float(_ROUNDING * rounding * np.abs(self.bbox).max())

    def _locate(self, part: Mesh, x: Any) -> tuple[np.ndarray, Tensor]:
        points = self._rows(x)
        if part.dim:
            return part._locator.locate(points.astype(np.float64), self._slack(points))
        gaps = np.abs(points - part.points[part.cells["vertex"][:, 0], 0])  # to each end of a rod
        ends = np.where(gaps.min(1) <= self._slack(points), gaps.argmin(1), -1)
        return ends, torch.zeros(len(points), 0, dtype=torch.float64)


@cpu_default_methods
class NamedBoundary:
    """Tests whether a point is on some groups of the boundary.

    DeepXDE calls the geometry's `on_boundary` with all its points, and then this with one at a time. Locating one point
    costs as much as locating hundreds, so the first of those calls answers for them all.
    """

    def __init__(self, geometry: MeshGeometry, parts: Sequence[Mesh]) -> None:
        self._geometry, self._parts = geometry, parts
        self._batch: np.ndarray | None = None
        self._answers: dict[tuple[float, ...], bool] = {}

    def __call__(self, x: Any, on_boundary: bool = True) -> bool:
        if not on_boundary:
            return False
        if self._batch is not self._geometry.last_on_boundary:
            self._batch = self._geometry.last_on_boundary
            self._answers = dict(zip(map(tuple, self._batch.tolist()), self._test(self._batch).tolist(), strict=True))
        point = as_array(x)[: self._geometry.dim]  # without any time
        answer = self._answers.get(tuple(point.tolist()))
        return bool(self._test(point)) if answer is None else answer

    def _test(self, x: np.ndarray) -> np.ndarray:
        return np.any([self._geometry.lie_on(part, x) for part in self._parts], axis=0)


def _drawn(scatter: Scatter, count: int, random: str) -> np.ndarray:
    if random not in (_INDEPENDENT, *_SPREAD):
        raise MeshquadError(f'There is no sampling "{random}". The kinds: {listing((_INDEPENDENT, *_SPREAD))}.')
    count = count_in_memory("n", count, 8, least=0)
    # DeepXDE's own geometries draw from NumPy's global generator, which its set_random_seed seeds.
    stream = Stream(int(np.random.randint(1 << 62, dtype=np.int64)))
    if random == _INDEPENDENT:
        return _real(scatter.independent(count, stream))
    return _real(np.random.permutation(scatter.stratified(count, stream)))  # its unions take the first few rows


def _grid_line(low: float, high: float, count: int, with_ends: bool) -> np.ndarray:
    if with_ends:
        return np.linspace(low, high, count)
    return np.linspace(low, high, count + 2)[1:-1]


def _real(points: np.ndarray) -> np.ndarray:
    return points.astype(config.real(np))
