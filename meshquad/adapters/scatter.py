"""Any number of unweighted points, spread evenly over a mesh."""

import numpy as np
import torch

from ..mesh import Mesh, core_of
from ..mesh.maps import stretch
from ..quadrature.hilbert import along_curve
from ..quadrature.patches import Patches, subdivided, whole_cells
from ..rules import Stream, uniform_points

_LEAST_PATCHES = 1024  # so that a curved cell's Jacobian is nearly constant on each
_PATCHES_A_POINT = 2  # so that evenly spaced points seldom share one


class Scatter:
    """Lays a mesh's patches end to end along Hilbert's curve, so that a share of its measure marks a place."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._chains: dict[int, tuple[list[Patches], np.ndarray]] = {}

    def independent(self, count: int, stream: Stream) -> np.ndarray:
        """Draw points (count, D) independently."""
        return self._at(stream.uniform(count).numpy(), _LEAST_PATCHES, stream)

    def stratified(self, count: int, stream: Stream | None) -> np.ndarray:
        """Put one point in each of `count` parts of equal measure: at random, or without a `stream` in its middle."""
        within = 0.5 if stream is None else stream.uniform(count).numpy()
        patches = max(1 << (_PATCHES_A_POINT * count).bit_length(), _LEAST_PATCHES)
        return self._at((np.arange(count) + within) / count, patches, stream)

    def _at(self, shares: np.ndarray, size: int, stream: Stream | None) -> np.ndarray:
        """Put a point in the patch at each of the `shares` in (0, 1], on a chain of about `size` patches or more."""
        sets, ends = self._chain(size)
        index = np.searchsorted(ends, shares)
        points = np.empty((len(shares), self._mesh.points.shape[1]))
        start = 0
        for patches in sets:
            own = (index >= start) & (index < start + len(patches))
            chosen = patches.take(index[own] - start)
            start += len(patches)
            local = _centroids(chosen)
            if stream is not None:
                local = uniform_points(patches.shape, len(chosen), stream).T
            points[own] = _mapped(chosen, local)[0].numpy()
        return points

    def _chain(self, size: int) -> tuple[list[Patches], np.ndarray]:
        """Give the patches in order, and the share of the measure that has been passed at the end of each."""
        if size not in self._chains:
            sets = subdivided(whole_cells(core_of(self._mesh).geometry), size, lambda shape: 1)
            # Straight and curved cells are sets apart, and each set has a curve of its own.
            sets = [patches.take(along_curve(patches)) for patches in sets]
            ends = np.cumsum(np.concatenate([_measures(patches) for patches in sets]))
            self._chains[size] = sets, ends / ends[-1]
        return self._chains[size]


def _centroids(patches: Patches) -> torch.Tensor:
    return torch.from_numpy(patches.shape.centroid).expand(len(patches), -1)


def _mapped(patches: Patches, local: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Give points (C, D) and their cells' tangents (C, d, D), at one point (C, d) of each patch's reference cell."""
    return patches.geometry.at(patches.cells, patches.in_cell(local[:, None])[:, 0])


def _measures(patches: Patches) -> np.ndarray:
    tangents = _mapped(patches, _centroids(patches))[1]
    return (patches.scales() * stretch(tangents.permute(1, 2, 0))).numpy()
