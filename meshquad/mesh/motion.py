"""Points that follow a tensor of the user's, which an optimiser may move in place."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from ..support.devices import moved
from ..support.errors import MeshError
from . import validity
from .blocks import Block, as_array, used_points
from .maps import Geometry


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
        self._signs = validity.jacobian_signs(self._geometry())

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
        validity.check_finite(points, cells, name)
        dropped = points[:, self._space :]
        if dropped.any() and dropped[used_points(cells, len(points))].any():
            raise MeshError(
                f"{name}: they have left the {('line', 'plane')[self._space - 1]} in which they lay, but the mesh has "
                f"kept only {self._space} of their coordinates. Make a new Mesh, or start slightly out of it."
            )
        geometry = self._geometry()
        validity.check_not_inverted(geometry, self._signs, name)
        validity.check_cells(geometry, name)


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
