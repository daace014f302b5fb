"""The inside of a `Quadrature`, which the rest of the package reads through `quadrature._core`.

It chooses the patches and their samplers. There is a warning for nodes that float32 cannot tell apart.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape
from ..mesh import Geometry, Mesh
from ..mesh.blocks import chunks, used_points
from ..rules import MONTE_CARLO, CellRule, Stream, named_degree, rule_along_interval, rule_for
from ..support.devices import full_precision, ordinary_tensors
from ..support.errors import warn
from ..support.memory import check_memory
from ..support.ranks import Ranks
from ..support.threads import in_threads, one_blas_thread
from .clusters import OPTIONS, Clusters, OnClusters, clustered, plan_for
from .mapped import Draw
from .patches import (
    Patches,
    Strata,
    by_set,
    cells_of,
    measures_of,
    region_labels,
    stratify,
    subdivided,
    without_weightless,
)
from .samplers import EveryPatch, Intervals, OnNet, Sampler, SomePatches, WithExtra, net_size, slice_counts

_OF_EXTENT = 1e-4  # a coarser spacing of numbers, as a share of the whole extent, shows in an integral's fourth digit
_OF_CELL = 1e-2  # and one as a share of a usual cell's width spoils the rule within the cells
_FAR = 10  # extents from the origin, beyond which a shift wins back a digit

SLACK = 1.2  # the rule goes on every cell unless that takes this many times the nodes asked for
NODES_AT_ONCE = 1 << 16  # so that a chunk's work stays in cache
_CELLS_AT_ONCE = 1 << 13  # affine ones, at least: a draw has dozens of small operations, whose overhead needs thousands
_MOST_FITTED_EXTRA = 2  # with more extra coordinates, Sobol's points do better than polynomials


def warn_of_float32(mesh: Mesh, extra: Intervals, remedy: str = "Use dtype=torch.float64") -> None:
    """Warn if the mesh or an extra interval lies so far from the origin that float32 visibly moves the nodes."""
    for name, (low, high) in extra.items():
        reach = max(abs(low), abs(high))
        if _spacing(reach) > _OF_EXTENT * (high - low):
            _warn(f'The extra coordinate "{name}"', reach, high - low, remedy)
    if not mesh.n_cells:
        return
    points = mesh.points[used_points(mesh.cells, len(mesh.points))]
    reaches, extents = np.abs(points).max(0), np.ptp(points, axis=0)
    if mesh.dim < len(extents):  # a curve or surface may have no extent along an axis
        extents[:] = extents.max()
    for reach, extent in zip(reaches, extents, strict=True):
        if not 0 < _FAR * extent < reach:
            continue
        width = np.median(mesh.cell_measures) ** (1 / mesh.dim) if mesh.dim else extent
        if _spacing(reach) > min(_OF_EXTENT * extent, _OF_CELL * width):
            _warn(mesh.name, reach, extent, remedy)
            return


def _spacing(reach: float) -> float:
    """Give the gap between float32 numbers of this size."""
    return float(np.spacing(reach)) * float(np.finfo(np.float32).eps) / float(np.finfo(np.float64).eps)


def _warn(what: str, reach: float, extent: float, remedy: str) -> None:
    warn(
        f"{what} spans {extent:.3g} at {reach:.3g} from the origin, where float32 rounds the nodes to multiples of "
        f"{_spacing(reach):.2g}. {remedy}, or shift it to the origin."
    )


class Pool(NamedTuple):
    """Patches from which a draw makes `picks` picks by measure: independent ones, or those of a Sobol net."""

    strata: Strata  # whose order the net follows
    picks: int
    on_net: bool = False


Layout = Patches | Strata | Clusters | Pool
"""What one sampler draws on. It is decided once, and holds wherever the mesh's points move."""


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
        For each set, its patches' relative shares of the nodes, if those cannot reach them all. By default by measure.
    extra : dict, optional
        By name, the interval of each further coordinate.
    apart : ndarray, optional
        Marks cells that share no stratum or cluster with the others, just as the mesh's regions do not.

    Attributes
    ----------
    layouts : list
        What each sampler draws on.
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
        apart: np.ndarray | bool = False,
    ) -> None:
        self.mesh, self.rule, self.stream = mesh, rule, stream
        self.extra = extra or {}
        self._slices = [1] * len(self.extra)
        if points is not None:
            check_memory(f"points={points}", points * node_bytes(mesh, stream.dtype))
        self.layouts = self._arrange(sets, points, importance, apart) if sets else []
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
        if self.rule == MONTE_CARLO or named_degree(self.rule) is not None:
            return True
        rules = [self._rule_on(patches.shape) for layout in self.layouts for patches in patches_of(layout)]
        if self.extra:
            rules.append(rule_along_interval(self.rule))
        return all(rule.unbiased for rule in rules)

    @property
    def degree(self) -> int:
        degrees = [rule_along_interval(self.rule).degree] if self.extra else []
        for layout in self.layouts:
            if not isinstance(layout, Patches):
                return layout.plan.degree if isinstance(layout, Clusters) else 0
            if layout.shape.dim:
                degrees.append(self._rule_on(layout.shape).degree)
        return min(degrees, default=named_degree(self.rule) or 0)

    @property
    def on_every_patch(self) -> bool:
        return all(isinstance(layout, Patches) for layout in self.layouts)

    @property
    def independent_runs(self) -> np.ndarray:
        """Where each run of nodes starts that is independent of the others: a cluster, or the rule on one patch."""
        sizes = np.concatenate([sampler.sizes for sampler, _ in self.samplers()])
        return np.cumsum(sizes) - sizes

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each node is in the same place in every draw, as an array (N,). Only without extra coordinates."""
        return np.concatenate(
            [
                sampler.fixed if isinstance(sampler, EveryPatch) else np.zeros(sampler.n_points, bool)
                for sampler, _ in self.samplers()
            ]
        )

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
        geometry = self.mesh._geometry
        with ordinary_tensors():
            found = [self._sampler(layout, geometry) for layout in self.layouts]
        if not self.mesh._learnable:
            self._cached_samplers = found
        return found

    def sample(self, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Make `count` draws of nodes and weights alone, along a first axis."""
        with full_precision(self.device), ordinary_tensors():
            nodes, weights = self._fields(count, stream, located=False, normals=False)
        return nodes, weights

    def draw(self, count: int | None, stream: Stream, normals: bool = False) -> Draw:
        """Make one draw whose nodes know their cells, or `count` of them along a first axis."""
        with full_precision(self.device), ordinary_tensors():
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

    def _arrange(
        self, sets: list[Patches], points: int | None, importance: list[np.ndarray] | None, apart: np.ndarray | bool
    ) -> list[Layout]:
        """Subdivide the patches or gather them into strata, so that a draw has about `points` nodes."""
        full = self.nodes_on(sets)
        if self.rule == MONTE_CARLO:
            return [Pool(Strata(sets, np.zeros(sum(map(len, sets)), int)), points or full)]
        if points is None:
            return self._every_patch(sets)
        degree = named_degree(self.rule)
        repeats = rule_along_interval(self.rule).n_points ** len(self.extra) if self.extra else 1
        can_thin = self.mesh.dim > 0 or (repeats > 1 and degree is not None)  # a sum over vertices keeps its terms
        if full * repeats > SLACK * points and can_thin:
            weights = measures_of(sets, self.mesh)
            if importance is not None:
                weights = np.concatenate(importance) * (weights > 0)
            if weights.any():
                sets, kept = without_weightless(sets, weights)
                if degree is None:
                    return self._some_patches(sets, weights[kept], self._divide_between_axes(sets, points, repeats))
                return [self._on_strata(sets, weights[kept], points, degree, apart)]
        return self._every_patch(subdivided(sets, self._divide_between_axes(sets, points, repeats), self._cost))

    def _every_patch(self, sets: list[Patches]) -> list[Layout]:
        found: list[Layout] = []
        for patches in sets:
            size = NODES_AT_ONCE // self._cost(patches.shape)
            if patches.affine:
                size = max(2 * size, _CELLS_AT_ONCE)
            found += [patches.take(part) for part in chunks(len(patches), size)]
        return found

    def _some_patches(self, sets: list[Patches], weights: np.ndarray, points: int) -> list[Layout]:
        """Put a control or a user's rule on one patch from each stratum. Such a rule has no form for clusters."""
        found: list[Layout] = []
        for patches, own in zip(sets, by_set(weights, sets), strict=True):
            count = max(round(points * own.sum() / weights.sum() / self._cost(patches.shape)), 1)
            strata = stratify([patches], own, np.zeros(len(own), int), np.array([count]), patches_each=1)
            # A pyramid's halves are tetrahedra, whose rule has other nodes.
            for part, labels in zip(strata.sets, by_set(strata.labels, strata.sets), strict=True):
                found.append(Strata([part], np.unique(labels, return_inverse=True)[1]))
        return found

    def _on_strata(
        self, sets: list[Patches], weights: np.ndarray, points: int, degree: int, apart: np.ndarray | bool
    ) -> Layout:
        """Give each node a stratum, and gather the strata into clusters of the highest degree that the nodes allow."""
        mesh, extra = self.mesh, len(self.extra)
        labellings = [(2 * labels + apart)[cells_of(sets)] for labels in region_labels(mesh)]
        # The fit needs the strata's moments, which would change as learnable points move. P1 keeps positive weights.
        can_fit = mesh.dim > 0 and extra <= _MOST_FITTED_EXTRA and not mesh._learnable
        if can_fit and degree > 1:
            plan = plan_for(weights, labellings, points, degree, mesh, extra)
            if plan.degree:
                return clustered(mesh, sets, weights, plan, self.dtype)
        points = net_size(points) if extra else points
        plan = plan_for(weights, labellings, points, 0, mesh, 0)
        curved = not all(patches.affine for patches in sets)
        if can_fit and curved and not extra and plan.counts.min() >= OPTIONS.least_nodes_for_positive_weights:
            return clustered(mesh, sets, weights, plan, self.dtype)
        strata = stratify(sets, weights, plan.regions, plan.counts, OPTIONS.patches_per_stratum)
        return Pool(strata, points, on_net=True) if extra else strata

    def _divide_between_axes(self, sets: list[Patches], points: int, repeats: int) -> int:
        """Cut the extra intervals into slices as fine as the patches, and give the nodes left for space."""
        if not self.extra:
            return points
        axes, dim = len(self.extra), self.mesh.dim
        full = self.nodes_on(sets)
        covers = points / (full * repeats)  # how often the nodes could cover the whole mesh
        products = covers * sum(map(len, sets))  # of a patch and a slice of each interval
        even = products ** (axes / (dim + axes)) if dim else covers
        # Slices must not take the rule off some cells of a mesh that could have exact draws.
        exact = SLACK * covers >= 1 or not dim
        self._slices = slice_counts(axes, even, most=covers * math.sqrt(SLACK) if exact else math.inf)
        return max(round(points / (repeats * math.prod(self._slices))), full if exact else 1)

    def _count_nodes(self) -> int:
        return sum(sampler.n_points for sampler, _ in self.samplers())

    def _sampler(self, layout: Layout, geometry: Geometry) -> tuple[Sampler, float]:
        """Map the rule onto a layout, with the mesh's points where `geometry` has them, and give this rank's share."""
        stream, intervals = self.stream, list(self.extra.values())
        sets = [replace(patches, geometry=geometry) for patches in patches_of(layout)]
        sampler: EveryPatch | SomePatches | OnClusters
        if isinstance(layout, Patches):
            sampler = EveryPatch(sets[0], self._rule_on(layout.shape), stream)
        else:
            strata = layout if isinstance(layout, Strata) else layout.strata
            rule = self.rule if named_degree(self.rule) is None else "P0"
            parts = [(patches, rule_for(rule, patches.shape)) for patches in sets]
            odds = measures_of(sets, self.mesh) * strata.density
            sampler = SomePatches(parts, strata.labels, odds, stream, layout.picks if isinstance(layout, Pool) else 0)
            if isinstance(layout, Pool) and layout.on_net:
                return OnNet(sampler, intervals, stream), 1 / self._n_ranks
            if isinstance(layout, Clusters):
                sampler = OnClusters(layout, sampler, intervals, stream)
        share = sampler if self._n_ranks == 1 else sampler.share(self._rank, self._n_ranks, stream)
        # If it is too small to be divided, every rank draws it with a part of the weight.
        sampler, factor = (sampler, 1 / self._n_ranks) if share is None else (share, 1.0)
        if intervals and not isinstance(sampler, OnClusters):
            return WithExtra(sampler, rule_along_interval(self.rule), intervals, self._slices, stream), factor
        return sampler, factor

    def _fields(self, count: int, stream: Stream, located: bool, normals: bool) -> list[Tensor]:
        """Make `count` draws of those fields of a `Draw` that are wanted: cells and reference points if `located`."""
        fields = self._empty_fields(count, located, normals)
        nodes, weights = fields[:2]
        outward = self.mesh._outward if normals and self.mesh.n_cells else None
        samplers = self.samplers()
        places = [slice(*ends) for ends in pairwise(accumulate((each.n_points for each, _ in samplers), initial=0))]

        def fills() -> Iterator[Callable[[], None]]:
            """Draw all the random numbers in order. Yield the mapping of the large chunks, for threads to do."""
            for (sampler, _), own in zip(samplers, places, strict=True):
                for draws in chunks(count, NODES_AT_ONCE // sampler.n_points):
                    batch = draws.stop - draws.start
                    if batch == 1 and not located and isinstance(sampler, EveryPatch) and sampler.mapped.can_fill:
                        random = sampler.mapped.rule.draw(len(sampler.mapped.patches), stream)
                        yield partial(sampler.mapped.fill, random, nodes[draws.start, own], weights[draws.start, own])
                        continue
                    piece = sampler.sample(batch, stream, located, outward)
                    for field, values in zip(fields, [part for part in piece if part is not None], strict=True):
                        field[draws, own] = values

        with one_blas_thread() if count * self.n_points > NODES_AT_ONCE else nullcontext():
            in_threads(lambda fill: fill(), fills())
        for (_, factor), own in zip(samplers, places, strict=True):
            if factor != 1:
                weights[:, own] *= factor
        return fields

    def _empty_fields(self, count: int, located: bool, normals: bool) -> list[Tensor]:
        draws = f"count={count} draws" if count > 1 else "A draw"
        check_memory(f"{draws} of {self.n_points:,} points", count * self.n_points * node_bytes(self.mesh, self.dtype))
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


def node_bytes(mesh: Mesh, dtype: torch.dtype) -> int:
    """Give the bytes of a node and its weight."""
    return (mesh.points.shape[1] + 1) * dtype.itemsize


def patches_of(layout: Layout) -> list[Patches]:
    if isinstance(layout, Patches):
        return [layout]
    return layout.sets if isinstance(layout, Strata) else layout.strata.sets


def _empty(shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    """Allocate a tensor. NumPy asks the system for huge pages, which spares a large draw most of its page faults."""
    if device.type != "cpu":
        return torch.empty(shape, dtype=dtype, device=device)
    return torch.from_numpy(np.empty(shape, np.float64 if dtype == torch.float64 else np.float32))
