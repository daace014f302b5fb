"""Matrix products. On the CPU they are NumPy's, which are up to twice as fast as torch's."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from ...threads import one_blas_thread

_LEAST_COLUMNS = 1000  # for each thread


def product(a: Tensor, b: Tensor) -> Tensor:
    if not a.is_cpu:
        return a @ b
    with np.errstate(all="ignore"):  # callers report what is not finite
        return torch.from_numpy(a.numpy() @ b.numpy())


def gram(rows: Tensor) -> Tensor:
    """rows @ rows.T, on as many threads as torch uses. NumPy sees that it is symmetric, and computes only half."""
    count = min(torch.get_num_threads(), rows.shape[1] // _LEAST_COLUMNS)
    if count < 2 or not rows.is_cpu:
        return product(rows, rows.T)
    with one_blas_thread(), ThreadPoolExecutor(count) as pool:
        total, *others = pool.map(lambda part: product(part, part.T), rows.chunk(count, 1))
    for each in others:
        np.add(total.numpy(), each.numpy(), total.numpy())
    return total
