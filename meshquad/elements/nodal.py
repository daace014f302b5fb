"""Moving values between a state and the elements, and adding up the elements' shares in threads.

The elements come last in these arrays, so that each small product runs along them.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import torch

from ..support.kernels import kernel
from ..support.threads import in_threads
from .vectors import add_scaled

Item = TypeVar("Item")
Result = TypeVar("Result")

LEAST_FOR_THREAD = 2  # batches; for fewer, waking a thread takes about as long as it saves


def gathered(state: np.ndarray, nodes: np.ndarray, components: int, relative: bool) -> np.ndarray:
    """Give the values (m, n, E) at the elements' `nodes` (E, n).

    If `relative`, each element's first value is taken off, which keeps the digits of a gradient beside a large value.
    """
    values = np.empty((components, *nodes.T.shape))
    _gather(np.ascontiguousarray(state), nodes, float(relative), values)
    return values


@kernel
def _gather(state: np.ndarray, nodes: np.ndarray, relative: float, values: np.ndarray) -> None:
    components, size, count = values.shape
    for element in range(count):
        for component in range(components):
            first = relative * state[np.uint64(components * nodes[element, 0] + component)]
            for node in range(size):
                position = np.uint64(components * nodes[element, node] + component)
                values[component, node, element] = state[position] - first


@kernel
def scatter(values: np.ndarray, nodes: np.ndarray, total: np.ndarray) -> None:
    """Add values (m, n, E) at the elements' `nodes` (E, n) to a state's `total`."""
    components, size, count = values.shape
    for element in range(count):
        for component in range(components):
            for node in range(size):
                total[np.uint64(components * nodes[element, node] + component)] += values[component, node, element]


@kernel
def multiply(matrices: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    """Multiply `vectors` (A, J, E) by `matrices` (A, A, E), which are the same for all J."""
    size, points, count = vectors.shape
    for point in range(points):
        for row in range(size):
            for element in range(count):
                products[row, point, element] = matrices[row, 0, element] * vectors[0, point, element]
            for column in range(1, size):
                for element in range(count):
                    products[row, point, element] += matrices[row, column, element] * vectors[column, point, element]


def over_batches(function: Callable[[Item], Result], batches: Sequence[Item], threaded: bool = True) -> list[Result]:
    """Map a function over batches, with autograd off, and in threads if there are enough and it may be `threaded`."""
    if threaded and len(batches) >= 2 * LEAST_FOR_THREAD:
        return in_threads(function, batches)
    with torch.no_grad():
        return [function(batch) for batch in batches]


def summed(
    add: Callable[[Item, np.ndarray], Result], batches: Sequence[Item], size: int, threaded: bool = True
) -> tuple[np.ndarray, list[Result]]:
    """Have each batch `add` its share to a vector. Also give what each call returned, in no special order."""
    threads = max(min(torch.get_num_threads(), len(batches) // LEAST_FOR_THREAD), 1) if threaded else 1

    def own_sum(thread: int) -> tuple[np.ndarray, list[Result]]:
        total = np.zeros(size)
        return total, [add(batch, total) for batch in batches[thread::threads]]

    (total, results), *others = in_threads(own_sum, range(threads))
    for other, more in others:
        add_scaled(total, 1.0, other)
        results += more
    return total, results
