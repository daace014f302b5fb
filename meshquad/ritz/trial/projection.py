"""The projected points at which the corrections read the network, and what each adds to u.

u is the network after a series of corrections: towards each stiffer material, and then towards each group's fixed
values. One correction turns a function v into v + Σ blend × (target - v)(π), where π projects a point onto a face of
its cell. So u at a point is a linear combination of the network's jets at a few projected points, plus a part that
the Dirichlet data give.

Here d is the dimension of the cells and D that of space. NumPy's arrays have their points last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...mesh.faces import FaceSet
from ...mesh.maps import dual_basis
from ...quadrature.mapped import LocatedPoints
from .dirichlet import FixedValues

# A correction's target, which is a material's number or fixed values, and the faces on which u must meet that.
Correction = tuple[int | FixedValues, FaceSet]


class ProjectedPoints(NamedTuple):
    """Points at which a function is read, and what its jets there add to the jets of u at the points `rows`."""

    rows: np.ndarray  # (E,)
    reference: np.ndarray  # (d, E), in the row's own cell
    matrices: np.ndarray  # (1 + d, 1 + d, E), between jets in reference coordinates
    masks: np.ndarray  # (m, E) 1 for each component that it adds to
    materials: np.ndarray  # (E,) whose output of the network is read

    def take(self, index: np.ndarray) -> "ProjectedPoints":
        return ProjectedPoints._make(field.take(index, -1) for field in self)


def project(
    located: LocatedPoints,
    materials: np.ndarray,
    components: int,
    corrections: Sequence[Correction],
    depth: float,
    along: bool = False,
) -> tuple[ProjectedPoints | None, Tensor | None]:
    """Unroll the corrections at N points. That starts from the last, since each reads the function before it.

    Parameters
    ----------
    located : LocatedPoints
    materials : ndarray (N,)
        Which output of the network each point reads.
    components : int
    corrections : sequence of Correction
        In the order in which they apply.
    depth : float
        The share of the way across their cells that they reach.
    along : bool
        Whether only the derivatives along the Dirichlet boundary matter, as in `FaceSet.project`.

    Returns
    -------
    projected : ProjectedPoints or None
        None if no correction reaches any of the points.
    from_data : Tensor (N, 1 + d, m) or None
        The Dirichlet data's part of the jets, in reference coordinates. None if it is zero.
    """
    count = len(located.cells)
    size = 1 + located.reference.shape[1]
    own = ProjectedPoints(
        rows=np.arange(count),
        reference=located.reference.detach().numpy().T,
        matrices=np.broadcast_to(np.eye(size)[..., None], (size, size, count)),
        masks=np.ones((components, count)),
        materials=materials,
    )
    pending: list[ProjectedPoints] = []  # these read a function that the earlier corrections have yet to be applied to
    final: list[ProjectedPoints] = []  # these read a stiffer material's output as it is
    from_data = None

    for target, faces in reversed(corrections):
        is_interface = isinstance(target, int)
        batches = [own]
        if pending:
            batches.append(_joined(pending))
        for batch in batches:
            subject = np.flatnonzero(batch.materials < target) if isinstance(target, int) else slice(None)
            cells = located.cells[batch.rows[subject]]
            reference = torch.from_numpy(batch.reference.T[subject])
            found = faces.project(cells, reference, depth, along=along and not is_interface)
            if found is None:
                continue

            points = np.arange(len(batch.rows))[subject][found.points]
            rows = batch.rows[points]
            masks = batch.masks.take(points, 1)
            blend = points_last(found.blend)
            if batch is not own:
                blend = chain(batch.matrices.take(points, 2), blend)
            matrices = chain(blend, between_jets(found.directions))
            feet = points_last(found.reference)

            # The target's term is added, and that of the function before this correction is subtracted.
            if isinstance(target, int):
                final.append(ProjectedPoints(rows, feet, matrices, masks, np.full(len(rows), target)))
            else:
                masks = masks * target.mask.numpy()[:, None]
                if not target.is_zero:
                    jets = target.jets(located.cells[rows], found.reference.contiguous(), found.directions)
                    terms = points_first(blend) @ jets * points_first(masks[None])
                    from_data = _added(from_data, count, rows, terms)
            pending.append(ProjectedPoints(rows, feet, -matrices, masks, batch.materials[points]))

    if not pending:
        return None, from_data
    return _joined(pending + final), from_data


def _added(total: Tensor | None, count: int, rows: np.ndarray, terms: Tensor) -> Tensor | None:
    """Add terms to some `rows` of a total that has `count`. It stays None for as long as it is zero."""
    if not (terms.any() or terms.requires_grad):
        return total
    if total is None:
        total = terms.new_zeros(count, *terms.shape[1:])
    return total.index_add_(0, torch.from_numpy(rows), terms)


def _joined(parts: list[ProjectedPoints]) -> ProjectedPoints:
    if len(parts) == 1:
        return parts[0]
    return ProjectedPoints._make(np.concatenate(each, -1) for each in zip(*parts, strict=True))


def points_last(values: Tensor) -> np.ndarray:
    """View a tensor (N, ...) as an array (..., N)."""
    return values.detach().movedim(0, -1).numpy()


def points_first(values: np.ndarray) -> Tensor:
    """View an array (..., N) as a tensor (N, ...)."""
    return torch.from_numpy(values).movedim(-1, 0)


def chain(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Multiply two matrices at each point. With points last, this is several times faster than a batch."""
    return np.einsum("ijn,jkn->ikn", a, b, order="C")


def between_jets(matrices: Tensor) -> np.ndarray:
    """Extend maps (N, a, b) between gradients to maps (1 + a, 1 + b, N) between jets, which keep the value."""
    jets = np.zeros((1 + matrices.shape[1], 1 + matrices.shape[2], len(matrices)))
    jets[0, 0] = 1
    jets[1:, 1:] = points_last(matrices)
    return jets


def reference_to_space(tangents: Tensor) -> np.ndarray:
    """Make the maps (1 + D, 1 + d, N) from jets in reference coordinates to jets in space, from tangents (N, d, D)."""
    return between_jets(dual_basis(tangents).mT)
