"""The trial function at some points, as an affine function of the network's jets at those points and a few more."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...support.derivatives import is_transformed
from ...support.devices import full_precision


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
        """Put the points with most projections first. Also give that order (N,), and the spans of `Model.rows`.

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
