"""The maps from reference cells into space, their inverses, and the checks on their Jacobians.

The inverse gives reference coordinates as a differentiable function of position. The Jacobians tell whether cells can
be integrated over, and how well they are shaped.
"""

import itertools
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Element, gauss_rule
from ..support.devices import cpu_default_methods
from ..support.errors import MeshError, warn
from ..support.functions import format_point
from .blocks import Block, Cells, by_block, chunks

Rows = slice | np.ndarray
CHUNK = 1 << 15  # points mapped at once, so that the work stays in cache

_AFFINE = 2e-15  # of its coordinates: a cell whose nodes are this near an affine map's differs from it only by rounding
_CURVE_DEGREE, _SURFACE_DEGREE = 39, 15  # of the Gauss rules that measure curved cells in a space of more dimensions

_FLAT = 1e-13  # of the product of the cell's edge lengths
_FOLD = 1e-3  # of the cell's largest Jacobian; leaves room for a quarter-point cell stored in few digits
_SLIGHT_FOLD = 1e-2  # the share of a cell that may be turned inside out, with a warning
_FINE_STEPS = 16  # along each axis, of the lattice that measures that share
_FIRST_CELLS = 256  # that are tried at once for flatness; the first chunk nearly always settles it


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


def reference_of(geometry: Geometry, cells: np.ndarray, reference: Tensor, x: Tensor) -> Tensor:
    """Give the known `reference` coordinates (N, d) of points x (N, D) in `cells` (N,), with a graph.

    Autograd finds their derivatives of any order, in x and in the mesh's points. On a curve or surface in space, the
    derivatives in x are those along it.
    """
    found = reference.detach().clone()
    for block, where, rows in by_block(geometry.blocks, cells):
        found[where] = _Inverse.apply(block.element, reference.detach()[where], x[where], geometry.nodes(block, rows))
    return found


@cpu_default_methods
class _Inverse(torch.autograd.Function):
    """The implicit function theorem. The derivative is written in terms of the result, and so has derivatives too."""

    @staticmethod
    def forward(ctx: Any, element: Element, reference: Tensor, x: Tensor, nodes: Tensor) -> Tensor:
        ctx.element = element
        reference = reference.clone()
        ctx.save_for_backward(reference, nodes)
        return reference

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, Tensor, Tensor | None]:  # type: ignore[override]
        reference, nodes = ctx.saved_tensors
        tangents = interpolate(ctx.element, nodes, reference[:, None])[1][:, 0]
        in_x = (cotangent[:, :, None] * dual_basis(tangents)).sum(1)
        if not ctx.needs_input_grad[3]:
            return None, None, in_x, None
        return None, None, in_x, -ctx.element.basis(reference)[:, 0, :, None] * in_x[:, None]


def check_finite(points: np.ndarray, cells: Cells, name: str) -> None:
    usable = np.abs(points) < 1e100  # beyond that, a volume overflows
    if usable.all():
        return
    bad = ~usable.all(1)
    where = f"point {np.flatnonzero(bad)[0]}"
    for kind, rows in cells.items():
        hits = np.argwhere(bad[rows])
        if len(hits):
            where = f"point {rows[tuple(hits[0])]} of {kind} cell {hits[0, 0]}"
            break
    raise MeshError(f"{name}: {where} has a coordinate that is not finite, or is above 1e100.")


