"""Checking what `integrate` was asked for."""

import math
import numbers
from typing import Any

import numpy as np
import torch

from ..mesh import Mesh
from ..support.errors import MeshquadError, positive_number, warn, whole_number
from .search import DEFAULT_NODES, Search

MOST_BLUR = 0.02  # of a typical cell; beyond it, nodes fall on so few places that the error bar cannot see the error
NEAR = 0.5  # in widths of the mesh: a hint further away than this is more likely a slip than a peak with wide flanks


def checked_tolerance(name: str, value: object, most: float = np.finfo(float).max) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= most:
        raise MeshquadError(f"{name} must be a number, 0 or more, such as 1e-6, not {value!r}.")
    return float(value)


def checked_count(name: str, value: object, least: int) -> int:
    """Check a whole number, which may be written as a float, as budgets like 1e8 usually are."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return whole_number(name, value, least)


def abridged(text: str, most: int) -> str:
    """Cut a text for a message to `most` characters."""
    return text if len(text) <= most else text[: most - 3] + "..."


def search_for(mesh: Mesh, resolution: Any, hints: Any, least: int, dtype: torch.dtype) -> Search:
    """Turn the options of `integrate` into a search. `least` is `min_points`, or 0."""
    low, high = _bounds(mesh)
    rounding = torch.finfo(dtype).eps * float(np.abs([low, high]).max())
    if dtype != torch.float64:
        _check_rounding(mesh, rounding)
    if resolution is None:
        least = max(least, DEFAULT_NODES)
    elif resolution is False or (isinstance(resolution, float) and resolution == math.inf):
        resolution = None
    else:
        resolution = positive_number("resolution", resolution, "a width such as 1e-3, or False for no search")
    points = _hints(hints, mesh.points.shape[1])
    width = float((high - low).max())
    if len(points) and width and (np.maximum(low - points, points - high).max(1) > NEAR * width).all():
        warn(f"The hints lie far from {mesh.name}, so they do nothing. They are points, in the mesh's own units.")
    return Search(mesh, least, resolution, points, width, rounding)


def _bounds(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    if not mesh.n_cells:
        return np.zeros(1), np.zeros(1)
    low, high = np.array([(column.min(), column.max()) for column in mesh.points.T]).T
    return low, high


def _check_rounding(mesh: Mesh, rounding: float) -> None:
    if not (mesh.dim and mesh.measure):
        return
    cell = float(np.average(mesh.cell_measures ** (1 / mesh.dim), weights=mesh.cell_measures))
    if rounding > MOST_BLUR * cell:
        raise MeshquadError(
            f"In float32 the coordinates of {mesh.name} are rounded to about {rounding:.2g}, which is too coarse for "
            f"its cells of width {cell:.2g}. Use dtype=torch.float64, or move the mesh nearer to the origin."
        )


def _hints(hints: Any, space: int) -> np.ndarray:
    """Make an array (H, D) of a list of points, of one point, or on a line of a list of numbers."""
    if hints is None:
        return np.zeros((0, space))
    try:
        with torch.no_grad():
            points = np.asarray(hints.tolist() if isinstance(hints, torch.Tensor) else hints, float)
    except (TypeError, ValueError, RuntimeError):
        points = np.array(np.nan)
    if points.ndim < 2 and (space == 1 or points.size in (0, space)):
        points = points.reshape(-1, space)
    if points.ndim != 2 or points.shape[1] != space or not np.isfinite(points).all():
        example = [(0.37, 0.61, 0.5)[:space]] if space > 1 else [0.37]
        given = abridged(repr(hints), 80)
        raise MeshquadError(f"hints must be points in {space}D, such as {example}, not {given}.")
    return points
