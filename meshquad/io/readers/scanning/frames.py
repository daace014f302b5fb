"""Local coordinate systems, as Abaqus and Nastran define them. Angles are in degrees, so right angles are exact."""

from typing import NamedTuple

import numpy as np
from scipy.special import cosdg, sindg

from ...model import Unreadable


class Frame(NamedTuple):
    """A coordinate system, or the rigid motion that takes the global one to it."""

    origin: np.ndarray = np.zeros(3)
    axes: np.ndarray = np.eye(3)  # a row each

    def place(self, local: np.ndarray) -> np.ndarray:
        """Convert local coordinates (..., 3) to global ones."""
        return self.origin + local @ self.axes


def frame_through(origin: np.ndarray, on_first: np.ndarray, in_plane: np.ndarray) -> Frame:
    """Make the right-handed frame whose first axis passes through one point, and whose second leans to another."""
    first = _unit(on_first - origin)
    third = _unit(np.cross(first, in_plane - origin))
    return Frame(origin, np.array([first, np.cross(third, first), third]))


def rotation(start: np.ndarray, end: np.ndarray, angle: float) -> Frame:
    """Make the turn about the line from `start` to `end`."""
    axis = _unit(end - start)
    along = np.outer(axis, axis)
    turn = along + cosdg(angle) * (np.eye(3) - along) + sindg(angle) * np.cross(axis, np.eye(3))
    return Frame(start - start @ turn, turn)


def from_cylindrical(r: np.ndarray, theta: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.stack([r * cosdg(theta), r * sindg(theta), z], -1)


def from_spherical(r: np.ndarray, from_pole: np.ndarray, around: np.ndarray) -> np.ndarray:
    return from_cylindrical(r * sindg(from_pole), around, r * cosdg(from_pole))


def _unit(vector: np.ndarray) -> np.ndarray:
    length = np.linalg.norm(vector)
    if not 0 < length < np.inf:
        raise Unreadable("the points that define one of its axes or coordinate systems coincide or lie in a line")
    return vector / length
