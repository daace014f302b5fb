"""Where a rule puts its weight, on average."""

from typing import NamedTuple

import numpy as np
import torch

from ..mesh import Mesh, checked_mesh
from ..mesh.blocks import chunks
from ..quadrature import Quadrature
from ..support.errors import MeshquadError, whole_number
from .checks import checked_quadrature

_NODES_AT_ONCE = 1 << 17  # bounds the memory of a batch of draws
_DEFAULT_NODES = 200_000  # over all the draws
_LEAST_DEFAULT_DRAWS = 50  # since the standard error comes from their scatter


class BiasDensity(NamedTuple):
    """The density W of a rule, measured in B bins.

    Attributes
    ----------
    centres : ndarray (B, D)
        The middle of each bin.
    density : ndarray (B,)
        The mean of W over the bin.
    stderr : ndarray (B,)
        The standard error of that mean.
    """

    centres: np.ndarray
    density: np.ndarray
    stderr: np.ndarray


def bias_density(quadrature: Quadrature, bins: Mesh, *, draws: int | None = None) -> BiasDensity:
    """Measure the density W for which the mean of a draw is ∫ f W, whatever f.

    A rule is unbiased if and only if W is 1 everywhere.

    Parameters
    ----------
    quadrature : Quadrature
        The rule on its mesh. The draws come from its `sample`, so they advance its random numbers.
    bins : Mesh
        A mesh of the same region, or of a part of it. W is averaged over each of its cells. Bias hides within the
        quadrature's cells, so the bins must be smaller, as in `quadrature.mesh.refined(3)`.
    draws : int, optional
        How many draws to average. By default they hold 200,000 nodes in all, and are at least 50.

    Returns
    -------
    BiasDensity
        A named tuple of arrays: the `centres` (B, D) of the bins, the `density` (B,) in each, and its `stderr` (B,).

    Examples
    --------
    The midpoint rule puts all its weight in the middle third of a cell.

    >>> import meshquad as mq
    >>> mq.bias_density(mq.Quadrature(mq.box(1), "gauss1"), mq.box(3), draws=2).density.round(6).tolist()
    [0.0, 3.0, 0.0]
    """
    mesh = checked_quadrature(quadrature).mesh
    if not checked_mesh(bins).n_cells or not mesh.n_cells or not mesh.dim:
        raise MeshquadError("A bias density needs lines, faces or solids, in the quadrature's mesh and in the bins.")
    if (bins.dim, bins.points.shape[1]) != (mesh.dim, mesh.points.shape[1]):
        raise MeshquadError(f"The bins must cover the same region as the quadrature: {bins!r} is unlike {mesh!r}.")
    if draws is None:
        draws = max(_DEFAULT_NODES // quadrature.n_points, _LEAST_DEFAULT_DRAWS)
    draws = whole_number("draws", draws, least=2)

    total, squares = np.zeros((2, bins.n_cells))
    for batch in chunks(draws, _NODES_AT_ONCE // max(quadrature.n_points, bins.n_cells)):
        excess = _weight_in_bins(quadrature, bins, batch.stop - batch.start) / bins.cell_measures - 1
        total += excess.sum(0)
        squares += (excess**2).sum(0)
    variance = np.maximum(squares - total**2 / draws, 0) / (draws - 1)
    centres = Quadrature(bins, "gauss1").sample()[0].detach().numpy()
    return BiasDensity(centres, 1 + total / draws, np.sqrt(variance / draws))


def _weight_in_bins(quadrature: Quadrature, bins: Mesh, draws: int) -> np.ndarray:
    """Make some draws, and add up the weight (draws, B) that each puts in each bin."""
    nodes, weights = (each.detach().cpu().double().numpy() for each in quadrature.sample(draws))
    slack = 0.0
    if quadrature.dtype == torch.float32:  # rounding may have moved a node off the mesh
        slack = np.finfo(np.float32).eps * np.abs(nodes).max()
    bin_of_node = bins._locator.locate(nodes.reshape(-1, nodes.shape[2]), slack)[0].reshape(weights.shape)
    # Each draw has a row of bins, led by one for the nodes that are in none.
    row_length = 1 + bins.n_cells
    slots = 1 + bin_of_node + row_length * np.arange(draws)[:, None]
    sums = np.bincount(slots.ravel(), weights.ravel(), draws * row_length)
    return sums.reshape(draws, row_length)[:, 1:]
