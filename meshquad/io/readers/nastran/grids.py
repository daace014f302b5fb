"""Nastran's nodes, which it calls grids, and the coordinate systems that they are given in."""

import numpy as np

from ...model import MeshBuilder, Unreadable
from ..scanning.frames import Frame, frame_through, from_cylindrical, from_spherical
from ..scanning.numbering import Numbering
from .cards import Cards

_BASIC = 0  # the number of the global system
_COORDINATES = range(2, 5)  # the fields of a GRID card, after its number and its system


def add_grids(cards: Cards, model: MeshBuilder) -> Numbering:
    """Add the points, in the basic system, and give their numbering."""
    grids = cards.called("GRID")
    if len(grids) == 0:
        raise Unreadable("it has no GRID cards")
    ids = cards.integers(grids, [0])[:, 0]
    free = grids[cards.free[grids]]
    if not cards.have_decimal_points(free, _COORDINATES) and cards.reals(free, range(5, 8)).any():
        raise Unreadable("its GRID cards have no decimal points and seem to have decimal commas. Write 2.5 for 2,5")
    default_system = int(cards.integers(cards.called("GRDSET"), [1]).sum())
    numbers = cards.integers(grids, [1], default_system)[:, 0]
    local = cards.reals(grids, _COORDINATES).astype(float)
    nodes = Numbering(ids, "grid", np.c_[numbers, local])
    systems = _Systems(cards, nodes, numbers, local, model.remarks)
    points = local.copy()
    for number in np.unique(numbers).tolist():
        points[numbers == number] = systems.to_basic(number, local[numbers == number])
    model.add_points(points)
    return nodes


class _Systems:
    """The coordinate systems. A CORD2 card defines one by three points in another, and a CORD1 card by three grids.

    `grid_systems` and `local` are each grid's system and its coordinates there.
    """

    def __init__(
        self, cards: Cards, nodes: Numbering, grid_systems: np.ndarray, local: np.ndarray, remarks: list[str]
    ) -> None:
        self._cards = cards
        self._nodes = nodes
        self._grid_systems = grid_systems
        self._local = local
        self._remarks = remarks
        # By a system's number:
        self._card_of: dict[int, np.ndarray] = {}  # an array of one card
        self._grids_of: dict[int, np.ndarray] = {}
        self._frames: dict[int, Frame | None] = {}  # None while it is being worked out
        for card in cards.called("CORD2R", "CORD2C", "CORD2S")[:, None]:
            self._card_of[int(cards.integers(card, [0])[0, 0])] = card
        by_points = set(self._card_of)
        for card in cards.called("CORD1R", "CORD1C", "CORD1S")[:, None]:
            for row in cards.integers(card, range(8)).reshape(2, 4):  # one card may define two
                number = int(row[0])
                if number not in by_points:
                    self._card_of[number] = card
                    self._grids_of[number] = row[1:]

    def to_basic(self, number: int, points: np.ndarray) -> np.ndarray:
        """Convert coordinates (..., 3) in a system to Cartesian ones in the basic system."""
        if number == _BASIC:
            return points
        if number not in self._card_of:
            self._remarks.append(f"uses coordinate system {number} without defining it. It is taken as the basic one")
            return points
        frame = self._frame(number)
        name = self._cards.names[self._card_of[number][0]]
        if name.endswith(b"C"):
            points = from_cylindrical(*points.T)
        elif name.endswith(b"S"):
            points = from_spherical(*points.T)
        return frame.place(points)

    def _frame(self, number: int) -> Frame:
        if number not in self._frames:
            self._frames[number] = None
            origin, (z, x, y) = frame_through(*self._defining_points(number))
            self._frames[number] = Frame(origin, np.array([x, y, z]))
        frame = self._frames[number]
        if frame is None:
            raise Unreadable(f"coordinate system {number} is defined in terms of itself")
        return frame

    def _defining_points(self, number: int) -> np.ndarray:
        """Give a system's origin, a point on its z axis and one in its xz plane, in the basic system."""
        if number in self._grids_of:
            rows = self._nodes.rows(self._grids_of[number][None], np.array([number]))[0]
            return np.array([self.to_basic(int(self._grid_systems[row]), self._local[row]) for row in rows])
        card = self._card_of[number]
        parent = int(self._cards.integers(card, [1])[0, 0])
        return self.to_basic(parent, self._cards.reals(card, range(2, 11)).reshape(3, 3).astype(float))
