"""A mesh with its points in one position, and what follows from that position."""

import hashlib
from functools import cached_property

import numpy as np
import torch

from . import validity
from .blocks import chunks, frozen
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
        return frozen(validity.qualities(self.geometry))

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
