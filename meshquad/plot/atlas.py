"""Choosing a few views in which, between them, every face of a part is seen."""

import copy
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .faces import FaceVisibility
from .model import DisplayMesh
from .style import View

MOST_VIEWS, MOST_OUTSIDE = 12, 8  # in all, and before cuts are tried
_TILTS = ((1, 0.55, 0.45), (1, 0.22, 0.16))  # the second looks down holes along an axis
_AMPLY_SEEN = 10  # times enough: once one more view shows all the rest this well, no better is looked for
_CROWDING = 0.03  # how much each label that a view has already counts against it


class Sheet(NamedTuple):
    """One view, of a model that may be cut open."""

    model: DisplayMesh
    view: View
    faces: FaceVisibility
    seen: np.ndarray  # (F,) how well each face is seen; from 1 up, it is enough


def sheets_for(model: DisplayMesh, faces_of: Callable[[DisplayMesh], FaceVisibility]) -> list[Sheet]:
    """Start from the usual view, add the one that shows most new faces, and so on. Then cut for the rest."""
    faces = faces_of(model)
    sheets = [_confirmed(_sheet(model, model.view, faces))]
    _add_outside_views(sheets, model, faces)
    if model.mesh.dim == 3:
        _add_cuts(sheets, model, faces, faces_of)
    return sheets


def _add_outside_views(sheets: list[Sheet], model: DisplayMesh, faces: FaceVisibility) -> None:
    unseen = _unseen(sheets, faces)
    if not unseen.any():
        return
    choices = []
    for view in _views():
        choices.append(_sheet(model, view, faces))
        if (choices[-1].seen[unseen] >= _AMPLY_SEEN).all():
            break
    while len(sheets) < MOST_OUTSIDE:
        best = _best(choices, _unseen(sheets, faces))
        if best is None:
            break
        sheets.append(best)


def _add_cuts(
    sheets: list[Sheet], model: DisplayMesh, faces: FaceVisibility, faces_of: Callable[[DisplayMesh], FaceVisibility]
) -> None:
    wanted = _unseen(sheets, faces)
    for _ in range(MOST_VIEWS):  # tries, some of which fail
        if not wanted.any() or len(sheets) == MOST_VIEWS:
            break
        face = int(wanted.argmax())
        best = _best(_cuts_through(model, faces.point_on(face), faces_of), wanted)
        if best is None:
            wanted[face] = False
        else:
            sheets.append(best)
            wanted &= _unseen(sheets, faces)


def _unseen(sheets: list[Sheet], faces: FaceVisibility) -> np.ndarray:
    """Say which faces (F,) of the skin are in none of the views."""
    return faces.present & np.all([sheet.seen < 1 for sheet in sheets], axis=0)


def share_out(sheets: list[Sheet]) -> np.ndarray:
    """Say which faces (V, F) each view must label: each once, where it has most room, unless that view is crowded."""
    rooms = np.zeros((len(sheets), len(sheets[0].seen)))
    for row, sheet in zip(rooms, sheets, strict=True):
        spots = sheet.faces.spots(sheet.view)
        clearness = np.minimum(sheet.seen[spots.faces], 4) ** 0.25  # counts for little beside the room
        row[spots.faces] = spots.room * clearness
    required = np.zeros(rooms.shape, bool)
    views_of_face = (rooms > 0).sum(0)
    for face in np.argsort(views_of_face, kind="stable"):  # those with least choice go first
        if views_of_face[face]:
            merits = rooms[:, face] / (1 + _CROWDING * required.sum(1))
            required[merits.argmax(), face] = True
    return required


def _sheet(model: DisplayMesh, view: View, faces: FaceVisibility) -> Sheet:
    return Sheet(model, view, faces, faces.seen(view))


def _confirmed(sheet: Sheet) -> Sheet:
    """Count only the faces for whose labels there is a place."""
    placed = np.isin(np.arange(len(sheet.seen)), sheet.faces.spots(sheet.view).faces)
    sheet.seen[~placed] = 0
    return sheet


def _best(choices: list[Sheet], wanted: np.ndarray) -> Sheet | None:
    """Choose the view that shows most of the `wanted` faces (F,), and shows them best. None if none shows any."""

    def count(sheet: Sheet) -> int:
        return int((sheet.seen[wanted] >= 1).sum())

    def merit(sheet: Sheet) -> tuple[int, float]:
        return count(sheet), float(np.log1p(sheet.seen[wanted]).sum())

    for sheet in sorted(choices, key=merit, reverse=True):
        if count(sheet) and count(_confirmed(sheet)):
            return sheet
    return None


def _views() -> list[View]:
    """List views at each tilt from each axis, in all eight octants."""
    choices = itertools.product(_TILTS, range(3), itertools.product((-1, 1), repeat=3))
    return [View.upright(np.roll(tilt, axis) * signs) for tilt, axis, signs in choices]


def _cuts_through(
    model: DisplayMesh, point: np.ndarray, faces_of: Callable[[DisplayMesh], FaceVisibility]
) -> list[Sheet]:
    """Cut through a point across each axis, and look at both halves."""
    sheets = []
    for axis, sign in itertools.product(range(3), (1, -1)):
        opened = copy.copy(model)
        opened.cut_across(sign * np.eye(3)[axis], point)
        view = View.upright(np.roll(np.multiply(_TILTS[0], (sign, -0.8, 0.8)), axis))
        sheets.append(_sheet(opened, view, faces_of(opened)))
    return sheets
