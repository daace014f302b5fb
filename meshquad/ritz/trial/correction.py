"""The corrections that make a network meet the Dirichlet data and join the materials.

u is the network after a series of corrections: towards each stiffer material, and then towards each group's fixed
values. One correction turns a function v into v + Σ blend × (target - v)(π), where π projects a point onto a face of
its cell. So u at a point is a linear combination of the network's jets at a few projected points, plus a part that the
Dirichlet data give.

Here d is the dimension of the cells and D that of space. NumPy's arrays have their points last.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...mesh.faces import FaceSet
from ...mesh.maps import dual_basis
from ...quadrature.mapped import LocatedPoints
from ...support.derivatives import is_transformed
from ...support.devices import full_precision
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


@dataclass(frozen=True)
class BoundaryCorrection:
    """Turns the network's jets into those of u at N points.

    u is `base` applied to the network's jets there, plus a term from each of E projected points, plus `constant`.
    The projected points lie on the Dirichlet boundary, or on an interface between materials. Any `factors`
    multiply the network's outputs first, and the products are summed over the M materials.
    """

    inputs: Tensor  # (..., N + E) the lifted points, then the projected ones
    count: int  # N
    outputs: Tensor | None  # (M, 1, 1, N + E) marks the material whose output each one reads; None if there is one
    base: Tensor | None  # (1 + D, 1 + D, N); None for the identity
    constant: Tensor | None  # (m, 1 + D, N)
    rows: Tensor  # (E,) the point that each projected point adds to, in order
    matrices: Tensor  # (1 + D, 1 + D, E)
    masks: Tensor | None  # (m, 1, E) the components that it adds to; None for all
    factors: Tensor | None = None  # (M, m, 1 + D, N + E)

    def smooth(self, jets: Tensor) -> Tensor:
        """Give u without the corrections, (m, 1 + D, N), from the network's jets (O, 1 + D, N + E)."""
        own = self._chosen(jets)[..., : self.count]
        if self.base is None:
            return own
        return _contracted("ijn,mjn->min", self.base, own)

    def apply(self, jets: Tensor) -> Tensor:
        """Give u, (m, 1 + D, N), from the network's jets (O, 1 + D, N + E)."""
        result = self.smooth(jets)
        if len(self.rows):
            terms = _contracted("ijn,mjn->min", self.matrices, self._chosen(jets)[..., self.count :])
            if self.masks is not None:
                terms = terms * self.masks
            result = result.index_add(2, self.rows, terms)
        if self.constant is not None:
            result = result + self.constant
        return result

    def transpose(self, cotangents: Tensor) -> Tensor:
        """Turn cotangents (m, 1 + D, R, N) of u into cotangents (O, 1 + D, R, N + E) of the network's jets."""
        result = cotangents
        if self.base is not None:
            result = _contracted("ijn,mirn->mjrn", self.base, cotangents)
        if len(self.rows):
            terms = _contracted("ijn,mirn->mjrn", self.matrices, _taken(cotangents, self.rows))
            if self.masks is not None:
                terms = terms * self.masks[:, None]
            result = torch.cat([result, terms], 3)
        if self.factors is not None:
            factors = self.factors[:, :, :, None]
            in_value = (factors * result).sum(2, keepdim=True)
            return torch.cat([in_value, factors[:, :, :1] * result[:, 1:]], 2).flatten(0, 1)
        if self.outputs is not None:
            result = (self.outputs[:, None] * result).flatten(0, 1)
        return result

    def layered(self) -> tuple["BoundaryCorrection", Tensor, list[slice]]:
        """Put the points with most projections first. Also give that order (N,), and the spans of `Model.jacobian`.

        The projections go in layers: each point's first, then each one's second. The result cannot be split.
        """
        rows = self.rows.cpu().numpy()
        counts = np.bincount(rows, minlength=self.count)
        order = np.argsort(-counts, kind="stable")
        new_rows = np.argsort(order)[rows]
        first_projections = np.cumsum(counts) - counts
        layers = np.arange(len(rows)) - first_projections[rows]
        by_layer = np.lexsort((new_rows, layers))
        ends = np.cumsum([0, self.count, *np.bincount(layers)]).tolist()

        points = self.rows.new_tensor(order)
        projected = self.rows.new_tensor(by_layer)
        both = torch.cat([points, self.count + projected])
        correction = BoundaryCorrection(
            inputs=_taken(self.inputs, both),
            count=self.count,
            outputs=_taken(self.outputs, both),
            base=_taken(self.base, points),
            constant=_taken(self.constant, points),
            rows=self.rows.new_tensor(new_rows[by_layer]),
            matrices=_taken(self.matrices, projected),
            masks=_taken(self.masks, projected),
            factors=_taken(self.factors, both),
        )
        return correction, points, [slice(start, end) for start, end in pairwise(ends)]

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in vars(self).values() if isinstance(values, Tensor))

    def _chosen(self, jets: Tensor) -> Tensor:
        """Pick, at each point, the m outputs of its own material, or sum them all with their factors."""
        if self.factors is not None:
            jets = jets.unflatten(0, self.factors.shape[:2])
            slopes = nn.functional.pad(self.factors[:, :, :1] * jets[:, :, 1:], (0, 0, 1, 0))
            return torch.addcmul(slopes, self.factors, jets[:, :, :1]).sum(0)
        if self.outputs is None:
            return jets
        return (self.outputs * jets.unflatten(0, (len(self.outputs), -1))).sum(0)

    def split(self, size: int) -> list["BoundaryCorrection"]:
        """Split into the corrections of each `size` points in turn."""
        if size >= self.count:
            return [self]
        starts = [*range(0, self.count, size), self.count]
        cuts = np.searchsorted(self.rows.cpu().numpy(), starts).tolist()
        pairs = zip(pairwise(starts), pairwise(cuts), strict=True)
        return [self._part(slice(*points), slice(*projected)) for points, projected in pairs]

    def _part(self, points: slice, projected: slice) -> "BoundaryCorrection":
        """Give the correction of some points in a row, whose projected points are those in a row too."""

        def sliced(values: Tensor | None, part: slice) -> Any:
            return None if values is None else values[..., part]

        def both(values: Tensor | None) -> Any:
            if values is None:
                return None
            after_points = slice(self.count + projected.start, self.count + projected.stop)
            return torch.cat([values[..., points], values[..., after_points]], -1)

        return BoundaryCorrection(
            inputs=both(self.inputs),
            count=points.stop - points.start,
            outputs=both(self.outputs),
            base=sliced(self.base, points),
            constant=sliced(self.constant, points),
            rows=self.rows[projected] - points.start,
            matrices=self.matrices[..., projected],
            masks=sliced(self.masks, projected),
            factors=both(self.factors),
        )


def _contracted(formula: str, a: Tensor, b: Tensor) -> Tensor:
    """Do an `einsum` with short axes and points last. NumPy's is several times as fast, where no graph is needed."""
    if a.is_cpu and not (a.requires_grad or b.requires_grad or is_transformed(b)):
        return torch.from_numpy(np.einsum(formula, a.numpy(), b.numpy(), order="C"))
    with full_precision(a.device):
        return torch.einsum(formula, a, b)


def _taken(values: Tensor | None, points: Tensor) -> Any:
    """Pick some `points` along the last axis."""
    if values is None:
        return None
    if values.is_cpu and not values.requires_grad:
        return torch.from_numpy(values.numpy().take(points.numpy(), -1))
    return values.index_select(-1, points)
