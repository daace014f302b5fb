"""A mesh made ready to draw, and the choice of which part of it to show."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..mesh import Geometry, Mesh, checked_mesh, core_of
from ..mesh.blocks import as_array, in_space, used_points
from ..support.errors import MeshquadError
from .style import View
from .tessellation import Pieces, cell_pieces, centres, edges, side_pieces

Cut = bool | str | None
AXES = ("x", "y", "z")
# For a view mostly along each axis, and for a whole part. No direction lines up the nodes of a grid.
_ALONG_AXIS = (View((1, -0.52, 0.38), (0, 0, 1)), View((0.52, -1, 0.38), (0, 0, 1)), View((0.3, -0.62, 1), (0, 1, 0.6)))
_OBLIQUE = View((0.66, -1, 0.62), (0, 0, 1))
_FLAT = View((0, 0, 1), (0, 1, 0))
_THIN = 0.2  # of its size: a part that is thinner is seen from its flat side
_OUTSIDE = 0.01  # of its size: how far `at` may lie beyond the box around the mesh
_NUDGE = 1e-4  # of its thickness: a cut lies this far behind the focus, which may be in a face


class DisplayMesh:
    """The mesh moved to the origin and scaled to size 1, since graphics cards work in single precision.

    Parameters
    ----------
    mesh : Mesh
    cut, at
        As the user gave them to a picture.

    Attributes
    ----------
    space : int
        The number of coordinates of the mesh's points. Scaled points always have three.
    origin, scale
        A point of the mesh is `origin + scale * scaled`.
    extent : ndarray (3,)
        The sides of the box around the scaled mesh.
    focus : ndarray (3,)
        The scaled point that a cut passes through, and that a close-up centres on.
    is_open : bool
        Whether a cut removes the side to which `normal` points. At first that is along `axis`, and faces the camera.
    may_open : bool
        Whether it is a solid, and the user has left it to the picture to cut or not.
    """

    def __init__(self, mesh: Mesh, cut: Cut = None, at: Any = None) -> None:
        if checked_mesh(mesh).n_cells == 0:
            raise MeshquadError(f"There is nothing to draw: {mesh.name} has no cells.")
        if not (cut is None or isinstance(cut, bool) or (isinstance(cut, str) and cut in AXES)):
            raise MeshquadError(f'cut must be "x", "y", "z", True or False, not {cut!r}.')
        if cut and mesh.dim < 3:
            raise MeshquadError(f"Only a solid can be cut, and {mesh.name} has dimension {mesh.dim}. Leave out cut=.")
        self.mesh = mesh
        self.space = mesh.points.shape[1]
        used = in_space(mesh.points[used_points(mesh.cells, len(mesh.points))])
        low, high = used.min(0), used.max(0)
        self.origin = (low + high) / 2
        self.scale = float((high - low).max()) or 1.0
        self.extent = (high - low) / self.scale
        points = self.scaled(mesh.points)[:, : self.space].copy()
        self.geometry = Geometry(torch.from_numpy(points), core_of(mesh).blocks)

        self.is_open = bool(cut)
        self.may_open = cut is None and mesh.dim == 3
        if isinstance(cut, str):
            self.axis = AXES.index(cut)
        else:  # across the thinnest direction lies the largest section; among near equals, y keeps z upright
            self.axis = int(np.argmin(self.extent * (1, 0.8, 1)))
        self.normal = np.eye(3)[self.axis] * np.sign(_ALONG_AXIS[self.axis].towards[self.axis])
        self.focus = np.zeros(3) if at is None else self._checked_focus(at)

    def cut_across(self, normal: np.ndarray, point: np.ndarray) -> None:
        """Open the model with another plane."""
        self.is_open = True
        self.normal = normal / np.linalg.norm(normal)
        self.focus = point
        self.axis = int(np.abs(normal).argmax())
        for cached in ("_spans", "cut_depth"):
            self.__dict__.pop(cached, None)

    @property
    def view(self) -> View:
        if self.space < 3:
            return _FLAT
        if self.is_open or self.extent.min() < _THIN:
            return _ALONG_AXIS[self.axis]
        return _OBLIQUE

    @property
    def _nudge(self) -> float:
        thickness = float(np.abs(self.normal) @ self.extent)
        return _NUDGE * thickness

    def _checked_focus(self, at: Any) -> np.ndarray:
        try:
            point = np.atleast_1d(as_array(at)).astype(float)
        except (TypeError, ValueError):
            point = np.zeros(0)
        if point.shape != (self.space,) or not np.isfinite(point).all():
            raise MeshquadError(f"at must be a point with {self.space} coordinates, not {at!r}.")
        focus = self.scaled(point)
        if (np.abs(focus) > self.extent / 2 + _OUTSIDE).any():
            raise MeshquadError(f"at={at!r} is outside {self.mesh.name}, whose middle is {self.place(np.zeros(3))}.")
        return focus

    def scaled(self, points: np.ndarray) -> np.ndarray:
        """Turn the mesh's own coordinates (..., D) into scaled ones (..., 3)."""
        return (in_space(points) - self.origin) / self.scale

    def place(self, point: np.ndarray) -> str:
        """Write a scaled point in the mesh's own coordinates, to four digits of the mesh's size."""
        return f"({', '.join(self._coordinate(point, axis) for axis in range(self.space))})"

    def _coordinate(self, point: np.ndarray, axis: int) -> str:
        decimals = 3 - int(np.floor(np.log10(self.scale)))
        value = round(self.origin[axis] + self.scale * point[axis], decimals)
        return f"{value + 0.0:.15g}"  # adding zero turns -0 into 0

    @cached_property
    def centres(self) -> np.ndarray:
        return centres(self.geometry)

    @cached_property
    def _spans(self) -> np.ndarray:
        """How far along the normal each cell starts and ends, (2, C)."""
        depth = self.geometry.points.numpy() @ self.normal
        nodes = [depth[block.cells] for block in self.geometry.blocks]
        return np.concatenate([[each.min(1), each.max(1)] for each in nodes], 1)

    @cached_property
    def cut_depth(self) -> float:
        """The focus's depth, moved just enough to cross some cell and to lie in no face."""
        low, high = self._spans
        wanted = self.focus @ self.normal - self._nudge
        nearest = np.argmin(np.maximum(low - wanted, wanted - high))
        if low[nearest] < wanted < high[nearest]:
            return float(wanted)
        return float((low[nearest] + high[nearest]) / 2)

    @property
    def cut_name(self) -> str:
        """Where the cut is, as in "y = 0.5"."""
        point = self.focus
        gap = self.cut_depth - self.focus @ self.normal
        if abs(gap) >= 2 * _NUDGE:
            point = self.focus + gap * self.normal
        if abs(self.normal[self.axis]) < 1 - 1e-9:
            return f"{self.place(point)}, across ({', '.join(f'{each:.2f}' for each in self.normal)})"
        return f"{AXES[self.axis]} = {self._coordinate(point, self.axis)}"

    @property
    def crossed(self) -> np.ndarray:
        """For each cell, whether the cut passes through it."""
        return (self._spans[0] <= self.cut_depth) & ~self.behind

    @property
    def behind(self) -> np.ndarray:
        """For each cell, whether all of it lies beyond the cut."""
        return self._spans[1] < self.cut_depth

    @property
    def kept(self) -> np.ndarray | None:
        """For each cell, whether a cut between whole cells leaves it. None if the model is not open."""
        if not self.is_open:
            return None
        kept = self.centres @ self.normal <= self.cut_depth + 2 * self._nudge
        return kept if kept.any() else self.crossed

    def exposed(self, kept: np.ndarray | None = None) -> np.ndarray:
        """Find the positions among the topology's sides of those that bound the cells `kept` (C,), or all cells."""
        topology = core_of(self.mesh).topology
        if kept is None:
            return np.flatnonzero(topology.is_boundary)
        sides = np.flatnonzero(kept[topology.sides.cell])
        labels = topology.labels[sides]
        return sides[np.bincount(labels)[labels] == 1]

    def skin(self, kept: np.ndarray | None = None) -> list[Pieces]:
        """Give what can be seen of the cells `kept` (C,): a solid's outer facets, or else the cells themselves."""
        if self.mesh.dim == 3:
            return side_pieces(self.geometry, core_of(self.mesh).topology.sides.take(self.exposed(kept)))
        if kept is None:
            return cell_pieces(self.geometry)
        return cell_pieces(self.geometry, np.flatnonzero(kept))

    def outline(self) -> np.ndarray:
        """Give segments (S, 2, 3) on the whole mesh's borders and creases."""
        return edges(self.geometry, self.skin(), inner=False).outline

    def nearest(self, among: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Mark the `count` cells of `among` (C,) that lie around the focus, and give the point at their middle."""
        numbers = np.flatnonzero(among)
        places = self.centres[numbers]
        middle = places[np.argmin(np.linalg.norm(places - self.focus, axis=1))]  # the focus may be in a hole
        gaps = np.abs(places - middle)
        if self.space == 2:  # the picture is wider than high
            gaps[:, 0] *= 0.7
        if self.is_open:
            gaps[:, self.axis] = 0
        elif self.mesh.dim == 3:  # what is in front would hide what is behind
            gaps[:, self.axis] *= 2.5
        closest = np.argpartition(gaps.max(1), min(count, len(numbers)) - 1)[:count]
        chosen = np.zeros(len(among), bool)
        chosen[numbers[closest]] = True
        return chosen, middle
