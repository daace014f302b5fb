"""Arithmetic on long vectors, in place and in threads.

torch's own threads would do it too, but they then spin for milliseconds, in the way of those that come next.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import numpy as np
import torch

from ..support.kernels import kernel
from ..support.threads import in_threads

Result = TypeVar("Result")

LEAST_FOR_THREAD = 150_000  # entries


def over_slices(function: Callable[[slice], Result], length: int) -> list[Result]:
    """Call a function on one slice of a range for each thread that is worth waking."""
    threads = min(torch.get_num_threads(), length // LEAST_FOR_THREAD)
    if threads < 2:
        return [function(slice(0, length))]
    return in_threads(function, [slice(*ends) for ends in pairwise(length * np.arange(threads + 1) // threads)])


def dot(one: np.ndarray, other: np.ndarray) -> float:
    return float(sum(over_slices(lambda rows: np.dot(one[rows], other[rows]), len(one))))


def add_scaled(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """Do total += factor * vector."""
    over_slices(lambda rows: _add_scaled(total[rows], float(factor), vector[rows]), len(total))


@kernel
def _add_scaled(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for entry in range(len(total)):
        total[entry] += factor * vector[entry]
