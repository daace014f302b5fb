"""An order of patches whose runs are compact in space."""

import numpy as np

from ..mesh.blocks import chunks
from ..threads import in_threads
from .patches import Patches

AT_ONCE = 1 << 15  # patches, so that the work stays in cache
MOST_BITS = 21  # for each of three axes, in a key of 64
SPARE_BITS = 6  # along each axis, beyond those that count the patches, since a graded mesh crowds some of them


def along_curve(patches: Patches) -> np.ndarray:
    """Give the order of the patches' centres along Hilbert's curve."""
    centres = patches.positions(patches.shape.centroid[None])[:, 0].numpy().T.copy()
    bits = min(MOST_BITS, SPARE_BITS + int(np.log2(len(patches))))
    span = np.ptp(centres, axis=1).max() or 1.0
    grid = ((centres - centres.min(1, keepdims=True)) / span * (2**bits - 1)).astype(np.int32)
    keys = in_threads(lambda some: _keys(grid[:, some], bits), chunks(len(patches), AT_ONCE))
    return np.argsort(np.concatenate(keys), kind="stable")


def _keys(grid: np.ndarray, bits: int) -> np.ndarray:
    """Give the distances (N,) along the curve of whole-numbered points (D, N), by Skilling's transform."""
    axes = list(grid.copy())
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in axes:
            high = -((axis >> level) & 1)
            swap = (axes[0] ^ axis) & below & ~high
            axes[0] ^= (below & high) ^ swap
            if axis is not axes[0]:
                axis ^= swap
    keys = np.zeros(grid.shape[1], np.int64)
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            keys = (keys << 1) | ((keys ^ (axis >> level)) & 1)  # undoes the Gray code as it goes
    return keys
