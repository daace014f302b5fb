"""The inside of a `Quadrature`, which the rest of the package reads through `quadrature_core(quadrature)`."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh import Mesh, core_of
from ..mesh.blocks import chunks
from ..ranks import Ranks
from ..rules import MONTE_CARLO, CellRule, Stream, rule_along_interval, rule_for
from .extra import Intervals, WithExtra, slice_counts
from .mapped import Draw
from .patches import Patches, subdivided
from .samplers import EveryPatch, Sampler, SomePatches, sampler_for
from .selection import NODES_AT_ONCE, Selection, by_strata, every_patch

SLACK = 1.2  # a mesh is subsampled only if it would have this many times the nodes asked for


class QuadratureCore:
    """A rule on some patches of a mesh. It draws from whichever stream its caller gives.

    Parameters
    ----------
    mesh : Mesh
    rule : str
        A canonical name, or a user's `Rule`.
    sets : list of Patches
        The part of the mesh to cover.
    stream : Stream
        Gives the dtype and device, and is kept for callers that have no stream of their own.
    points : int, optional
        About how many nodes a draw has. By default each patch gets the rule once.
    importance : list of ndarray, optional
        For each set, its patches' relative chances, in case they must be subsampled.
    extra : dict, optional
        By name, the interval of each further coordinate.

    Attributes
    ----------
    selections : list of Selection
        The patches of each sampler.
    n_points : int
        The number of nodes in one draw.
    """

    def __init__(
        self,
        mesh: Mesh,
        rule: str,
        sets: list[Patches],
        stream: Stream,
        points: int | None = None,
        importance: list[np.ndarray] | None = None,
        extra: Intervals | None = None,
    ) -> None:
        self.mesh, self.rule, self.stream = mesh, rule, stream
        self.extra = extra or {}
        self._slices = [1] * len(self.extra)
        if self.extra and points is not None and sets:
            self._slices, points = self._divide_between_axes(sets, points)
        self.selections = self._select(sets, points, importance)
        self._rank, self._n_ranks = 0, 1  # whose share this is
        self._cached_samplers: list[tuple[Sampler, float]] | None = None
        self.n_points = self._count_nodes()

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cached_samplers": None}

    @property
    def dtype(self) -> torch.dtype:
        return self.stream.dtype

    @property
    def device(self) -> torch.device:
        return self.stream.device

    @property
    def unbiased(self) -> bool:
        rules = [self._rule_on(patches.shape) for selection in self.selections for patches in selection.sets]
        if self.extra:
            rules.append(rule_along_interval(self.rule))
        return all(rule.unbiased for rule in rules)

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each node is in the same place in every draw, as an array (N,). Only without extra coordinates."""
        return np.concatenate([sampler.fixed for sampler, _ in self._samplers_in_space()])

    def share(self, ranks: Ranks) -> "QuadratureCore":
        """Give this rank's part. The ranks' draws, which need streams of their own, add up to one of the whole."""
        if ranks.size == 1:
            return self
        part = copy.copy(self)
        part._rank, part._n_ranks = ranks.rank, ranks.size
        part._cached_samplers = None
        part.n_points = part._count_nodes()
        return part

    def samplers(self) -> list[tuple[Sampler, float]]:
        """Give each sampler, with a factor on its weights. On learnable points they serve for one call alone."""
        if self._cached_samplers is not None:
            return self._cached_samplers
        found: list[tuple[Sampler, float]] = list(self._samplers_in_space())
        if self.extra:
            along = rule_along_interval(self.rule)
            intervals = list(self.extra.values())
            found = [(WithExtra(each, along, intervals, self._slices, self.stream), factor) for each, factor in found]
        if not core_of(self.mesh).learnable:
            self._cached_samplers = found
        return found

    def sample(self, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Make `count` draws of nodes and weights alone, along a first axis."""
        nodes, weights = self._fields(count, stream, located=False, normals=False)
        return nodes, weights

    def draw(self, count: int | None, stream: Stream, normals: bool = False) -> Draw:
        """Make one draw whose nodes know their cells, or `count` of them along a first axis."""
        fields = self._fields(count or 1, stream, located=True, normals=normals)
        if count is None:
            fields = [field[0] for field in fields]
        return Draw(*fields)

    def nodes_on(self, sets: list[Patches]) -> int:
        """Count the nodes with the rule once on each of these patches."""
        return sum(len(patches) * self._cost(patches.shape) for patches in sets)

    def _rule_on(self, shape: Shape) -> CellRule:
        return rule_for(self.rule, shape)

    def _cost(self, shape: Shape) -> int:
        return self._rule_on(shape).n_points

    def _divide_between_axes(self, sets: list[Patches], points: int) -> tuple[list[int], int]:
        """Share the nodes out evenly between the mesh's axes and the extra ones.

        Returns
        -------
        list of int
            The number of slices of each extra interval.
        int
            The nodes in space, for each combination of slices.
        """
        axes, dim = len(self.extra), self.mesh.dim
        full = self.nodes_on(sets)
        if self.rule == MONTE_CARLO:
            return [1] * axes, points
        repeats = rule_along_interval(self.rule).n_points ** axes
        covers = points / (full * repeats)  # how often the nodes could cover the whole mesh
        products = covers * sum(map(len, sets))  # of a patch and a slice of each interval
        even = products ** (axes / (dim + axes)) if dim else covers
        # Slices must not force the subsampling of a mesh that could have exact draws.
        exact = SLACK * covers >= 1 or not dim
        slices = slice_counts(axes, even, most=covers * math.sqrt(SLACK) if exact else math.inf)
        in_space = max(round(points / (repeats * math.prod(slices))), 1)
        if exact:
            in_space = max(in_space, full)
        return slices, in_space

    def _select(self, sets: list[Patches], points: int | None, importance: list[np.ndarray] | None) -> list[Selection]:
        """Subsample or subdivide the patches, so that a draw has about `points` nodes."""
        full = self.nodes_on(sets)
        if self.rule == MONTE_CARLO and sets:
            return [Selection(sets, points or full)]
        if points is not None and full > SLACK * points and self.mesh.dim:
            return list(by_strata(sets, importance or self._default_importance(sets), points, self._cost))
        if points is not None:
            sets = subdivided(sets, points, self._cost)
        return list(every_patch(sets, self._cost))

    def _default_importance(self, sets: list[Patches]) -> list[np.ndarray]:
        """Weigh the patches half by size and half by count, since a mesh is graded towards what matters."""
        sizes = [patches.portions(self.mesh.cell_measures) for patches in sets]
        total = sum(each.sum() for each in sizes)
        count = sum(map(len, sets))
        return [each / total + 1 / count for each in sizes]

    def _count_nodes(self) -> int:
        return sum(sampler.n_points for sampler, _ in self.samplers())

    def _samplers_in_space(self) -> list[tuple[EveryPatch | SomePatches, float]]:
        geometry = core_of(self.mesh).geometry
        found = []
        for selection in self.selections:
            whole = sampler_for(selection, self.mesh, geometry, self._rule_on, self.stream)
            if self._n_ranks == 1:
                found.append((whole, 1.0))
                continue
            share = whole.share(self._rank, self._n_ranks, self.stream)
            if share is None:  # too small to be divided, so every rank draws it with a part of the weight
                found.append((whole, 1 / self._n_ranks))
            else:
                found.append((share, 1.0))
        return found

    def _fields(self, count: int, stream: Stream, located: bool, normals: bool) -> list[Tensor]:
        """Make `count` draws of those fields of a `Draw` that are wanted: cells and reference points if `located`."""
        fields = self._empty_fields(count, located, normals)
        nodes, weights = fields[:2]
        outward = core_of(self.mesh).outward if normals and self.mesh.n_cells else None
        start = 0
        for sampler, factor in self.samplers():
            own = slice(start, start + sampler.n_points)
            for draws in chunks(count, NODES_AT_ONCE // sampler.n_points):
                batch = draws.stop - draws.start
                if batch == 1 and not located and isinstance(sampler, EveryPatch) and sampler.mapped.can_fill:
                    sampler.mapped.fill(stream, nodes[draws.start, own], weights[draws.start, own])
                    continue
                piece = sampler.sample(batch, stream, located, outward)
                for field, values in zip(fields, [part for part in piece if part is not None], strict=True):
                    field[draws, own] = values
            if factor != 1:
                weights[:, own] *= factor
            start += sampler.n_points
        return fields

    def _empty_fields(self, count: int, located: bool, normals: bool) -> list[Tensor]:
        size = (count, self.n_points)
        columns = self.mesh.points.shape[1] + len(self.extra)
        nodes = _empty((*size, columns), self.dtype, self.device)
        fields = [nodes, _empty(size, self.dtype, self.device)]
        if located:
            fields.append(torch.empty(size, dtype=torch.int64, device=self.device))
            fields.append(nodes.new_empty(*size, self.mesh.dim))
        if normals:
            fields.append(torch.empty_like(nodes))
        return fields


def _empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a tensor. NumPy asks the system for huge pages, which spares a large draw most of its page faults."""
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, np.float64 if dtype == torch.float64 else np.float32))
