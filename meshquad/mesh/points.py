"""A mesh's points, which may follow a tensor of the user's that an optimiser moves in place.

A `Pose` holds what follows from one position of them.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..support.devices import moved
from ..support.errors import MeshError
from . import maps
from .blocks import Block, as_array, chunks, frozen, used_points
from .locate import Locator
from .maps import CHUNK, Geometry


class Pose:
    """One position of a mesh's points. It never changes and has no gradients: after a move, the mesh takes a new one.

    Parameters
    ----------
    geometry : Geometry
        On points that nothing else writes to.
    moves : int
        How often the points had moved by then.
    """

    def __init__(self, geometry: Geometry, moves: int = 0) -> None:
        self.geometry, self.moves = geometry, moves
        self.points = frozen(geometry.points.numpy())

    def __reduce__(self) -> tuple[type, tuple[Geometry, int]]:
        return Pose, (self.geometry, self.moves)

    @cached_property
    def cell_measures(self) -> np.ndarray:
        sizes = [torch.zeros(0, dtype=torch.float64)]
        for block in self.geometry.blocks:
            sizes += [self.geometry.measures(block, rows) for rows in chunks(len(block), CHUNK)]
        return frozen(torch.cat(sizes).numpy())

    @cached_property
    def cell_qualities(self) -> np.ndarray:
        return frozen(maps.qualities(self.geometry))

    @cached_property
    def digest(self) -> str:
        """A hash that tells meshes apart by their points and cells."""
        digest = hashlib.sha256()
        for array in (self.points, *(block.cells for block in self.geometry.blocks)):
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @cached_property
    def locator(self) -> Locator:
        return Locator(self.geometry)


class MovingPoints(Protocol):
    def moves(self) -> int:
        """Count the moves seen so far. It is an error if the last one has spoilt the mesh."""

    def tensor(self) -> Tensor:
        """Copy the points (P, D) as they are now, in float64 on the CPU, with a new graph to the user's tensor."""


class LearnablePoints:
    """The user's own tensor.

    Parameters
    ----------
    given : Tensor
        Of shape (P,) or (P, 1 to 3), of any dtype and on any device.
    space : int
        The mesh's number of coordinates, to which the tensor is cut or padded.
    blocks : sequence of Block
        The cells, which no move may invert.
    name : str
        What errors call the mesh.
    """

    def __init__(self, given: Tensor, space: int, blocks: Sequence[Block], name: str) -> None:
        self._given, self._space, self._blocks, self._name = given, space, blocks, name
        self._seen = as_array(given).copy()
        self._moves = 0
        self._signs = maps.jacobian_signs(self._geometry())

    def __getstate__(self) -> dict[str, Any]:
        # A leaf stays itself, so that a copy of a module and its mesh are still linked. No graph can be copied.
        leaf = self._given if self._given.is_leaf else self._given.detach().clone().requires_grad_()
        return self.__dict__ | {"_given": leaf}

    def moves(self) -> int:
        # The values are compared, since a change through `.data` or NumPy leaves torch's version counter as it was.
        now = as_array(self._given)
        if not np.array_equal(now, self._seen):
            self._check(now)
            self._seen = now.copy()
            self._moves += 1
        return self._moves

    def tensor(self) -> Tensor:
        return with_coordinates(self._given, self._space)

    def _geometry(self) -> Geometry:
        return Geometry(self.tensor().detach(), self._blocks)

    def _check(self, now: np.ndarray) -> None:
        name = f"{self._name}, whose points have moved"
        if now.shape != self._seen.shape:
            raise MeshError(f"{name}: their shape has changed from {self._seen.shape} to {now.shape}. Make a new Mesh.")
        points = now.reshape(len(now), -1).astype(np.float64)
        cells = {block.element.name: block.cells for block in self._blocks}
        maps.check_finite(points, cells, name)
        dropped = points[:, self._space :]
        if dropped.any() and dropped[used_points(cells, len(points))].any():
            raise MeshError(
                f"{name}: they have left the {('line', 'plane')[self._space - 1]} in which they lay, but the mesh has "
                f"kept only {self._space} of their coordinates. Make a new Mesh, or start slightly out of it."
            )
        geometry = self._geometry()
        maps.check_not_inverted(geometry, self._signs, name)
        maps.check_cells(geometry, name)


class DerivedPoints:
    """A function of another mesh's moving points, such as some of their rows. The function must pickle."""

    def __init__(self, parent: MovingPoints, function: Callable[[Tensor], Tensor]) -> None:
        self._parent, self._function = parent, function

    def moves(self) -> int:
        return self._parent.moves()

    def tensor(self) -> Tensor:
        return self._function(self._parent.tensor())


def with_coordinates(points: Tensor, space: int) -> Tensor:
    """Copy points (P,) or (P, 1 to 3) to float64 on the CPU, cut or padded with zeros to (P, `space`)."""
    points = moved(points).reshape(len(points), -1)
    return torch.nn.functional.pad(points, (0, space - points.shape[1])).contiguous()
