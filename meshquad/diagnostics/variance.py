"""The variance of one quadrature on one integrand."""

import numpy as np
import torch
from torch import Tensor

from ..functions import Data
from ..mesh import Mesh
from ..mesh.blocks import by_block, chunks
from ..quadrature import Draw, Quadrature
from ..quadrature.fields import Field, bind
from ..quadrature.patches import whole_cells
from ..rules import MONTE_CARLO

_AT_ONCE = 1 << 16
_ROUNDING = 16 * np.finfo(float).eps  # of a cell's sum, as a share of the sizes of its terms


def variance_of(integrand: Data, quadrature: Quadrature, draws: int) -> tuple[float, float]:
    """The variance of a draw and its standard error, for Monte Carlo or for a rule that is once on each cell.

    The cells are independent, as are Monte Carlo's nodes, so their variances add. Measured one by one, they give
    the sum far more closely than the scatter of whole draws would.
    """
    mesh, plain = quadrature.mesh, quadrature.rule == MONTE_CARLO
    function, normals, fields = bind(integrand, mesh)
    parts, floor = [], 0.0
    for batch in chunks(draws, _AT_ONCE // quadrature.n_points):
        draw = quadrature.draw(batch.stop - batch.start, normals=normals)
        arguments = [each.flatten(0, 1) for each in (draw.nodes, draw.normals) if each is not None]
        values = function(*arguments, *(_stored(field, mesh, draw) for field in fields))
        values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
        terms = values.reshape(*draw.weights.shape, -1) * draw.weights[..., None]  # (draws, N, entries)
        sums, sizes = terms, terms.abs()
        if not plain:
            empty = terms.new_zeros(len(terms), mesh.n_cells, terms.shape[2])
            sums, sizes = (empty.scatter_add(1, draw.cells[..., None].expand_as(each), each) for each in (sums, sizes))
        parts.append(sums.numpy())
        floor += float((_ROUNDING * sizes).square().sum()) / draws
    gaps = np.concatenate(parts)
    gaps -= gaps[:1, :1].copy() if plain else gaps[:1].copy()  # or the mean's own rounding would pass for variance
    gaps -= gaps.mean((0, 1) if plain else 0)
    count = draws * quadrature.n_points if plain else draws
    squares = np.einsum("kce,kce->k", gaps, gaps) * count / (count - 1)
    return (float(squares.mean()), float(squares.std(ddof=1) / draws**0.5)) if squares.mean() > floor else (0.0, 0.0)


def _stored(field: Field, mesh: Mesh, draw: Draw) -> Tensor:
    """The mesh's own data at the nodes of the draws, one draw after another."""
    reference, parts, places = draw.reference.flatten(0, 1), [], []
    whole = {patches.block.start: patches for patches in whole_cells(mesh._geometry)}
    for block, where, rows in by_block(mesh._blocks, draw.cells.flatten().numpy()):
        parts.append(field(whole[block.start].take(rows), reference[where][None]))
        places.append(np.arange(len(reference))[where])
    return torch.cat(parts)[np.argsort(np.concatenate(places))]
