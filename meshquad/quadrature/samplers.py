"""Which patches a draw uses: all of them, one from each stratum, or any at random."""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh.blocks import chunks
from ..mesh.normals import Outward
from ..rules import CellRule, Stream
from .hilbert import along_curve
from .mapped import MappedRule
from .patches import Patches

NODES_AT_ONCE = 1 << 16  # so that a chunk's work stays in cache
_CELLS_AT_ONCE = 1 << 13


class Piece(NamedTuple):
    """n of the nodes of each of B draws. The last three are None unless they were asked for."""

    nodes: Tensor  # (B, n, D)
    weights: Tensor  # (B, n)
    cells: Tensor | None  # (B, n)
    reference: Tensor | None  # (B, n, d)
    normals: Tensor | None  # (B, n, D)


class Sampler(Protocol):
    n_points: int

    @property
    def fixed(self) -> np.ndarray:
        """(n,) whether the node is in the same place in every draw."""

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> Piece:
        """With `details`, the cells and reference coordinates too. With the mesh's `outward`, the normals."""

    def share(self, rank: int, size: int, stream: Stream) -> "Sampler | None":
        """One of `size` parts whose draws add up to one of the whole, or None if there are too few patches."""


class EveryPatch:
    """The rule on every patch."""

    def __init__(self, patches: Patches, rule: CellRule, stream: Stream) -> None:
        self.mapped = MappedRule(patches, rule, stream.dtype, stream.device)
        self._cells = torch.from_numpy(patches.cells).to(stream.device)
        self.n_points = len(patches) * rule.n_points

    @property
    def fixed(self) -> np.ndarray:
        return np.tile(self.mapped.rule.fixed, len(self._cells))

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> Piece:
        nodes, weights, reference, normals = self.mapped.sample(count, stream, reference=details, outward=outward)
        cells = self._cells[:, None].expand(weights.shape) if details else None
        fields = nodes, weights, cells, reference, normals
        return Piece._make(None if field is None else field.flatten(1, 2) for field in fields)

    def share(self, rank: int, size: int, stream: Stream) -> Sampler | None:
        patches = self.mapped.patches
        return (
            EveryPatch(patches.take(slice(rank, None, size)), self.mapped.rule, stream)
            if len(patches) >= size
            else None
        )


class SomePatches:
    """The rule on `picks` patches, each picked with a chance in proportion to its `importance` and weighted by the
    inverse of that chance, so that the draw stays unbiased.

    If `stratified`, the patches' total importance is cut into equal runs, in the order given, with one pick in each.
    """

    def __init__(
        self,
        parts: list[tuple[Patches, CellRule]],
        importance: np.ndarray,
        picks: int,
        stratified: bool,
        stream: Stream,
    ) -> None:
        self._mapped = [MappedRule(patches, rule, stream.dtype, stream.device) for patches, rule in parts]
        self._cells = torch.from_numpy(np.concatenate([patches.cells for patches, _ in parts])).to(stream.device)
        totals = np.cumsum(importance)
        self._bounds = torch.from_numpy(totals / totals[-1]).to(stream.device)
        factors = totals[-1] / picks / np.where(importance > 0, importance, np.inf)
        self._factors = torch.from_numpy(factors).to(stream.device, stream.dtype)
        self._picks, self._stratified, self._nodes_each = picks, stratified, parts[0][1].n_points
        self._strata = torch.arange(picks, device=stream.device)  # those that this sampler draws
        self.n_points = picks * self._nodes_each

    @property
    def fixed(self) -> np.ndarray:
        return np.zeros(self.n_points, bool)

    def share(self, rank: int, size: int, stream: Stream) -> Sampler | None:
        part = copy.copy(self)
        part._strata = self._strata[rank::size]
        part.n_points = len(part._strata) * self._nodes_each
        return part if len(self._strata) >= size else None

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> Piece:
        u = stream.uniform(count, len(self._strata), dtype=torch.float64)
        if self._stratified:
            u = (u + self._strata) / self._picks
        index = torch.searchsorted(self._bounds, u.flatten())
        merged: list[Tensor | None] = []
        start = 0
        for mapped in self._mapped:
            # On the CPU each set maps only its own picks. Elsewhere, finding those would stall the device.
            own = index - start
            inside = (own >= 0) & (own < len(mapped.patches))
            places = inside.nonzero()[:, 0] if len(self._mapped) > 1 and index.is_cpu else None
            own = own.clamp(0, len(mapped.patches) - 1) if places is None else own[places]
            sample = mapped.sample(1, stream, reference=details, outward=outward, index=own)
            fields = [None if field is None else field[0] for field in sample]
            merged = list(map(partial(_merged, inside, places), fields, merged or [None] * len(fields)))
            start += len(mapped.patches)

        def spread(values: Tensor) -> Tensor:
            return values[index, None].expand(-1, self._nodes_each).reshape(count, self.n_points)

        nodes, weights, reference, normals = (
            None if field is None else field.reshape(count, self.n_points, *field.shape[2:]) for field in merged
        )
        assert nodes is not None and weights is not None
        return Piece(
            nodes, weights * spread(self._factors), spread(self._cells) if details else None, reference, normals
        )


def _merged(inside: Tensor, places: Tensor | None, new: Tensor | None, earlier: Tensor | None) -> Tensor | None:
    """`earlier` (n, ...), with `new` where `inside`. That has the rows `places` alone, or else all n."""
    if new is None or (places is None and earlier is None):
        return new
    earlier = new.new_zeros(len(inside), *new.shape[1:]) if earlier is None else earlier
    if places is not None:
        return earlier.index_copy(0, places, new)
    return torch.where(inside.view(-1, *[1] * (new.ndim - 1)), new, earlier)


def every_patch(sets: list[Patches], rule: Callable[[Shape], CellRule], stream: Stream) -> Iterator[Sampler]:
    for patches in sets:
        own = rule(patches.shape)
        # Drawing a rule takes dozens of small operations, whose overhead only thousands of cells repay.
        size = NODES_AT_ONCE // own.n_points
        for part in chunks(len(patches), max(2 * size, _CELLS_AT_ONCE) if patches.affine else size):
            yield EveryPatch(patches.take(part), own, stream)


def by_strata(
    sets: list[Patches], importance: list[np.ndarray], points: float, rule: Callable[[Shape], CellRule], stream: Stream
) -> Iterator[Sampler]:
    """About `points` nodes, fewer than all the patches hold. A patch as important as a stratum is always used."""
    costs = [rule(patches.shape).n_points for patches in sets]
    sure = [np.zeros(len(patches), bool) for patches in sets]
    stratum = np.inf
    for _ in range(20):
        rest = sum(cost * values[~mark].sum() for cost, values, mark in zip(costs, importance, sure, strict=True))
        spare = points - sum(cost * mark.sum() for cost, mark in zip(costs, sure, strict=True))
        if spare <= 0 or rest / spare >= stratum:
            break
        stratum = rest / spare
        sure = [(values >= stratum) & (values > 0) for values in importance]
    for patches, values, mark in zip(sets, importance, sure, strict=True):
        yield from every_patch([patches.take(mark)], rule, stream)
        rows = np.flatnonzero(~mark & (values > 0))
        if len(rows):
            rows = rows[along_curve(patches.take(rows))]
            picks = max(1, round(values[rows].sum() / stratum))
            yield SomePatches([(patches.take(rows), rule(patches.shape))], values[rows], picks, True, stream)
