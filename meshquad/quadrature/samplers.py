"""Which patches a draw uses: all of them, one from each stratum, or any at random."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh.blocks import chunks
from ..rules import CellRule, Stream
from .mapped import MappedRule
from .patches import Patches

NODES_AT_ONCE = 1 << 16  # so that a chunk's work stays in cache
_CELLS_AT_ONCE = 1 << 13


class Piece(NamedTuple):
    """n of the nodes of each of B draws. `cells` and `reference` are None unless they were asked for."""

    nodes: Tensor  # (B, n, D)
    weights: Tensor  # (B, n)
    cells: Tensor | None  # (B, n)
    reference: Tensor | None  # (B, n, d)


class Sampler(Protocol):
    n_points: int

    def sample(self, count: int, stream: Stream, details: bool) -> Piece: ...


class EveryPatch:
    """The rule on every patch."""

    def __init__(self, patches: Patches, rule: CellRule, stream: Stream) -> None:
        self.mapped = MappedRule(patches, rule, stream.dtype, stream.device)
        self._cells = torch.from_numpy(patches.cells).to(stream.device)
        self.n_points = len(patches) * rule.n_points

    def sample(self, count: int, stream: Stream, details: bool) -> Piece:
        nodes, weights, reference = self.mapped.sample(count, stream, reference=details)
        if reference is None:
            return Piece(nodes.flatten(1, 2), weights.flatten(1), None, None)
        cells = self._cells[:, None].expand(weights.shape)
        return Piece(nodes.flatten(1, 2), weights.flatten(1), cells.flatten(1), reference.flatten(1, 2))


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
        self._picks, self._stratified = picks, stratified
        self.n_points = picks * parts[0][1].n_points

    def sample(self, count: int, stream: Stream, details: bool) -> Piece:
        u = stream.uniform(count, self._picks, dtype=torch.float64)
        if self._stratified:
            u = (u + torch.arange(self._picks, device=u.device)) / self._picks
        index = torch.searchsorted(self._bounds, u.flatten())
        samples, places, start = [], [], 0
        for mapped in self._mapped:
            own = index
            if len(self._mapped) > 1:
                places.append(((index >= start) & (index < start + len(mapped.patches))).nonzero()[:, 0])
                own = index[places[-1]] - start
            samples.append(mapped.sample(1, stream, reference=details, index=own))
            start += len(mapped.patches)
        order = torch.cat(places).argsort() if places else slice(None)

        def gathered(field: int) -> Tensor:
            values = torch.cat([sample[field] for sample in samples], 1)[0][order]  # type: ignore[misc]
            return values.reshape(count, self.n_points, *values.shape[2:])

        def spread(values: Tensor) -> Tensor:
            return values[index].repeat_interleave(self.n_points // self._picks).view(count, self.n_points)

        weights = gathered(1) * spread(self._factors)
        return Piece(gathered(0), weights, *((spread(self._cells), gathered(2)) if details else (None, None)))


def every_patch(sets: list[Patches], rule: Callable[[Shape], CellRule], stream: Stream) -> Iterator[Sampler]:
    for patches in sets:
        own = rule(patches.shape)
        # Drawing a rule takes dozens of small operations, whose overhead only thousands of cells repay.
        for part in chunks(len(patches), max(NODES_AT_ONCE // own.n_points, _CELLS_AT_ONCE * patches.affine)):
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
            rows = rows[_along_curve(patches.take(rows).positions(patches.shape.centroid[None])[:, 0].numpy())]
            picks = max(1, round(values[rows].sum() / stratum))
            yield SomePatches([(patches.take(rows), rule(patches.shape))], values[rows], picks, True, stream)


def _along_curve(centres: np.ndarray) -> np.ndarray:
    """The order of points (n, D) along Hilbert's curve, by Skilling's transform. Its runs are compact in space."""
    bits = min(21, 6 + int(np.log2(len(centres))))
    span = np.ptp(centres, axis=0).max() or 1.0
    axes = list(((centres - centres.min(0)) / span * (2**bits - 1)).astype(np.int64).T.copy())
    for level in range(bits - 1, 0, -1):
        below = (1 << level) - 1
        for axis in axes:
            high = -((axis >> level) & 1)
            swap = (axes[0] ^ axis) & below & ~high
            axes[0] ^= (below & high) ^ swap
            axis ^= swap if axis is not axes[0] else 0
    keys = np.zeros(len(centres), np.int64)
    for level in range(bits - 1, -1, -1):
        for axis in axes:
            keys = (keys << 1) | ((keys ^ (axis >> level)) & 1)  # undoes the Gray code as it goes
    return np.argsort(keys, kind="stable")
