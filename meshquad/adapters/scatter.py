"""Any number of unweighted points, spread evenly over a mesh."""

import numpy as np
import torch

from ..mesh import Mesh
from ..mesh.maps import stretch
from ..quadrature.patches import Patches, bisect, centres_of, subdivided, whole_cells, without_weightless
from ..rules import Stream, uniform_points

_LEAST_PATCHES = 1024  # so that a curved cell's Jacobian is nearly constant on each
_PATCHES_A_POINT = 2  # so that evenly spaced points seldom share one


class Scatter:
    """Lays a mesh's patches end to end, stratum by stratum, so that a share of its measure marks a place."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._chains: dict[int, tuple[list[Patches], np.ndarray, np.ndarray]] = {}

    def independent(self, count: int, stream: Stream) -> np.ndarray:
        """Draw points (count, D) independently."""
        return self._at(stream.uniform(count).numpy(), 1, stream)

    def stratified(self, count: int, stream: Stream | None) -> np.ndarray:
        """Put one point in each of `count` parts of equal measure: at random, or without a `stream` in its middle."""
        within = 0.5 if stream is None else stream.uniform(count).numpy()
        return self._at((np.arange(count) + within) / count, max(count, 1), stream)

    def _at(self, shares: np.ndarray, strata: int, stream: Stream | None) -> np.ndarray:
        """Put a point in the patch at each of the `shares` in (0, 1], on a chain of so many strata."""
        sets, order, ends = self._chain(strata)
        index = order[np.searchsorted(ends, shares)]
        points = np.empty((len(shares), self._mesh.points.shape[1]))
        start = 0
        for patches in sets:
            own = (index >= start) & (index < start + len(patches))
            chosen = patches.take(index[own] - start)
            start += len(patches)
            local = _centroids(chosen)
            if stream is not None:
                local = uniform_points(patches.shape, len(chosen), stream).T
            points[own] = chosen.at(local)[0].numpy()
        return points

    def _chain(self, strata: int) -> tuple[list[Patches], np.ndarray, np.ndarray]:
        """Give the patches, their order, and the share of the measure that has been passed at the end of each."""
        if strata not in self._chains:
            size = max(1 << (_PATCHES_A_POINT * strata).bit_length(), _LEAST_PATCHES)
            sets = subdivided(whole_cells(self._mesh._geometry), size, lambda shape: 1)
            sets, kept = without_weightless(sets, measures := np.concatenate([_measures(patches) for patches in sets]))
            count = np.array([min(strata, len(kept))])
            labels, _ = bisect(centres_of(sets), measures[kept], np.zeros(len(kept), int), count, count)
            order = np.argsort(labels, kind="stable")
            ends = np.cumsum(measures[kept][order])
            self._chains[strata] = sets, order, ends / ends[-1]
        return self._chains[strata]


def _centroids(patches: Patches) -> torch.Tensor:
    return torch.from_numpy(patches.shape.centroid).expand(len(patches), -1)


def _measures(patches: Patches) -> np.ndarray:
    tangents = patches.at(_centroids(patches))[1]
    return (patches.scales() * stretch(tangents.permute(1, 2, 0))).numpy()
