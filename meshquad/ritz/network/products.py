"""Dense algebra. On the CPU it is NumPy's and SciPy's, which are up to twice as fast as torch's."""

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from ...support.threads import one_blas_thread, with_helpers

_LEAST_COLUMNS = 1000  # for each thread
_LEAST_ENTRIES = 1 << 20  # that repay the waking of threads


def product(a: Tensor, b: Tensor) -> Tensor:
    if not a.is_cpu:
        return a @ b
    with np.errstate(all="ignore"):  # callers report what is not finite
        return torch.from_numpy(a.numpy() @ b.numpy())


def matrix_times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply a vector by a large matrix, whose rows the threads share."""
    if not matrix.is_cpu or matrix.numel() < _LEAST_ENTRIES:
        return product(matrix, vector)
    return torch.cat(with_helpers(lambda rows: product(rows, vector), matrix.chunk(torch.get_num_threads())))


def gram(rows: Tensor) -> Tensor:
    """rows @ rows.T, on as many threads as torch uses. NumPy sees that it is symmetric, and computes only half."""
    count = min(torch.get_num_threads(), rows.shape[1] // _LEAST_COLUMNS)
    if count < 2 or not rows.is_cpu:
        return product(rows, rows.T)
    with one_blas_thread():
        total, *others = with_helpers(lambda part: product(part, part.T), rows.chunk(count, 1))
    for each in others:
        np.add(total.numpy(), each.numpy(), total.numpy())
    return total


def cholesky(matrix: Tensor, shift: Tensor) -> Tensor | None:
    """Give the lower factor of a symmetric matrix with `shift` added to its diagonal, or None if it has none."""
    shifted = torch.from_numpy(matrix.numpy().copy()) if matrix.is_cpu else matrix.clone()
    shifted.diagonal().add_(shift)
    if not matrix.is_cpu:
        lower, failed = torch.linalg.cholesky_ex(shifted)
        return None if failed else lower
    factor, failed = lapack.dpotrf(shifted.numpy().T, lower=True, overwrite_a=True)
    return None if failed else torch.from_numpy(factor)


def solve_lower(lower: Tensor, vector: Tensor, transposed: bool = False) -> Tensor:
    """Solve a system with a factor from `cholesky`, or with its transpose."""
    if not lower.is_cpu:
        matrix = lower.T if transposed else lower
        return torch.linalg.solve_triangular(matrix, vector[:, None], upper=transposed)[:, 0]
    return torch.from_numpy(blas.dtrsv(lower.numpy(), vector.numpy(), lower=True, trans=int(transposed)))
