"""Nodal values that slide: at each node of a slip boundary, u has nothing along the normal."""

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, tril

from ..mesh.slip import SlipConstraints


class SlidingNodes:
    """The maps on a space's `size` flat nodal values that keep them on the slip boundary.

    Attributes
    ----------
    stops : SlipConstraints
        The nodes on the slip boundary, and the directions in which each is stopped.
    along : csr_array
        Projects onto the directions that the slip boundary leaves free.
    seating : csr_array
        Changes the free components, and only those, so that the values slide.
    """

    def __init__(self, stops: SlipConstraints, size: int) -> None:
        self.stops, self._size = stops, size
        self._stopped = self._matrix(self.stops.stopped)
        self.along = csr_array(eye_array(self._size) - self._stopped)
        self.slip_map = csr_array(eye_array(self._size) - self._matrix(self.stops.excess))

    def _matrix(self, blocks: np.ndarray) -> csr_array:
        """Put a block (m, m) on the diagonal for each node of the slip boundary."""
        unknowns = self.stops.nodes[:, None] * blocks.shape[1] + np.arange(blocks.shape[1])
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        return coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(self._size, self._size)).tocsr()

    def restricted(self, lower: csr_array) -> csr_array:
        """Give the lower triangle of a stiffness between sliding values, with a spring in each stopped direction."""
        diagonal = lower.diagonal()
        whole = lower + lower.T - diags_array(diagonal)
        by_node = diagonal.reshape(-1, self.stops.stopped.shape[1])
        springs = diags_array(by_node.mean(1).repeat(by_node.shape[1])) @ self._stopped
        return csr_array(tril(self.along @ whole @ self.along + springs))
