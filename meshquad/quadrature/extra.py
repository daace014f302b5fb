"""Coordinates beyond the mesh's, such as a time or a parameter.

Where the nodes allow it, each extra interval is cut into equal slices. On each patch × slice, the patch's rule is
multiplied by a rule on each slice. The factors are drawn independently, so the product is unbiased, and it is exact
wherever they all are.

With many coordinates the nodes are a scrambled net of Sobol's points (Sobol 1967; Matoušek 1998), whose first
coordinate runs through the mesh's strata. A fresh digital shift makes each point uniform, so that is unbiased too.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..mesh.topology import Outward
from ..rules import CellRule, Stream
from ..support.errors import MeshquadError
from .samplers import EveryPatch, SampledNodes, SomePatches

Intervals = dict[str, tuple[float, float]]

_NET_SLACK = 0.1  # the share by which a net's size may differ from the nodes asked for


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
