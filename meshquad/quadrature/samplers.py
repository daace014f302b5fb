"""Samplers, which draw a rule on every patch or on one from each stratum, with any further coordinates.

Further coordinates, such as a time or a parameter, range over *extra* intervals. Where the nodes allow it, each extra
interval is cut into equal slices. On each patch × slice, the patch's rule is multiplied by a rule on each slice. The
factors are drawn independently, so the product is unbiased, and it is exact wherever they all are.

With many coordinates the nodes are a scrambled net of Sobol's points (Sobol 1967; Matoušek 1998), whose first
coordinate runs through the mesh's strata. A fresh digital shift makes each point uniform, so that is unbiased too.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..mesh.topology import Outward
from ..rules import CellRule, Stream
from ..support.errors import MeshquadError
from .mapped import MappedRule, PatchSample
from .patches import Patches, cells_of, shares_within

Intervals = dict[str, tuple[float, float]]

_NET_SLACK = 0.1  # the share by which a net's size may differ from the nodes asked for


class SampledNodes(NamedTuple):
    """One sampler's part of B draws, with n nodes in each. The last three are None unless they were asked for."""

    nodes: Tensor  # (B, n, D)
    weights: Tensor  # (B, n)
    cells: Tensor | None  # (B, n)
    reference: Tensor | None  # (B, n, d)
    normals: Tensor | None  # (B, n, D)

    def with_columns(self, columns: Tensor) -> "SampledNodes":
        """Give the nodes further coordinates (B, n, k), along which the normals are zero."""
        normals = None if self.normals is None else torch.nn.functional.pad(self.normals, (0, columns.shape[2]))
        return self._replace(nodes=torch.cat([self.nodes, columns], 2), normals=normals)


class Sampler(Protocol):
    n_points: int

    @property
    def sizes(self) -> np.ndarray:
        """The lengths of the runs of nodes that are independent of each other."""

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        """Make `count` draws: with `details` their cells and reference points too, and with `outward` their normals."""


