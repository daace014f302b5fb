"""Showing and labelling every face of a part.

A depth buffer of points scattered over the faces tells which can be seen from a direction, and where. A few views are
chosen in which, between them, every face is seen. The labels are an image to lay over a panel. None covers another, and
a small face gets a line to its own.
"""

import copy
import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, grey_closing, maximum_filter, minimum_filter

from .display_mesh import DisplayMesh, Tessellation
from .scene import polydata
from .style import DPI, INK, TINY, View, blank_figure, lettering, pixels_of

DENSITY, MOST_POINTS = 5, 1_000_000  # for the area of a square of the grid, and in all
LEAST_POINTS = 40  # on a face, however small
GRID = 180  # squares along the part's diagonal
BORDER = 3  # empty squares all round, which the filters need
TRIES = 12  # places on a face, from the roomiest down
CLEARANCE = 1e-6  # of the part's size: a ray starts this far off its own face
RAY_LENGTH = 3  # of the part's size, which takes a ray well out of it
LEAST_FACING = 0.2  # the cosine of the angle beyond which a face is seen too nearly edge on
SEEN_SHARE, SEEN_SQUARES = 0.1, 12  # a face counts as seen if it shows this share of itself, or this many squares

MOST_VIEWS, MOST_OUTSIDE = 12, 8  # in all, and before cuts are tried
_TILTS = ((1, 0.55, 0.45), (1, 0.22, 0.16))  # the second looks down holes along an axis
_AMPLY_SEEN = 10  # times enough: once one more view shows all the rest this well, no better is looked for
_CROWDING = 0.03  # how much each label that a view has already counts against it

FONT = 9  # points
HEIGHT, LETTER, PADDING = 15.0, 8.0, 5.0  # pixels, at a zoom of 1
DISTANCES = (1.7, 2.4, 3.2, 4, 5, 6.5, 8)  # from the face, in heights of a label
DIRECTIONS = np.exp(2j * np.pi * (np.arange(12) * 5 % 12 + 2) / 12)  # twelve, each nearly opposite the last
ON_LABEL = 10  # covering another label is as bad as covering so many faces' spots


class LabelAnchors(NamedTuple):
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

    def spots(self, view: View, within: tuple[np.ndarray, np.ndarray] | None = None) -> LabelAnchors:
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
            return LabelAnchors(faces, places, room)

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
        return LabelAnchors(faces[best], places[best], room[best])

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


class FaceView(NamedTuple):
    """One view, of a model that may be cut open."""

    model: DisplayMesh
    view: View
    faces: FaceVisibility
    seen: np.ndarray  # (F,) how well each face is seen; from 1 up, it is enough


def face_views_for(model: DisplayMesh, faces_of: Callable[[DisplayMesh], FaceVisibility]) -> list[FaceView]:
    """Start from the usual view, add the one that shows most new faces, and so on. Then cut for the rest."""
    faces = faces_of(model)
    face_views = [_confirmed(_face_view(model, model.view, faces))]
    _add_outside_views(face_views, model, faces)
    if model.mesh.dim == 3:
        _add_cuts(face_views, model, faces, faces_of)
    return face_views


def _add_outside_views(face_views: list[FaceView], model: DisplayMesh, faces: FaceVisibility) -> None:
    unseen = _unseen(face_views, faces)
    if not unseen.any():
        return
    choices = []
    for view in _views():
        choices.append(_face_view(model, view, faces))
        if (choices[-1].seen[unseen] >= _AMPLY_SEEN).all():
            break
    while len(face_views) < MOST_OUTSIDE:
        best = _best(choices, _unseen(face_views, faces))
        if best is None:
            break
        face_views.append(best)


def _add_cuts(
    face_views: list[FaceView],
    model: DisplayMesh,
    faces: FaceVisibility,
    faces_of: Callable[[DisplayMesh], FaceVisibility],
) -> None:
    wanted = _unseen(face_views, faces)
    for _ in range(MOST_VIEWS):  # tries, some of which fail
        if not wanted.any() or len(face_views) == MOST_VIEWS:
            break
        face = int(wanted.argmax())
        best = _best(_cuts_through(model, faces.point_on(face), faces_of), wanted)
        if best is None:
            wanted[face] = False
        else:
            face_views.append(best)
            wanted &= _unseen(face_views, faces)


def _unseen(face_views: list[FaceView], faces: FaceVisibility) -> np.ndarray:
    """Say which faces (F,) of the skin are in none of the views."""
    return faces.present & np.all([face_view.seen < 1 for face_view in face_views], axis=0)


def share_out(face_views: list[FaceView]) -> np.ndarray:
    """Say which faces (V, F) each view must label: each once, where it has most room, unless that view is crowded."""
    rooms = np.zeros((len(face_views), len(face_views[0].seen)))
    for row, face_view in zip(rooms, face_views, strict=True):
        spots = face_view.faces.spots(face_view.view)
        clearness = np.minimum(face_view.seen[spots.faces], 4) ** 0.25  # counts for little beside the room
        row[spots.faces] = spots.room * clearness
    required = np.zeros(rooms.shape, bool)
    views_of_face = (rooms > 0).sum(0)
    for face in np.argsort(views_of_face, kind="stable"):  # those with least choice go first
        if views_of_face[face]:
            merits = rooms[:, face] / (1 + _CROWDING * required.sum(1))
            required[merits.argmax(), face] = True
    return required