def check_cells(geometry: Geometry, name: str) -> None:
    """Refuse a mesh whose cells are all flat, or with a cell that folds over itself. A slight fold gives a warning."""
    first = geometry.blocks[0]
    if all(_all_flat(geometry, block) for block in geometry.blocks):
        size = ("length", "area", "volume")[first.element.shape.dim - 1]
        raise MeshError(
            f"{name}: every cell is flat, with zero {size}, starting with {first.element.name} cell 0. "
            "Check the cell type and the order of the nodes."
        )
    slight: list[tuple[Block, np.ndarray]] = []
    for block in geometry.blocks:
        folded = _folded_cells(geometry, block)
        if len(folded) == 0:
            continue
        probes = _fine_probes(block.element)
        for part in chunks(len(folded), 4 * CHUNK // len(probes)):
            jacobians = _jacobians(geometry.evaluate(block, folded[part], probes)[1])
            shares = (-jacobians).clamp(min=0).sum(1) / jacobians.abs().sum(1)
            severe = folded[part][~(shares <= _SLIGHT_FOLD).numpy()]
            if len(severe):
                raise MeshError(
                    f"{name}: {_described(geometry, block, severe[0])} folds over itself: its Jacobian changes sign. "
                    "Check the order of its nodes, or mesh more finely."
                )
        slight.append((block, folded))
    if slight:
        block, folded = slight[0]
        count = sum(len(rows) for _, rows in slight)
        others = f", as do {count - 1:,} more" if count > 1 else ""
        warn(
            f"{name}: {_described(geometry, block, folded[0])} folds slightly over itself{others}. Less than "
            f"{_SLIGHT_FOLD:.0%} of the cell is inside out, but gradients there are unreliable. Mesh more finely."
        )


def _folded_cells(geometry: Geometry, block: Block) -> np.ndarray:
    """Find the rows of the cells whose Jacobian changes sign."""
    curved = np.flatnonzero(~geometry.is_affine(block))
    probes = _probes(block.element)
    folded = np.zeros(len(curved), bool)
    for part in chunks(len(curved), 4 * CHUNK // len(probes)):
        tangents = geometry.evaluate(block, curved[part], probes)[1]
        jacobians = _jacobians(tangents)
        largest = jacobians.abs().amax(1)
        solid = largest > _FLAT * tangents.norm(dim=3).prod(2).amax(1)
        folded[part] = (solid & (jacobians.amin(1) < -_FOLD * largest)).numpy()
    return curved[folded]


def _jacobians(tangents: torch.Tensor) -> torch.Tensor:
    """Give the Jacobians (C, J) along each cell's mean orientation, so that they are negative only in a fold."""
    signed = orientation(tangents.detach().movedim((2, 3), (0, 1)))  # (K, C, J)
    mean = signed.mean(2, keepdim=True)
    direction = torch.where(mean.abs().sum(0) > 0, mean, 1)
    direction = direction / direction.abs().amax(0)
    return (signed * direction).sum(0)


def _described(geometry: Geometry, block: Block, row: int) -> str:
    centre = geometry.nodes(block, np.array([row]))[0].mean(0)
    return f"{block.element.name} cell {row}, near {format_point(centre)},"


def jacobian_signs(geometry: Geometry) -> np.ndarray:
    """Find the sign (C,) of the Jacobian at each cell's centroid.

    It is 0 for a flat cell, and on a curve or surface in space, which may turn any way.
    """
    found = []
    for block in geometry.blocks:
        shape = block.element.shape
        if shape.dim < geometry.points.shape[1]:
            found.append(np.zeros(len(block), np.int8))
            continue
        for rows in chunks(len(block), CHUNK):
            tangents = geometry.evaluate(block, rows, torch.from_numpy(shape.centroid[None]))[1][:, 0]
            tangents = tangents.permute(1, 2, 0)
            determinants = orientation(tangents)[0]
            solid = determinants.square() > _FLAT**2 * tangents.square().sum(1).prod(0)
            found.append((determinants.sign() * solid).to(torch.int8).numpy())
    return np.concatenate(found)


def check_not_inverted(geometry: Geometry, signs: np.ndarray, name: str) -> None:
    """Refuse a mesh in which a cell's Jacobian has the opposite of its earlier sign, in `signs` (C,)."""
    inverted = np.flatnonzero(jacobian_signs(geometry) * signs < 0)
    for block, _, rows in by_block(geometry.blocks, inverted[:1]):
        centre = geometry.nodes(block, rows)[0].mean(0)
        raise MeshError(
            f"{name}: {len(inverted):,} of {len(signs):,} cells are inverted, starting with {block.element.name} cell "
            f"{rows[0]}, near {format_point(centre)}. Take smaller steps, or move the neighbouring points along."
        )


def qualities(geometry: Geometry) -> np.ndarray:
    """Give the least mean ratio (C,) of each cell's Jacobian: from 0 for a flat cell to 1 for a regular one."""
    found = []
    for block in geometry.blocks:
        shape = block.element.shape
        if shape.dim == 0:
            return np.ones(len(block))
        probes = torch.from_numpy(shape.centroid[None]) if block.element.always_affine else _probes(block.element)
        regular = torch.from_numpy(np.linalg.inv(shape.regular))
        for rows in chunks(len(block), CHUNK // len(probes)):
            tangents = regular @ geometry.evaluate(block, rows, probes)[1].detach()
            size = stretch(tangents.movedim((2, 3), (0, 1))) ** (2 / shape.dim)
            found.append((shape.dim * size / tangents.square().sum((2, 3))).nan_to_num(0).amin(1).numpy())
    return np.concatenate(found)


def _all_flat(geometry: Geometry, block: Block) -> bool:
    probes = _probes(block.element)
    for rows in chunks(len(block), _FIRST_CELLS):
        x, tangents = geometry.evaluate(block, rows, probes)
        lengths = tangents.norm(dim=3)
        # Far from the origin, rounding alone gives a flat cell some thickness.
        noise = 1e-15 * x.abs().amax(2) * lengths.prod(2) / lengths.amin(2).clamp(min=1e-300)
        if (stretch(tangents.movedim((2, 3), (0, 1))) > _FLAT * lengths.prod(2) + noise).any():
            return False
    return True


@cache
def _probes(element: Element) -> torch.Tensor:
    """Make a lattice (J, d) over the cell, fine enough to follow the element's Jacobian."""
    steps = 1 if element.always_affine else 2 * element.order
    return _lattice(element, np.linspace(0, 1, steps + 1))


@cache
def _fine_probes(element: Element) -> torch.Tensor:
    """Make points (J, d) inside the cell that stand for about equal parts of it."""
    return _lattice(element, (np.arange(_FINE_STEPS) + 0.5) / _FINE_STEPS)


def _lattice(element: Element, steps: np.ndarray) -> torch.Tensor:
    lattice = np.array(list(itertools.product(steps, repeat=element.shape.dim)))
    normals, offsets = element.shape.halfspaces
    return torch.from_numpy(lattice[(lattice @ normals.T <= offsets + 1e-9).all(1)])
