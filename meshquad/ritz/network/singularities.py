"""Choosing the network's singular functions: those of corners and straight edges, jumps in the data, and holes."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, null_space

from ...problems import Formulation
from .corners import MOST_CORNERS, find_corners
from .holes import MOST_HOLES, find_holes
from .outline import Outline
from .singularity import Singularity

_MOST_INNER = 6  # corners, and as many holes, that enter the first layer, where each costs many parameters
_TERMS = 36  # in all, as far as the later terms of each singularity can be spared
_VANISHING = 1e-4  # relative: a combination that is this small on the fixed faces counts as zero there


def find(formulation: Formulation, jumps: np.ndarray) -> list[Singularity]:
    """Find the corners and then the holes, each with the strongest first. The data jump at `jumps` (J, D)."""
    mesh = formulation.mesh
    if mesh.dim == 1 or mesh.dim < mesh.points.shape[1]:
        return []
    outlines = [Outline(formulation, material) for material in range(formulation.materials.max() + 1)]
    corners = find_corners(formulation, outlines, jumps)[:MOST_CORNERS]
    holes = [hole for outline in outlines for hole in find_holes(formulation, outline)][:MOST_HOLES]

    share = _TERMS // max(len(corners) + len(holes), 1)
    found = []
    for rank, corner in enumerate(corners):
        found.append(_trimmed(corner.singularity, corner.fixed_angles, share, rank < _MOST_INNER))
    for rank, hole in enumerate(holes):
        found.append(_trimmed(hole, [], share, rank < _MOST_INNER))
    return found


def _trimmed(singularity: Singularity, fixed_angles: Sequence[float], share: int, inner: bool) -> Singularity:
    """Keep a `share` of terms, or the one or two that it needs. Unless it is `inner`, none enters the first layer."""
    needed = 2 if singularity.inner else 1
    terms = singularity.terms[: max(share, needed)]
    blocks = []
    for power, alike in itertools.groupby(terms, key=lambda term: term[1]):
        blocks.append(_combinations([kind for kind, _ in alike], power, fixed_angles))
    mix = block_diag(*blocks)
    kept, functions = mix.shape
    return replace(
        singularity,
        terms=terms,
        inner=min(singularity.inner, kept) if inner else 0,
        mix=mix.tolist() if kept < functions else None,
    )


def _combinations(kinds: list[str], power: float, fixed_angles: Sequence[float]) -> np.ndarray:
    """Give the combinations to keep, as rows, of the functions of the terms that have one power.

    Below the power 1, those are the ones that vanish on the fixed faces. Any other has an infinite slope along such a
    face, which the correction would carry across a cell.
    """
    if not (fixed_angles and power < 1 and kinds[0] == "power"):
        return np.eye(2 * len(kinds))
    windings = [power - 2 if kind == "mixed" else power for kind in kinds]
    on_faces = np.exp(1j * np.outer(fixed_angles, windings))
    return null_space(on_faces.view(float), _VANISHING).T