class EveryPatch:
    """The rule on every patch."""

    def __init__(self, patches: Patches, rule: CellRule, stream: Stream) -> None:
        self.mapped = MappedRule(patches, rule, stream.dtype, stream.device)
        self._cells = torch.from_numpy(patches.cells).to(stream.device)
        self.nodes_each = rule.n_points  # how many nodes in a row belong to one patch
        self.n_points = len(patches) * self.nodes_each

    @property
    def sizes(self) -> np.ndarray:
        return np.full(self.n_points // self.nodes_each, self.nodes_each)

    @property
    def fixed(self) -> np.ndarray:
        """Whether each node is in the same place in every draw."""
        return np.tile(self.mapped.rule.fixed, len(self._cells))

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        nodes, weights, reference, normals = self.mapped.sample(count, stream, reference=details, outward=outward)
        cells = self._cells[:, None].expand(weights.shape) if details else None
        fields = nodes, weights, cells, reference, normals
        return SampledNodes._make(None if field is None else field.flatten(1, 2) for field in fields)

    def share(self, rank: int, size: int, stream: Stream) -> "EveryPatch | None":
        """Give one of `size` parts whose draws add up to one of the whole, or None if there are too few patches."""
        patches = self.mapped.patches
        if len(patches) < size:
            return None
        return EveryPatch(patches.take(slice(rank, None, size)), self.mapped.rule, stream)


class SomePatches:
    """The rule on one patch from each stratum, picked afresh for each draw and weighted by the inverse of its chance.

    A stratum's patches share 2^bits whole numbers, one of which is drawn. So the chances are exact, on a device that
    has no float64 too.

    Parameters
    ----------
    parts : list of (Patches, CellRule)
        The rules all have the same number of nodes.
    labels : ndarray
        Each patch's stratum.
    odds : ndarray
        The patches' relative chances within their strata.
    stream : Stream
        For its dtype and device.
    pooled : int, optional
        Make this many picks from all the patches as one stratum, which is laid out in the order of the `labels`.
    """

    def __init__(
        self,
        parts: list[tuple[Patches, CellRule]],
        labels: np.ndarray,
        odds: np.ndarray,
        stream: Stream,
        pooled: int = 0,
    ) -> None:
        self._mapped = [MappedRule(patches, rule, stream.dtype, stream.device) for patches, rule in parts]
        self._cells = torch.from_numpy(cells_of([patches for patches, _ in parts])).to(stream.device)
        order = np.argsort(labels, kind="stable")
        labels, odds = labels[order] * (not pooled), odds[order]
        lasts = np.cumsum(np.bincount(labels)) - 1
        self.bits = min(62 - len(lasts).bit_length(), 52)
        odds = odds + (np.bincount(labels, odds) == 0)[labels]  # where all the cells are flat, any will do
        sizes = (shares_within(labels, odds) * 2.0**self.bits).astype(np.int64)
        ends = np.cumsum(sizes)
        # Rounding leaves a few numbers over or short, which the stratum's largest patch makes up.
        largest = np.lexsort((sizes, labels))[lasts]
        sizes[largest] += (1 << self.bits) - np.diff(ends[lasts], prepend=0)
        factors = np.zeros(len(order))
        factors[order] = 2.0**self.bits / max(pooled, 1) / np.where(sizes > 0, sizes, np.inf)
        self._ends, self._order = (torch.from_numpy(each).to(stream.device) for each in (np.cumsum(sizes), order))
        self._factors = torch.from_numpy(factors).to(stream.device, stream.dtype)
        self.nodes_each = parts[0][1].n_points
        self._pick_from(np.zeros(pooled, int) if pooled else np.arange(len(lasts)))

    @property
    def sizes(self) -> np.ndarray:
        return np.full(self.n_points // self.nodes_each, self.nodes_each)

    def _pick_from(self, strata: np.ndarray) -> None:
        self._strata = strata
        self._starts = torch.from_numpy(strata << self.bits).to(self._ends.device)
        self.n_points = len(strata) * self.nodes_each

    def picking(self, strata: np.ndarray) -> "SomePatches":
        """Give a twin that makes one pick for each entry of `strata`."""
        twin = copy.copy(self)
        twin._pick_from(strata)
        return twin

    def share(self, rank: int, size: int, stream: Stream) -> "SomePatches | None":
        """Give one of `size` parts whose draws add up to one of the whole, or None if there are too few picks."""
        return self.picking(self._strata[rank::size]) if len(self._strata) >= size else None

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        return self.at(stream.integers(self.bits, count, len(self._strata)), stream, details, outward)

    def at(self, numbers: Tensor, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        """Draw on the patches that hold these `numbers` (B, picks), each of which is uniform below 2^bits."""
        count = len(numbers)
        places = torch.searchsorted(self._ends, (numbers + self._starts).flatten(), right=True)
        index = self._order.index_select(0, places)

        def in_rows(field: Tensor | None) -> Tensor | None:
            return None if field is None else field.reshape(count, self.n_points, *field.shape[2:])

        def at_nodes(values: Tensor) -> Tensor:
            return values.index_select(0, index)[:, None].expand(-1, self.nodes_each).reshape(count, self.n_points)

        nodes, weights, reference, normals = map(in_rows, self._on_picks(index, stream, details, outward))
        assert nodes is not None and weights is not None
        cells = at_nodes(self._cells) if details else None
        return SampledNodes(nodes, weights * at_nodes(self._factors), cells, reference, normals)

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


def checked_intervals(extra: Mapping[str, Any] | None) -> Intervals:
    """Turn the user's `extra` into finite intervals by name, or raise an error."""
    if extra is None:
        return {}
    if not isinstance(extra, Mapping) or not all(isinstance(name, str) for name in extra):
        raise MeshquadError(f'extra must be a dict of intervals by name, such as {{"t": (0, 2)}}, not {extra!r}.')
    return {name: _checked_interval(name, ends) for name, ends in extra.items()}


def _checked_interval(name: str, ends: Any) -> tuple[float, float]:
    mistake = MeshquadError(
        f'The extra coordinate "{name}" needs an interval (low, high) of finite numbers with low < high, not {ends!r}.'
    )
    if isinstance(ends, str | Mapping) or not np.iterable(ends):
        raise mistake
    if any(isinstance(end, Tensor) and end.requires_grad for end in ends):
        raise MeshquadError(
            f'The ends of the extra coordinate "{name}" require gradients, but must be fixed numbers. '
            "Draw on (0, 1), and scale that column of the nodes and the weights."
        )
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        raise mistake from None
    if not 0 < high - low < math.inf:
        raise mistake
    return low, high


def slice_counts(axes: int, total: float, most: float) -> list[int]:
    """Cut `axes` intervals into nearly equal numbers of slices, whose product is near `total` and at most `most`."""
    counts = [max(int(min(total, most) ** (1 / axes)), 1)] * axes
    for axis in range(axes):
        now = math.prod(counts)
        more = now // counts[axis] * (counts[axis] + 1)
        if more <= most and now * more < total**2:  # nearer by ratio
            counts[axis] += 1
    return counts


class WithExtra:
    """A sampler over space, times the extra intervals.

    Parameters
    ----------
    space : EveryPatch or SomePatches
        Drawn afresh for each combination of slices.
    rule : CellRule
        On a line, for each slice.
    intervals : sequence of (float, float)
    slices : sequence of int
        Into how many slices each interval is cut.
    stream : Stream
        For its dtype and device.
    """

    def __init__(
        self,
        space: EveryPatch | SomePatches,
        rule: CellRule,
        intervals: Sequence[tuple[float, float]],
        slices: Sequence[int],
        stream: Stream,
    ) -> None:
        self._space, self._rule, self._intervals, self._slices = space, rule, intervals, slices
        combinations = np.indices(slices).reshape(len(slices), -1)  # (k, S) the slice of each along each axis
        self._combinations = torch.from_numpy(combinations).to(stream.device, stream.dtype)
        self._repeats = rule.n_points ** len(slices)  # of each node in space
        self.n_points = math.prod(slices) * space.n_points * self._repeats

    @property
    def sizes(self) -> np.ndarray:
        return np.tile(self._space.sizes * self._repeats, math.prod(self._slices))

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        # The axes are: draws, combinations of slices, patches, a patch's nodes in space, and those along each interval.
        axes, combinations = self._combinations.shape
        patches = (count, combinations, self._space.n_points // self._space.nodes_each)
        grid = (*patches, self._space.nodes_each, *[self._rule.n_points] * axes)
        piece = self._space.sample(count * combinations, stream, details, outward)

        def on_grid(field: Tensor) -> Tensor:
            return field.reshape(*grid[:4], *[1] * axes, *field.shape[2:]).expand(*grid, *field.shape[2:])

        def in_rows(field: Tensor) -> Tensor:
            return field.reshape(count, self.n_points, *field.shape[len(grid) :])

        columns, weights = [on_grid(piece.nodes)], on_grid(piece.weights)
        for axis in range(axes):
            own = [*patches, 1, *[1] * axes]
            own[4 + axis] = self._rule.n_points
            coordinates, lengths = self._along(axis, patches, stream)
            columns.append(coordinates.view(own).expand(grid)[..., None])
            weights = weights * lengths.view(own)
        normals = None if piece.normals is None else torch.nn.functional.pad(piece.normals, (0, axes))
        rest = [None if field is None else in_rows(on_grid(field)) for field in (piece.cells, piece.reference, normals)]
        return SampledNodes(in_rows(torch.cat(columns, -1)), in_rows(weights), *rest)

    def _along(self, axis: int, patches: tuple[int, int, int], stream: Stream) -> tuple[Tensor, Tensor]:
        """Draw the nodes and weights (*patches, J) along one interval."""
        low, high = self._intervals[axis]
        width = (high - low) / self._slices[axis]
        nodes, shares = (each.view(*patches, -1) for each in self._rule.sample(math.prod(patches), stream))
        coordinates = low + width * (self._combinations[axis, :, None, None] + nodes)
        return coordinates.clamp(low, high), width * shares  # rounding could overstep an end


def net_size(points: int) -> int:
    """Round the nodes to a multiple of as high a power of two as is near, since Sobol's nets have those sizes."""
    sizes = (round(points / 2**power) * 2**power for power in range(points.bit_length(), -1, -1))
    return next(size for size in sizes if abs(size - points) <= _NET_SLACK * points)


class OnNet:
    """Sobol's points over the mesh and the extra intervals. `picker` has one stratum, and one pick for each point."""

    def __init__(self, picker: SomePatches, intervals: Sequence[tuple[float, float]], stream: Stream) -> None:
        self._picker, self.n_points = picker, picker.n_points
        self.sizes = np.array([self.n_points])
        engine = torch.quasirandom.SobolEngine(1 + len(intervals), scramble=True, seed=0)
        engine.fast_forward(1)  # torch rounds its first point to the default dtype
        first = engine.shift[None].double() / 2**engine.MAXBIT
        net = torch.cat([first, engine.draw(self.n_points, dtype=torch.float64)[:-1]])
        self._net = (net * 2.0**picker.bits).long().to(stream.device)
        self._low, self._high = torch.tensor(intervals, dtype=stream.dtype, device=stream.device).T
        self._measure = math.prod(high - low for low, high in intervals)

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        bits = self._picker.bits
        numbers = self._net ^ stream.integers(bits, count, 1, self._net.shape[1])
        piece = self._picker.at(numbers[..., 0], stream, details, outward)
        columns = torch.lerp(self._low, self._high, (numbers[..., 1:].to(stream.dtype) + 0.5) * 2.0**-bits)
        return piece._replace(weights=piece.weights * self._measure).with_columns(columns)