def _face_view(model: DisplayMesh, view: View, faces: FaceVisibility) -> FaceView:
    return FaceView(model, view, faces, faces.seen(view))


def _confirmed(face_view: FaceView) -> FaceView:
    """Count only the faces for whose labels there is a place."""
    placed = np.isin(np.arange(len(face_view.seen)), face_view.faces.spots(face_view.view).faces)
    face_view.seen[~placed] = 0
    return face_view


def _best(choices: list[FaceView], wanted: np.ndarray) -> FaceView | None:
    """Choose the view that shows most of the `wanted` faces (F,), and shows them best. None if none shows any."""

    def count(face_view: FaceView) -> int:
        return int((face_view.seen[wanted] >= 1).sum())

    def merit(face_view: FaceView) -> tuple[int, float]:
        return count(face_view), float(np.log1p(face_view.seen[wanted]).sum())

    for face_view in sorted(choices, key=merit, reverse=True):
        if count(face_view) and count(_confirmed(face_view)):
            return face_view
    return None


def _views() -> list[View]:
    """List views at each tilt from each axis, in all eight octants."""
    choices = itertools.product(_TILTS, range(3), itertools.product((-1, 1), repeat=3))
    return [View.upright(np.roll(tilt, axis) * signs) for tilt, axis, signs in choices]


def _cuts_through(
    model: DisplayMesh, point: np.ndarray, faces_of: Callable[[DisplayMesh], FaceVisibility]
) -> list[FaceView]:
    """Cut through a point across each axis, and look at both halves."""
    face_views = []
    for axis, sign in itertools.product(range(3), (1, -1)):
        opened = copy.copy(model)
        opened.cut_across(sign * np.eye(3)[axis], point)
        view = View.upright(np.roll(np.multiply(_TILTS[0], (sign, -0.8, 0.8)), axis))
        face_views.append(_face_view(opened, view, faces_of(opened)))
    return face_views


def placed(
    names: list[str], spots: LabelAnchors, required: np.ndarray | None, size: np.ndarray, zoom: float
) -> np.ndarray:
    """Find the middle (K, 2) of each spot's label, in pixels. It is NaN if it has no room and may be left out."""
    label_sizes = [(LETTER * len(names[face]) + PADDING, HEIGHT) for face in spots.faces]
    halves = zoom / 2 * np.reshape(label_sizes, (-1, 2))
    needed = np.ones(len(halves), bool) if required is None else required[spots.faces]
    fits = spots.room >= 0.9 * halves[:, 1]
    around = (HEIGHT * zoom * np.outer(DISTANCES, DIRECTIONS)).ravel()
    around = np.c_[around.real, around.imag]
    middles = np.full((len(halves), 2), np.nan)
    # Those that are needed choose first, and among them those that fit, and then those with most room.
    for number in np.lexsort((-spots.room, ~fits, ~needed)):
        half = halves[number]
        moves = []
        if fits[number]:
            moves.append(np.zeros((1, 2)))
        if needed[number]:  # a long label stands further aside
            moves.append(around + np.sign(around) * (half - half[1]))
        if not moves:
            continue
        tried = (spots.places[number] + np.concatenate(moves)).clip(half, np.maximum(size - half, half))
        on_labels = (np.abs(tried[:, None] - middles) < half + halves + 1).all(2).sum(1)
        other_spots = np.delete(spots.places, number, 0)[np.delete(needed, number)]
        on_spots = (np.abs(tried[:, None] - other_spots) < half + 2).all(2).sum(1)
        faults = ON_LABEL * on_labels + on_spots
        if needed[number] or faults.min() == 0:
            middles[number] = tried[faults.argmin()]
    return middles


def label_image(
    names: list[str], spots: LabelAnchors, required: np.ndarray | None, size: np.ndarray, zoom: float
) -> np.ndarray:
    """Draw the labels for spots that are given in pixels, on a clear image of a `size`."""
    middles = placed(names, spots, required, size, zoom)
    box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.88}
    with lettering():
        figure = blank_figure(size[0] / (DPI * zoom), size[1] / (DPI * zoom), zoom)
        axes = figure.add_axes((0, 0, 1, 1), xlim=(0, size[0]), ylim=(0, size[1]))
        axes.set_axis_off()
        for face, place, middle in zip(spots.faces, spots.places, middles, strict=True):
            if np.isnan(middle).any():
                continue
            if np.abs(middle - place).max() > HEIGHT * zoom / 2:
                axes.plot(
                    *np.c_[place, middle],
                    color=INK,
                    linewidth=0.8,
                    marker="o",
                    markevery=[0],
                    markersize=3.5,
                    mec="white",
                    mew=0.6,
                )
            axes.text(*middle, names[face], size=FONT, ha="center", va="center_baseline", bbox=box)
        return pixels_of(figure)
