"""Whether cells can be integrated over, and how well they are shaped."""

import itertools
from functools import cache

import numpy as np
import torch

from ..cells import Element
from ..support.errors import MeshError, warn
from ..support.functions import format_point
from .blocks import Block, Cells, by_block, chunks
from .maps import CHUNK, Geometry, orientation, stretch

_FLAT = 1e-13  # of the product of the cell's edge lengths
_FOLD = 1e-3  # of the cell's largest Jacobian; leaves room for a quarter-point cell stored in few digits
_SLIGHT_FOLD = 1e-2  # the share of a cell that may be turned inside out, with a warning
_FINE_STEPS = 16  # along each axis, of the lattice that measures that share
_FIRST_CELLS = 256  # that are tried at once for flatness; the first chunk nearly always settles it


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
