"""Having gmsh make straight cells, and finding out where and why it could not."""

import re

import gmsh
import numpy as np

from . import Refusal
from .cells import blocks_of
from .model import NOUNS

_CROSSING = re.compile(r"intersection \(([-+.\de]+),([-+.\de]+),([-+.\de]+)\)")


class Failure(Refusal):
    """gmsh could not make the cells. Where known, `faces` are those at fault, and two walls cross at `point`."""

    def __init__(self, message: str, faces: set[int], point: np.ndarray | None = None) -> None:
        super().__init__(message)
        self.faces = faces
        self.point = point


def generate(dim: int, scale: float) -> None:
    """Make cells in every entity of the model, or raise a `Failure`. The user's lengths are `scale` times these."""
    # An error that gmsh throws from one of its parallel loops ends the process, so errors are read from its log.
    gmsh.option.setNumber("General.AbortOnError", 0)
    try:
        for stage in range(1, dim + 1):  # the first drops any earlier mesh
            if stage == 3:
                _drop_flaps()
            gmsh.logger.start()
            gmsh.model.mesh.generate(stage)
            errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
            gmsh.logger.stop()
            if errors or (stage == dim and unmeshed(dim)):
                raise _failure(stage, " ".join(errors), scale)
    finally:
        gmsh.option.setNumber("General.AbortOnError", 2)


def unmeshed(dim: int) -> list[int]:
    """List the entities of this dimension that have no cells."""
    return [tag for _, tag in gmsh.model.getEntities(dim) if not len(gmsh.model.mesh.getElementTypes(dim, tag))]


def _drop_flaps() -> None:
    """Remove triangles that lie back to back. The tip of a sharp cone has such a pair, however small the cells."""
    for _, face in gmsh.model.getEntities(2):
        for block in blocks_of(2, face):
            _, index, counts = np.unique(np.sort(block.rows), axis=0, return_inverse=True, return_counts=True)
            twice = counts[index.ravel()] == 2
            if twice.any() and not twice.all():
                gmsh.model.mesh.removeElements(2, face, block.tags[twice])


def _failure(dim: int, errors: str, scale: float) -> Failure:
    """Work out from gmsh's log and state where it failed in this dimension."""
    blamed = gmsh.model.mesh.getLastEntityError()
    faces = {tag for each, tag in blamed if each == 2}
    if dim == 3 and faces:
        crossing = _CROSSING.search(errors)
        point = np.array(crossing.groups(), float) if crossing else None
        return Failure(
            f"the cells of {_located(2, min(faces), scale, point)} cross others. Walls cross each other there, or "
            "are too thin for the cells: repair the geometry, or try a smaller size.",
            faces,
            point,
        )
    tags = unmeshed(dim) or sorted(tag for each, tag in blamed if each == dim)
    where = _located(dim, tags[0], scale) if tags else f"one of its {NOUNS[dim]}s"
    return Failure(
        f"{where} cannot be filled with cells. Its boundary may be open, cross itself, or be too narrow for the "
        "cells: repair the geometry, or try a smaller size.",
        set(tags) if dim == 2 else set(),
    )


def _located(dim: int, tag: int, scale: float, point: np.ndarray | None = None) -> str:
    return f"{NOUNS[dim]} {tag}, near {position(dim, tag, scale, point)},"


def position(dim: int, tag: int, scale: float, point: np.ndarray | None = None) -> str:
    """Write a point in the user's lengths, by default the middle of an entity's box."""
    if point is None:
        point = np.reshape(gmsh.model.getBoundingBox(dim, tag), (2, 3)).mean(0)
    return f"({', '.join(f'{each:.4g}' for each in scale * point)})"
