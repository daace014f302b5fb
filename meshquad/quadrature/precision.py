"""Warning of nodes that float32 cannot tell apart."""

import numpy as np

from ..mesh import Mesh
from ..mesh.blocks import used_points
from ..support.errors import warn
from .extra import Intervals

_OF_EXTENT = 1e-4  # a coarser spacing of numbers, as a share of the whole extent, shows in an integral's fourth digit
_OF_CELL = 1e-2  # and one as a share of a usual cell's width spoils the rule within the cells
_FAR = 10  # extents from the origin, beyond which a shift wins back a digit


def warn_of_float32(mesh: Mesh, extra: Intervals, remedy: str = "Use dtype=torch.float64") -> None:
    """Warn if the mesh or an extra interval lies so far from the origin that float32 visibly moves the nodes."""
    for name, (low, high) in extra.items():
        reach = max(abs(low), abs(high))
        if _spacing(reach) > _OF_EXTENT * (high - low):
            _warn(f'The extra coordinate "{name}"', reach, high - low, remedy)
    if not mesh.n_cells:
        return
    points = mesh.points[used_points(mesh.cells, len(mesh.points))]
    reaches, extents = np.abs(points).max(0), np.ptp(points, axis=0)
    if mesh.dim < len(extents):  # a curve or surface may have no extent along an axis
        extents[:] = extents.max()
    for reach, extent in zip(reaches, extents, strict=True):
        if not 0 < _FAR * extent < reach:
            continue
        width = np.median(mesh.cell_measures) ** (1 / mesh.dim) if mesh.dim else extent
        if _spacing(reach) > min(_OF_EXTENT * extent, _OF_CELL * width):
            _warn(mesh.name, reach, extent, remedy)
            return


def _spacing(reach: float) -> float:
    """Give the gap between float32 numbers of this size."""
    return float(np.spacing(reach)) * float(np.finfo(np.float32).eps) / float(np.finfo(np.float64).eps)


def _warn(what: str, reach: float, extent: float, remedy: str) -> None:
    warn(
        f"{what} spans {extent:.3g} at {reach:.3g} from the origin, where float32 rounds the nodes to multiples of "
        f"{_spacing(reach):.2g}. {remedy}, or shift it to the origin."
    )
