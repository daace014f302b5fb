"""Which faces of a part can be seen from a direction, and where, by a depth buffer of points scattered over them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, grey_closing, maximum_filter, minimum_filter

from .model import DisplayMesh
from .panel import polydata
from .style import TINY, View
from .tessellation import Tessellation

DENSITY, MOST_POINTS = 5, 1_000_000  # for the area of a square of the grid, and in all
LEAST_POINTS = 40  # on a face, however small
GRID = 180  # squares along the part's diagonal
BORDER = 3  # empty squares all round, which the filters need
TRIES = 12  # places on a face, from the roomiest down
CLEARANCE = 1e-6  # of the part's size: a ray starts this far off its own face
RAY_LENGTH = 3  # of the part's size, which takes a ray well out of it
LEAST_FACING = 0.2  # the cosine of the angle beyond which a face is seen too nearly edge on
SEEN_SHARE, SEEN_SQUARES = 0.1, 12  # a face counts as seen if it shows this share of itself, or this many squares


class Spots(NamedTuple):
    """The best place for the label of each face that is seen."""

    faces: np.ndarray  # (K,)
    places: np.ndarray  # (K, 2) across and up
    room: np.ndarray  # (K,) the distance from there to the face's visible edge


class FaceVisibility:
    """The faces of a skin.

    Parameters
    ----------
    model : DisplayMesh
    skin : Tessellation
        Triangles.
    owners : ndarray (T,)
        The face of each triangle, or -1 for one that only hides others.
    names, labels : list of str
        Of each face: in full, and as it is written on the part.
    """

    def __init__(
        self, model: DisplayMesh, skin: Tessellation, owners: np.ndarray, names: list[str], labels: list[str]
    ) -> None:
        self.skin, self.owners, self.names, self.labels = skin, owners, names, labels
        self._square = float(np.linalg.norm(model.extent)) / GRID  # the side of one
        self._two_sided = model.mesh.dim < 3
        corners = skin.points[skin.corners]
        normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        areas = np.linalg.norm(normals, axis=1).clip(min=TINY) / 2
        outward = corners.mean(1) - model.centres[skin.cells[skin.corners[:, 0]]]
        points_inward = (normals * outward).sum(1) < 0
        normals *= (np.where(points_inward, -0.5, 0.5) / areas)[:, None]  # now outward, and of length 1

        face_areas = np.bincount(owners + 1, areas, len(names) + 1)  # led by that of the triangles in no face
        self.present = face_areas[1:] > 0
        self._area_needed = np.minimum(SEEN_SHARE * face_areas[1:], SEEN_SQUARES * self._square**2)

        # Scatter the points. Each has a normal and a face, and stands for an area.
        density = min(DENSITY / self._square**2, MOST_POINTS / areas.sum())
        densities = np.maximum(density, LEAST_POINTS / face_areas.clip(min=TINY))[owners + 1]
        expected = np.cumsum(areas * densities)
        triangles = np.searchsorted(expected, np.arange(0.5, expected[-1]))
        barycentric = np.random.default_rng(0).dirichlet(np.ones(3), len(triangles))
        self._points = np.einsum("nv,nvk->nk", barycentric, corners[triangles])
        self._normals = normals[triangles]
        self._faces = owners[triangles]
        self._areas = 1 / densities[triangles]

    def point_on(self, face: int) -> np.ndarray:
        """Give the middle (3,) of a face, which may lie beside it."""
        return self._points[self._faces == face].mean(0)

    def seen(self, view: View) -> np.ndarray:
        """Say how well each face is seen, (F,). From 1 up, it is enough."""
        rows, _, facing = self._visible(view)
        return self._how_well(rows, facing)

    def spots(self, view: View, within: tuple[np.ndarray, np.ndarray] | None = None) -> Spots:
        """Find where to label each face that is seen, between two corners in the view's frame."""
        rows, squares, facing = self._visible(view)
        faces = self._faces[rows]
        places = self._points[rows] @ view.frame[:2].T
        room = self._room(rows, squares, view)
        kept = (faces >= 0) & (self._how_well(rows, facing)[faces] >= 1)
        if within is not None:
            kept &= ((places > within[0]) & (places < within[1])).all(1)
        rows, faces, places, room = rows[kept], faces[kept], places[kept], room[kept]
        if not len(rows):
            return Spots(faces, places, room)

        # Rank each face's points by their room, and then by their distance from its middle.
        counts = np.bincount(faces).clip(min=1)
        middles = np.stack([np.bincount(faces, each) / counts for each in places.T], 1)
        order = np.lexsort((np.linalg.norm(places - middles[faces], axis=1), -room, faces))
        best = []
        for ranked in np.split(order, np.flatnonzero(np.diff(faces[order])) + 1):
            ranks = np.unique(np.geomspace(1, len(ranked), TRIES).astype(int)) - 1
            for candidate in ranked[ranks]:
                if self._in_plain_sight(rows[candidate], view):
                    best.append(candidate)
                    break
        return Spots(faces[best], places[best], room[best])

    def _room(self, rows: np.ndarray, squares: np.ndarray, view: View) -> np.ndarray:
        """Measure how far each visible point is from the visible edge of its face."""
        image = np.full(_grid_shape(squares), -1)  # the face in each square
        by_depth = np.argsort(self._points[rows] @ view.frame[2])
        image[tuple(squares[by_depth].T)] = self._faces[rows[by_depth]]  # the last to be written is the nearest
        image = np.where(image < 0, maximum_filter(image, 2), image)  # closes the gaps between the points
        is_interior = maximum_filter(image, 3) == minimum_filter(image, 3)
        distances = distance_transform_edt(is_interior)[tuple(squares.T)]
        has_its_square = image[tuple(squares.T)] == self._faces[rows]
        return np.where(has_its_square, distances + 0.5, 0.1) * self._square

    def _in_plain_sight(self, row: int, view: View) -> bool:
        """Test one point with a ray, since a wall that is thinner than a square does not hide it in the grid."""
        from vtkmodules.vtkCommonCore import reference

        start, end = (self._points[row] + length * view.frame[2] for length in (CLEARANCE, RAY_LENGTH))
        return not self._rays.IntersectWithLine(start, end, 0.0, reference(0.0), [0.0] * 3, [0.0] * 3, reference(0))

    @cached_property
    def _rays(self) -> Any:
        from vtkmodules.vtkCommonDataModel import vtkStaticCellLocator

        locator = vtkStaticCellLocator()
        locator.SetDataSet(polydata(self.skin.points, self.skin.corners))
        locator.BuildLocator()
        return locator

    def _how_well(self, rows: np.ndarray, facing: np.ndarray) -> np.ndarray:
        """Divide the area that each face shows by what it needs."""
        shown = np.bincount(self._faces[rows] + 1, self._areas[rows] * facing, len(self.names) + 1)[1:]
        return shown / self._area_needed.clip(min=TINY)

    def _visible(self, view: View) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the points in sight, their squares (N, 2) in the grid, and the cosines at which they are seen."""
        facing = self._normals @ view.frame[2]
        if self._two_sided:
            facing = np.abs(facing)
        rows = np.flatnonzero(facing > 0)
        facing = facing[rows]
        projected = self._points[rows] @ view.frame.T / self._square
        places, heights = projected[:, :2], projected[:, 2]
        squares = (places - places.min(0, initial=0)).astype(int) + BORDER
        nearest = np.full(_grid_shape(squares), -np.inf)
        np.maximum.at(nearest.ravel(), np.ravel_multi_index(tuple(squares.T), nearest.shape), heights)
        nearest = grey_closing(nearest, 3)  # or what lies behind would show through a square that no point hit
        # Within one square, a sloping face lies partly below its own nearest point.
        slope = np.sqrt(1 - facing.clip(max=1) ** 2) / facing.clip(min=LEAST_FACING)
        in_front = heights >= nearest[tuple(squares.T)] - 0.5 - 1.5 * slope
        kept = in_front & (facing > LEAST_FACING)
        return rows[kept], squares[kept], facing[kept]


def _grid_shape(squares: np.ndarray) -> np.ndarray:
    return squares.max(0, initial=0) + 1 + BORDER
