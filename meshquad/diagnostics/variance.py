"""The variance of one quadrature on one integrand."""

from collections.abc import Iterator

import numpy as np
import torch

from ..mesh.blocks import chunks
from ..quadrature import Quadrature
from ..quadrature.mapped import points_of
from ..quadrature.pilots.integrand import bind
from ..rules import MONTE_CARLO, Stream
from ..support.devices import moved
from ..support.errors import whole_number
from ..support.functions import Data
from .checks import checked_quadrature

_NODES_AT_ONCE = 1 << 16  # bounds the memory of a batch of draws
_DEFAULT_NODES = 1_000_000  # over all the draws
_LEAST_DEFAULT_DRAWS, _MOST_DEFAULT_DRAWS = 10, 1000
_ROUNDING = 16  # of a cell's sum, in units of the last place of its terms
_STREAM = 0x63656C6C  # "cell": the key of random numbers that a quadrature's own draws do not use


def variance_of(integrand: Data, quadrature: Quadrature, draws: int) -> tuple[float, float]:
    """Measure a draw's variance and its standard error.

    Cells and clusters are independent, as are Monte Carlo's nodes, so their variances add. Measured one by one, they
    give the sum far more closely than the scatter of whole draws would.
    """
    core = quadrature._core
    batches = []
    floor = 0.0
    for sums, rounding in _sums(integrand, quadrature, draws, core.stream, by_cell=False):
        batches.append(sums)
        floor += rounding.sum() / draws
    gaps = np.concatenate(batches)
    # The first sample is taken off before the mean, or the mean's own rounding would pass for variance.
    if quadrature.rule != MONTE_CARLO:
        gaps -= gaps[:1].copy()
        gaps -= gaps.mean(0)
        samples = draws
    else:  # all the nodes are samples of one distribution
        gaps -= gaps[:1, :1].copy()
        gaps -= gaps.mean((0, 1))
        samples = draws * quadrature.n_points
    squares = np.einsum("kce,kce->k", gaps, gaps) * samples / (samples - 1)
    if squares.mean() > floor:
        return float(squares.mean()), float(squares.std(ddof=1) / draws**0.5)
    return 0.0, 0.0


def cell_variances(integrand: Data, quadrature: Quadrature, *, draws: int | None = None) -> np.ndarray:
    """Measure the variance of each cell's part of one draw's sum.

    Parameters
    ----------
    integrand : formula or function
        As in `integrate`. For an array or a complex number, the variances of the entries are added.
    quadrature : Quadrature
        The rule on its mesh. Its later draws are not affected.
    draws : int, optional
        How many draws to make. By default between 10 and 1,000, with fewer on a large mesh.

    Returns
    -------
    ndarray (C,)
        The variances, with 0 for one that is only rounding. They add up to a draw's if that uses every cell.

    Examples
    --------
    P1 is exact for linear functions, so only the cell with the kink has a variance.

    >>> import meshquad as mq
    >>> variances = mq.cell_variances("abs(x - 0.5)", mq.Quadrature(mq.box(3), "P1", seed=0))
    >>> (variances > 1e-12).tolist()
    [False, True, False]
    """
    mesh = checked_quadrature(quadrature).mesh
    if draws is None:
        draws = default_draws(quadrature)
    draws = whole_number("draws", draws, least=3)
    if not mesh.n_cells:
        return np.zeros(0)
    first = None  # which is taken off all the draws, or the mean's own rounding would pass for variance
    total = 0
    squares, floor = np.zeros((2, mesh.n_cells))
    stream = quadrature._core.stream.child(_STREAM)
    for sums, rounding in _sums(integrand, quadrature, draws, stream, by_cell=True):
        if first is None:
            first = sums[0]
        gaps = sums - first
        total = total + gaps.sum(0)
        squares += np.square(gaps).sum((0, 2))
        floor += rounding / draws
    variances = (squares - np.square(total).sum(1) / draws) / (draws - 1)
    return np.where(variances > floor, variances, 0)


def default_draws(quadrature: Quadrature) -> int:
    """Choose how many draws measure a variance: fewer, the more nodes each has."""
    return int(np.clip(_DEFAULT_NODES // max(quadrature.n_points, 1), _LEAST_DEFAULT_DRAWS, _MOST_DEFAULT_DRAWS))


@torch.no_grad()
def _sums(
    integrand: Data, quadrature: Quadrature, draws: int, stream: Stream, by_cell: bool
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, a batch of draws at a time, the sums (draws, n, entries) by cell, or else by independent run of nodes.

    With them come the squares (n,) of their roundings, added over the batch.
    """
    mesh = quadrature.mesh
    rounding = _ROUNDING * torch.finfo(quadrature.dtype).eps
    function, normals, fields = bind(integrand, mesh)
    size_of_draw, runs = quadrature.n_points, quadrature._core.independent_runs
    if by_cell:
        size_of_draw = max(size_of_draw, mesh.n_cells)
    for batch in chunks(draws, _NODES_AT_ONCE // size_of_draw):
        draw = quadrature._core.draw(batch.stop - batch.start, stream, normals)
        arguments = [each.flatten(0, 1) for each in (draw.nodes, draw.normals) if each is not None]
        if fields:
            located = points_of(draw)
            arguments += [field.at(located.cells, located.reference).to(quadrature.device) for field in fields]
        values = function(*arguments)
        if values.is_complex():
            values = torch.view_as_real(values.resolve_conj())
        terms = moved(values.reshape(*draw.weights.shape, -1) * draw.weights[..., None])
        if by_cell:
            zeros = terms.new_zeros(len(terms), mesh.n_cells, terms.shape[2])
            cells = draw.cells.cpu()[..., None].expand_as(terms)
            sums, sizes = (zeros.scatter_add(1, cells, each).numpy() for each in (terms, terms.abs()))
        else:
            sums, sizes = (np.add.reduceat(each.numpy(), runs, 1) for each in (terms, terms.abs()))
        yield sums, np.square(rounding * sizes).sum((0, 2))
