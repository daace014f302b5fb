"""Drawing a rule on a selection of patches."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh import Geometry, Mesh
from ..mesh.normals import Outward
from ..rules import CellRule, Stream
from .mapped import MappedRule, PatchSample
from .patches import Patches
from .selection import Selection


class Piece(NamedTuple):
    """One sampler's part of B draws, with n nodes in each. The last three are None unless they were asked for."""

    nodes: Tensor  # (B, n, D)
    weights: Tensor  # (B, n)
    cells: Tensor | None  # (B, n)
    reference: Tensor | None  # (B, n, d)
    normals: Tensor | None  # (B, n, D)


class Sampler(Protocol):
    n_points: int
    nodes_each: int  # how many nodes in a row belong to one patch

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> Piece:
        """Make `count` draws: with `details` their cells and reference points too, and with `outward` their normals."""


class EveryPatch:
    """The rule on every patch."""

    def __init__(self, patches: Patches, rule: CellRule, stream: Stream) -> None:
        self.mapped = MappedRule(patches, rule, stream.dtype, stream.device)
        self._cells = torch.from_numpy(patches.cells).to(stream.device)
        self.nodes_each = rule.n_points
        self.n_points = len(patches) * self.nodes_each

    @property
    def fixed(self) -> np.ndarray:
        """Whether each node is in the same place in every draw."""
        return np.tile(self.mapped.rule.fixed, len(self._cells))

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> Piece:
        nodes, weights, reference, normals = self.mapped.sample(count, stream, reference=details, outward=outward)
        cells = self._cells[:, None].expand(weights.shape) if details else None
        fields = nodes, weights, cells, reference, normals
        return Piece._make(None if field is None else field.flatten(1, 2) for field in fields)

    def share(self, rank: int, size: int, stream: Stream) -> "EveryPatch | None":
        """Give one of `size` parts whose draws add up to one of the whole, or None if there are too few patches."""
        patches = self.mapped.patches
        if len(patches) < size:
            return None
        return EveryPatch(patches.take(slice(rank, None, size)), self.mapped.rule, stream)


class SomePatches:
    """The rule on `picks` patches, picked afresh for each draw.

    A patch's chance is in proportion to its `importance`. It is weighted by the inverse, so the draw stays unbiased.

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
        self.nodes_each = parts[0][1].n_points
        self._strata = torch.arange(picks, device=stream.device)  # those that this sampler draws
        self.n_points = picks * self.nodes_each

    @property
    def fixed(self) -> np.ndarray:
        return np.zeros(self.n_points, bool)

    def share(self, rank: int, size: int, stream: Stream) -> "SomePatches | None":
        """Give one of `size` parts whose draws add up to one of the whole, or None if there are too few strata."""
        if len(self._strata) < size:
            return None
        part = copy.copy(self)
        part._strata = self._strata[rank::size]
        part.n_points = len(part._strata) * self.nodes_each
        return part

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> Piece:
        u = stream.uniform(count, len(self._strata), dtype=torch.float64)
        if self._stratified:
            u = (u + self._strata) / self._picks
        index = torch.searchsorted(self._bounds, u.flatten())

        def in_rows(field: Tensor | None) -> Tensor | None:
            return None if field is None else field.reshape(count, self.n_points, *field.shape[2:])

        def at_nodes(values: Tensor) -> Tensor:
            return values[index, None].expand(-1, self.nodes_each).reshape(count, self.n_points)

        nodes, weights, reference, normals = map(in_rows, self._on_picks(index, stream, details, outward))
        assert nodes is not None and weights is not None
        cells = at_nodes(self._cells) if details else None
        return Piece(nodes, weights * at_nodes(self._factors), cells, reference, normals)

    def _on_picks(self, index: Tensor, stream: Stream, details: bool, outward: Outward | None) -> list[Tensor | None]:
        """Draw once on each of the patches `index` (n,), and give the fields of a `PatchSample`, each (n, J, ...)."""
        # On the CPU each set maps only its own picks. Elsewhere, finding those would stall the device.
        only_own = len(self._mapped) > 1 and index.is_cpu
        merged: list[Tensor | None] = [None] * len(PatchSample._fields)
        start = 0
        for mapped in self._mapped:
            own = index - start
            inside = (own >= 0) & (own < len(mapped.patches))
            if only_own:
                rows = inside.nonzero()[:, 0]
                own = own[rows]
            else:
                rows = None
                own = own.clamp(0, len(mapped.patches) - 1)
            sample = mapped.sample(1, stream, reference=details, outward=outward, index=own)
            for number, field in enumerate(sample):
                if field is not None:
                    merged[number] = _merged(merged[number], field[0], inside, rows)
            start += len(mapped.patches)
        return merged


def _merged(earlier: Tensor | None, new: Tensor, inside: Tensor, rows: Tensor | None) -> Tensor:
    """Give `earlier` (n, ...) with `new` where `inside`. `new` has those `rows` alone, or if they are None, all n."""
    if rows is not None:
        if earlier is None:
            earlier = new.new_zeros(len(inside), *new.shape[1:])
        return earlier.index_copy(0, rows, new)
    if earlier is None:
        return new
    return torch.where(inside.view(-1, *[1] * (new.ndim - 1)), new, earlier)


def sampler_for(
    selection: Selection, mesh: Mesh, geometry: Geometry, rule: Callable[[Shape], CellRule], stream: Stream
) -> EveryPatch | SomePatches:
    """Map the rule onto the selected patches, with the mesh's points where `geometry` has them."""
    parts = [(replace(patches, geometry=geometry), rule(patches.shape)) for patches in selection.sets]
    if selection.picks is None:
        return EveryPatch(*parts[0], stream)
    if selection.importance is not None:
        return SomePatches(parts, selection.importance, selection.picks, stratified=True, stream=stream)
    measures = np.concatenate([patches.portions(mesh.cell_measures) for patches in selection.sets])
    return SomePatches(parts, measures, selection.picks, stratified=False, stream=stream)
