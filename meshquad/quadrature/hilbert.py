"""An order of patches whose runs are compact in space."""

import numpy as np

from .patches import Patches


def along_curve(patches: Patches) -> np.ndarray:
    """The order of the patches' centres along Hilbert's curve, by Skilling's transform."""
    centres = patches.positions(patches.shape.centroid[None])[:, 0].numpy()
    bits = min(21, 6 + int(np.log2(len(centres))))
    span = np.ptp(centres, axis=0).max() or 1.0
    axes = list(((centres - centres.min(0)) / span * (2**bits - 1)).astype(np.int64).T.copy())
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in axes:
            high = -((axis >> level) & 1)
            swap = (axes[0] ^ axis) & below & ~high
            axes[0] ^= (below & high) ^ swap
            axis ^= swap if axis is not axes[0] else 0
    keys = np.zeros(len(centres), np.int64)
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            keys = (keys << 1) | ((keys ^ (axis >> level)) & 1)  # undoes the Gray code as it goes
    return np.argsort(keys, kind="stable")
