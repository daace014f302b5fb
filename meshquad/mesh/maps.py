"""The maps from reference cells into space."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Element, gauss_rule
from .blocks import Block, by_block, chunks

Rows = slice | np.ndarray
CHUNK = 1 << 15  # points mapped at once, so that the work stays in cache

_AFFINE = 2e-15  # of its coordinates: a cell whose nodes are this near an affine map's differs from it only by rounding
_CURVE_DEGREE, _SURFACE_DEGREE = 39, 15  # of the Gauss rules that measure curved cells in a space of more dimensions


class AffineMaps(NamedTuple):
    """The maps from the reference cells, as `Mesh.affine_maps` gives them: cell c is offset[c] + matrix[c] @ ξ.

    Attributes
    ----------
    offset : Tensor (C, D)
    matrix : Tensor (C, D, d)
    determinant : Tensor (C,)
        Never negative. On a curve or surface in space it is sqrt(det JᵀJ).
    exact : Tensor (C,)
        False where the cell is curved or distorted, or could become so as learnable points move. The map is then the
        tangent one at the centroid.
    """

    offset: Tensor
    matrix: Tensor
    determinant: Tensor
    exact: Tensor


class Geometry:
    """Computes maps on demand, in float64 on the CPU, and keeps nothing for each cell but one flag.

    Points that are `learnable` may move later, or carry gradients.
    """

    def __init__(self, points: Tensor, blocks: Sequence[Block], learnable: bool = False) -> None:
        self.points, self.blocks, self.learnable = points, blocks, learnable
        self._affine: dict[Block, np.ndarray] = {}

    def __getstate__(self) -> dict[str, Any]:
        # multiprocessing would move a tensor into shared memory, and free what NumPy's views of it still read.
        return self.__dict__ | {"points": self.points.detach().numpy(), "_affine": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, points=torch.from_numpy(np.array(state["points"])))

    def nodes(self, block: Block, rows: Rows) -> Tensor:
        """Gather the coordinates (C, n, D) of some cells' nodes."""
        cells = block.cells[rows]
        return self.points.index_select(0, torch.tensor(cells.ravel())).view(*cells.shape, self.points.shape[1])

    def is_affine(self, block: Block) -> np.ndarray:
        """Say whether each cell's map is affine, to rounding."""
        if block.element.always_affine or self.learnable:
            # A derivative with respect to the points must see that moving one of them would bend the cell.
            return np.broadcast_to(block.element.always_affine, len(block))
        if block not in self._affine:
            lifted = torch.from_numpy(np.c_[np.ones(len(block.element.nodes)), block.element.nodes])
            misfit = torch.eye(len(lifted), dtype=torch.float64) - lifted @ _frame_fit(block.element)
            flags = []
            for rows in chunks(len(block), CHUNK // 4):
                nodes = self.nodes(block, rows)
                gap = (misfit @ (nodes - nodes[:, :1])).abs().amax((1, 2))
                flags.append((gap <= _AFFINE * nodes.abs().amax((1, 2))).numpy())
            self._affine[block] = np.concatenate(flags)
        return self._affine[block]

    def frames(self, block: Block, rows: Rows) -> Tensor:
        """Give affine cells' frames (1 + d, D, C): the origin's image, then each axis's. Cells come last, for speed."""
        nodes = self.nodes(block, rows).permute(1, 2, 0).contiguous()
        nodes[1:] -= nodes[:1].clone()
        if block.element.always_affine:
            return nodes
        return torch.cat([nodes[:1], torch.tensordot(_frame_fit(block.element)[1:, 1:], nodes[1:], 1)])

    def evaluate(self, block: Block, rows: Rows, reference: Tensor) -> tuple[Tensor, Tensor]:
        """Give points (C, J, D) and tangents (C, J, d, D) at reference points (C, J, d), or (J, d) for all cells."""
        return interpolate(block.element, self.nodes(block, rows), reference)

    def at(self, cells: np.ndarray, reference: Tensor) -> tuple[Tensor, Tensor]:
        """Give points (N, D) and tangents (N, d, D) at one reference point (N, d) in each of `cells` (N,)."""
        if len(self.blocks) == 1 and len(cells) <= CHUNK:
            x, tangents = self.evaluate(self.blocks[0], cells, reference[:, None])
            return x[:, 0], tangents[:, 0]
        both = self.points.new_empty(len(cells), 1 + reference.shape[1], self.points.shape[1])
        for block, where, rows in by_block(self.blocks, cells):
            for part in chunks(len(rows), CHUNK):
                x, tangents = self.evaluate(block, rows[part], reference[where[part], None])
                both[where[part]] = torch.cat([x, tangents[:, 0]], 1)
        return both[:, 0], both[:, 1:]

    def measures(self, block: Block, rows: Rows) -> Tensor:
        """Give some cells' lengths, areas or volumes (C,)."""
        shape = block.element.shape
        if isinstance(rows, slice):
            rows = np.arange(*rows.indices(len(block)))
        affine = self.is_affine(block)[rows]
        result = self.points.new_empty(len(rows))
        result[affine] = stretch(self.frames(block, rows[affine])[1:])
        if not affine.all():
            # The determinant is a polynomial in a solid cell, and the root of one on a curve or surface.
            if shape.dim == self.points.shape[1]:
                degree = shape.dim * block.element.order - 1
            else:
                degree = _SURFACE_DEGREE if shape.dim == 2 else _CURVE_DEGREE
            nodes, shares = map(torch.from_numpy, gauss_rule(shape, degree))
            curved = np.flatnonzero(~affine)
            for part in chunks(len(curved), 4 * CHUNK // len(shares)):
                tangents = self.evaluate(block, rows[curved[part]], nodes)[1]
                result[curved[part]] = stretch(tangents.movedim((2, 3), (0, 1))) @ shares
        return result * shape.measure

    def affine_maps(self) -> AffineMaps:
        offsets, matrices = [], []
        for block in self.blocks:
            centroid = torch.from_numpy(block.element.shape.centroid)
            x, tangents = self.evaluate(block, slice(None), centroid[None])
            offsets.append(x[:, 0] - centroid @ tangents[:, 0])
            matrices.append(tangents[:, 0].mT)
        matrix = torch.cat(matrices)
        exact = torch.from_numpy(np.concatenate([self.is_affine(block) for block in self.blocks]))
        return AffineMaps(torch.cat(offsets), matrix, stretch(matrix.permute(2, 1, 0)), exact)


def interpolate(element: Element, values: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate values at the cells' nodes.

    Parameters
    ----------
    element : Element
    values : Tensor (C, n, K)
    reference : Tensor (C, J, d), or (J, d) for the same points in every cell

    Returns
    -------
    Tensor (C, J, K)
        The values there.
    Tensor (C, J, d, K)
        Their derivatives in the reference coordinates.
    """
    # Cells go last, for speed. Working from the first node keeps the digits of a small cell far from the origin.
    values = values.permute(1, 2, 0).contiguous()
    arms = values[1:] - values[0]  # (n - 1, K, C)
    if reference.ndim == 2:
        both = torch.tensordot(element.basis(reference)[..., 1:], arms, 1).permute(1, 2, 0, 3)  # (1 + d, K, J, C)
    elif element.always_affine:
        x = values[0, :, None].expand(-1, reference.shape[1], -1)
        for arm, along in zip(arms, reference.permute(2, 1, 0).contiguous(), strict=True):
            x = torch.addcmul(x, arm[:, None], along)
        return x.permute(2, 1, 0), arms.permute(2, 0, 1)[:, None].expand(-1, reference.shape[1], -1, -1)
    else:
        basis = element.basis(reference.transpose(0, 1)).permute(3, 2, 0, 1)[1:, :, None]
        both = basis[0] * arms[0, :, None]
        for function, arm in zip(basis[1:], arms[1:], strict=True):
            both.addcmul_(function, arm[:, None])
    return (both[0] + values[0, :, None]).permute(2, 1, 0), both[1:].permute(3, 2, 0, 1)


def orientation(tangents: Tensor) -> Tensor:
    """Give the wedge product (K, ...) of tangents (d, D, ...): a determinant, a normal or a tangent."""
    dim, space = tangents.shape[:2]
    if dim == 0:
        return tangents.new_ones(1, *tangents.shape[2:])
    if dim == 1:
        return tangents[0]
    a, b = tangents[:2]
    if space == 2:
        return torch.addcmul(a[0] * b[1], a[1], b[0], value=-1)[None]
    normal = torch.stack([torch.addcmul(a[i] * b[j], a[j], b[i], value=-1) for i, j in ((1, 2), (2, 0), (0, 1))])
    return normal if dim == 2 else (normal * tangents[2]).sum(0, keepdim=True)


def stretch(tangents: Tensor) -> Tensor:
    """Give the factor on measure, sqrt(det JᵀJ), from tangents (d, D, ...). An inverted cell counts positively."""
    product = orientation(tangents)
    return product[0].abs() if len(product) == 1 else (product * product).sum(0).sqrt()


def dual_basis(tangents: Tensor) -> Tensor:
    """Give the gradient in space (..., d, D) of each reference coordinate, from tangents (..., d, D)."""
    dim = tangents.shape[-2]
    rows = tangents.unbind(-2)
    if dim == 3:
        duals = torch.stack([torch.linalg.cross(rows[i], rows[j]) for i, j in ((1, 2), (2, 0), (0, 1))], -2)
    elif dim == 2:
        a, b = rows
        if tangents.shape[-1] == 2:
            duals = torch.stack([b[..., 1], -b[..., 0], -a[..., 1], a[..., 0]], -1).unflatten(-1, (2, 2))
        else:
            normal = torch.linalg.cross(a, b)
            duals = torch.stack([torch.linalg.cross(b, normal), torch.linalg.cross(normal, a)], -2)
    elif dim == 1:
        duals = tangents
    else:
        return tangents
    scale = (duals[..., :1, :] * tangents[..., :1, :]).sum(-1, keepdim=True)
    return duals / torch.where(scale == 0, torch.inf, scale)  # a flat cell has no weight, and gets no gradient


@cache
def _frame_fit(element: Element) -> Tensor:
    """Give the matrix (1 + d, n) from an affine cell's nodes to its frame. It uses only as many vertices as needed."""
    lifted = np.c_[np.ones(len(element.nodes)), element.nodes]
    used: list[int] = []
    for node in range(len(element.shape.vertices)):
        if np.linalg.matrix_rank(lifted[[*used, node]]) > len(used):
            used.append(node)
    fit = np.zeros(lifted.T.shape)
    fit[:, used] = np.linalg.inv(lifted[used])
    return torch.from_numpy(fit)
