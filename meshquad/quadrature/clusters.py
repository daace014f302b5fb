"""A rule of degree p on clusters of cells, for a mesh that has more cells than the nodes can pay for.

The mesh is cut into one stratum for each node, and neighbouring strata form a cluster. Stratum i has a random node xᵢ
with an unbiased weight vᵢ. Let f₋ᵢ be the weighted least-squares polynomial through the cluster's other nodes. Then

    Q = Σᵢ [ vᵢ (f - f₋ᵢ)(xᵢ) + ∫ over stratum i of f₋ᵢ ]

is exact for degree p, and it is unbiased for any f because f₋ᵢ is independent of xᵢ. With the basis φᵢ = φ(xᵢ), its
integrals Mᵢ over the strata, and G = Σ vᵢ φᵢ φᵢᵀ, the formula of Sherman and Morrison gives Q = Σ wᵢ f(xᵢ) with

    sᵢ = vᵢ G⁻¹ φᵢ,   dᵢ = Mᵢ - vᵢ φᵢ,   tᵢ = dᵢ·sᵢ / (1 - φᵢ·sᵢ),   wᵢ = vᵢ - tᵢ + sᵢ · Σⱼ (dⱼ + tⱼ φⱼ).

This is stratified sampling with a cross-fitted control variate: see Haber (1969), and Chopin and Gerber (2024). Strata
are smaller where a few nodes would otherwise decide the fit, as in the sampling of Cohen and Migliorati (2017).

The polynomials are orthonormal on each cluster. A cluster has coordinates y = (x - centre) A along its principal axes,
in which it just fits [-1, 1]^D. Any further coordinates are already in [-1, 1]. Its basis is φ = monomials(y) T, where
T comes from a singular value decomposition on one point of each patch. Polynomials that vanish on the cluster to within
rounding, as on a flat face, are dropped.
"""

import copy
import itertools
import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import gauss_rule
from ..mesh import Mesh
from ..mesh.blocks import chunks, find_rows
from ..mesh.maps import stretch
from ..mesh.topology import Outward
from ..rules import Stream, uniform_points
from .patches import (
    Patches,
    Strata,
    bisect,
    by_set,
    centres_of,
    measures_of,
    principal_axes,
    shares_within,
    split_heavy,
)
from .samplers import SampledNodes, SomePatches

_MONOMIALS_AT_ONCE = 1 << 20  # values of monomials
_LEAST_WIDTH = 100  # of a cluster along any axis, in roundings of its coordinates
_CONVERGED = 1e-13  # of a patch's measure: its change from one Gauss rule to the next
_MOST_GAUSS_DEGREE = 63


class Basis(NamedTuple):
    """The polynomials of K clusters. Those that are dropped have a column of zeros in `coefficients`."""

    degree: int
    centres: np.ndarray  # (K, D)
    axes: np.ndarray  # (K, D, D), which is A
    coefficients: np.ndarray  # (K, n, n), which is T

    @property
    def ranks(self) -> np.ndarray:
        return self.coefficients.any(1).sum(1)


def resolution(dtype: torch.dtype) -> float:
    """Give the relative size below which a polynomial counts as zero: a third of the digits must be left of it."""
    return float(torch.finfo(dtype).eps ** (2 / 3))


@cache
def exponents(dim: int, degree: int) -> np.ndarray:
    """List the exponents (n, dim) of the monomials of that degree or less, in the order of `monomials`."""
    factors = (itertools.combinations_with_replacement(range(dim), each) for each in range(degree + 1))
    return np.array([np.bincount(np.array(each, int), minlength=dim) for each in itertools.chain(*factors)])


def monomials(y: Tensor, degree: int) -> Tensor:
    """Evaluate the monomials (n, ...) of that degree or less at points (dim, ...)."""
    dim = len(y)
    values = y.new_empty(math.comb(dim + degree, dim), *y.shape[1:])
    values[0] = 1
    end = 1
    for lower in range(degree):
        last = end  # of the lower degree, whose monomials without the axes before this one come last
        for axis in range(dim):
            size = math.comb(dim - axis - 1 + lower, lower)
            torch.mul(values[last - size : last], y[axis], out=values[end : end + size])
            end += size
    return values


def orthonormal_basis(
    sets: list[Patches], measures: np.ndarray, clusters: np.ndarray, degree: int, extra: int, dtype: torch.dtype
) -> tuple[Basis, np.ndarray]:
    """Make each cluster's basis, in space and `extra` further coordinates, for draws in `dtype`.

    Each patch's leverage is given too. That is its part of Σ ∫ φ², so a cluster's add up to its rank.
    """
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    starts = np.cumsum(sizes) - sizes
    stream = Stream(0)  # centroids would not do, since those of a regular mesh lie on a few planes
    x = torch.cat([each.at(uniform_points(each.shape, len(each), stream).T)[0] for each in sets]).numpy()[order].T
    shares = shares_within(clusters, measures)[order]

    eps = torch.finfo(dtype).eps
    axes = principal_axes(x, shares, sizes)[1]
    centres = torch.from_numpy(np.add.reduceat(x * shares, starts, 1).T).to(dtype).double().numpy()
    arms = x - centres.T.repeat(sizes, 1)
    y = np.array([np.einsum("dn,dn->n", arms, axis.repeat(sizes, 1)) for axis in axes.transpose(2, 1, 0)])
    rounding = eps * np.maximum.reduceat(np.abs(x).max(0), starts)
    widths = np.maximum(np.maximum.reduceat(np.abs(y), starts, 1), _LEAST_WIDTH * rounding)  # (D, K)
    y = np.r_[y / widths.repeat(sizes, 1), 2 * stream.uniform(extra, len(order)).numpy() - 1]
    powers = exponents(len(y), degree)
    noise = torch.from_numpy(eps + powers[:, : len(x)] @ (rounding / widths)).T  # (K, n) in each monomial

    coefficients = np.zeros((len(sizes), len(powers), len(powers)))
    leverages = np.empty(len(order))
    waiting = np.argsort(-sizes)
    while len(waiting):  # clusters of like size are padded to one size, and factored together
        places = np.arange(sizes[waiting[0]])
        batch, waiting = np.split(waiting, [max(_MONOMIALS_AT_ONCE // (len(places) * len(powers)), 1)])
        real = places < sizes[batch, None]
        rows = starts[batch, None] + places * real
        design = monomials(torch.from_numpy(y[:, rows]), degree).mul_(torch.from_numpy(np.sqrt(shares[rows]) * real))
        design = design.permute(1, 2, 0)
        triangle = torch.linalg.qr(design, mode="r")[1] / noise[batch, None]
        _, singular, directions = torch.linalg.svd(triangle, full_matrices=False)
        inverse = torch.where(singular > resolution(dtype) / eps, 1 / singular, 0)
        own = directions.mT * inverse[:, None] / noise[batch, :, None]
        coefficients[batch, :, : own.shape[2]] = own.numpy()
        leverages[order[rows[real]]] = (design @ own).square_().sum(2).numpy()[real]
    return Basis(degree, centres, axes / widths.T[:, None], coefficients), leverages


def monomial_moments(sets: list[Patches], strata: np.ndarray, clusters: np.ndarray, basis: Basis) -> np.ndarray:
    """Integrate the monomials in space over each stratum (S, n), to rounding, since an error here would be a bias."""
    total = torch.zeros(strata.max() + 1, len(exponents(basis.centres.shape[1], basis.degree)), dtype=torch.float64)
    for patches, own_strata, own_clusters in zip(sets, by_set(strata, sets), by_set(clusters, sets), strict=True):
        degree, exact = _gauss_degree(patches, basis.degree)
        for part in chunks(len(patches), _MONOMIALS_AT_ONCE // total.shape[1]):
            some, owners = patches.take(part), own_clusters[part]
            moments = _moments(some, owners, basis, degree)
            unsure = np.arange(0 if exact else len(some))
            for higher in range(degree + 4, _MOST_GAUSS_DEGREE, 4):
                if not len(unsure):
                    break
                better = _moments(some.take(unsure), owners[unsure], basis, higher)
                change = (better - moments[unsure])[:, 0].abs()
                moments[unsure] = better
                unsure = unsure[(change > _CONVERGED * better[:, 0]).numpy()]
            total.index_add_(0, torch.from_numpy(own_strata[part]), moments)
    return total.numpy()


def _gauss_degree(patches: Patches, degree: int) -> tuple[int, bool]:
    """Give the degree of a polynomial times the Jacobian in a patch's coordinates, and whether that is a polynomial."""
    if patches.affine:
        return degree, True
    element = patches.block.element
    shape, order = element.shape, element.order
    jacobian = shape.dim * (order - 1) if shape.is_simplex else shape.dim * order - 1
    return order * degree + jacobian, shape.dim == patches.geometry.points.shape[1] and not shape.cone


def _moments(patches: Patches, clusters: np.ndarray, basis: Basis, degree: int) -> Tensor:
    """Integrate the monomials over each patch (C, n) by Gauss's rule of that degree."""
    nodes, shares = map(torch.from_numpy, gauss_rule(patches.shape, degree))
    size = len(exponents(basis.centres.shape[1], basis.degree))
    found = []
    for part in chunks(len(patches), _MONOMIALS_AT_ONCE // (max(size, 16) * len(shares))):
        some, own = patches.take(part), clusters[part]
        if some.affine:
            frames, measures = some.in_space()
            x, weights = frames[0, :, None] + nodes @ frames[1:].transpose(0, 1), shares[:, None] * measures
        else:
            x, tangents = some.geometry.evaluate(some.block, some.rows, some.in_cell(nodes))
            x, weights = x.permute(2, 1, 0), shares[:, None] * some.scales() * stretch(tangents.permute(2, 3, 1, 0))
        arms = x - torch.from_numpy(basis.centres[own].T)[:, None]  # (D, J, C)
        axes = torch.from_numpy(basis.axes[own]).permute(1, 2, 0).contiguous()[:, :, None]
        y = axes[0] * arms[0]
        for axis, arm in zip(axes[1:], arms[1:], strict=True):
            y.addcmul_(axis, arm)
        found.append(monomials(y, basis.degree).mul_(weights).sum(1))
    return torch.cat(found, 1).T


@dataclass(frozen=True)
class ClusterOptions:
    nodes_per_polynomial: float = 4
    """A cluster has at least this many nodes for each of its polynomials, if its region has that many."""
    least_nodes_per_polynomial: float = 3
    """A degree is given up if a region cannot have this many."""
    least_nodes_for_positive_weights: int = 32
    """The size of a cluster of degree 0, whose fit only evens out the Jacobians of curved cells."""
    patches_per_stratum: int = 3
    """Larger patches are split, so that strata of whole patches can be nearly equal."""
    max_leverage: float = 1 / 3
    """Strata are made so small that one node has about this say, at most, in the fit at its own place."""
    max_rounds: int = 12
    """Of splitting the patches and clusters, and finding their polynomials again."""


OPTIONS = ClusterOptions()
_ENTRIES_AT_ONCE = 1 << 18  # values of polynomials, so that a fit stays in cache


class ClusterPlan(NamedTuple):
    """What a number of nodes can pay for."""

    degree: int
    regions: np.ndarray  # each patch's region, from 0 up
    counts: np.ndarray  # the strata of each region
    extra: int = 0  # the number of further coordinates
    slices: int = 1  # that a cluster spans along each of them
    blocks: int = 1  # of so many slices, along each


@dataclass(frozen=True, eq=False)
class Clusters:
    """Strata whose consecutive runs are clusters, with the polynomials of each."""

    strata: Strata
    sizes: np.ndarray  # (K,) the strata in each cluster
    basis: Basis
    moments: np.ndarray  # (S, n) of the monomials in space
    plan: ClusterPlan


def plan_for(
    weights: np.ndarray, labellings: list[np.ndarray], points: int, degree: int, mesh: Mesh, extra: int
) -> ClusterPlan:
    """Find the highest degree, up to the one asked for, that about `points` nodes can pay for in every region.

    The `labellings` divide the patches into regions, the finest first. The last is given up only if even degree 0 is
    too dear, so that a jump between its regions costs nothing.
    """
    for candidates in (labellings, [np.zeros(len(weights), int)]):
        for own in range(degree, -1, -1):
            size = math.comb(mesh.points.shape[1] + extra + own, own)
            # A cluster is about as long along a further axis as it is in space, and so is the whole domain.
            slices = max(own + 1, round((OPTIONS.nodes_per_polynomial * size) ** (1 / (mesh.dim + extra))))
            blocks = max(int(points ** (1 / (mesh.dim + extra)) / slices + 0.25), 1)
            count = round(points / (slices * blocks) ** extra)
            least = math.ceil(OPTIONS.least_nodes_per_polynomial * size / slices**extra) if own else 1
            for labels in candidates:
                regions = np.unique(labels, return_inverse=True)[1]
                counts = _allotted(np.bincount(regions, weights), count, max(least, 8 * bool(extra)))
                if counts is not None:
                    return ClusterPlan(own, regions, counts, extra, slices, blocks)
    return ClusterPlan(0, np.zeros(len(weights), int), np.array([points]))


def _allotted(weights: np.ndarray, count: int, least: int) -> np.ndarray | None:
    """Share `count` by weight, with at `least` so many for each. Fail if that would halve the others' shares."""
    shares = weights / weights.sum()
    if np.maximum(shares * count / 2, least).sum() > count:
        return None
    wanted = np.maximum(shares * count - least, 0)
    ends = np.cumsum(wanted) / (wanted.sum() or 1) * (count - least * len(weights))
    return least + np.diff(np.round(ends).astype(int), prepend=0)


def clustered(mesh: Mesh, sets: list[Patches], weights: np.ndarray, plan: ClusterPlan, dtype: torch.dtype) -> Clusters:
    """Cut the plan's regions into clusters, and those into strata of about equal `weights`."""
    repeats = plan.slices**plan.extra  # the nodes in each stratum
    groups, counts, claims = plan.regions, plan.counts, weights
    least_size = 0 if plan.degree else OPTIONS.least_nodes_for_positive_weights
    ranks = np.full(len(counts), math.comb(mesh.points.shape[1] + plan.extra + plan.degree, plan.degree))
    unsure = np.zeros(len(counts), bool)
    for turn in range(OPTIONS.max_rounds + 1):
        loads = shares_within(groups, claims) * counts[groups] * repeats * OPTIONS.patches_per_stratum
        sets, parents, shares = split_heavy(sets, loads)
        weights, claims, groups = weights[parents] * shares, claims[parents] * shares, groups[parents]
        centres, measures = centres_of(sets), measures_of(sets, mesh)
        # A flat cluster has fewer polynomials, so it can be smaller.
        parts = counts * repeats // np.maximum(OPTIONS.nodes_per_polynomial * ranks, least_size)
        parts = np.where(unsure, 1, np.clip(parts, 1, counts)).astype(int)
        if turn == OPTIONS.max_rounds or (turn and not unsure.any() and parts.max() == 1):
            break
        groups, counts = bisect(centres, weights, groups, counts, parts)
        basis, leverages = orthonormal_basis(sets, measures, groups, plan.degree, plan.extra, dtype)
        claims = shares_within(groups, weights) * counts[groups] * repeats
        ranks, unsure = basis.ranks, np.zeros(len(counts), bool)
        if plan.degree:
            claims = np.maximum(claims, leverages / OPTIONS.max_leverage)
            # Where one patch has most of the say in a polynomial, its one point may have hidden others.
            unsure = np.bincount(groups, leverages > 1 / 2) > 0
    # A sliver must have strata of its own, or the number of its nodes would be left to chance. So the excess of a
    # patch's claim counts as one more coordinate.
    excess = np.log(shares_within(groups, claims) / shares_within(groups, weights))
    widths = 1 / np.linalg.norm(basis.axes, axis=1).min(1)
    labels = bisect(np.vstack([centres, excess * widths[groups]]), claims, groups, counts, counts)[0]
    strata = Strata(sets, labels, claims / measures if plan.degree else 1.0)
    return Clusters(strata, counts, basis, monomial_moments(sets, labels, groups, basis), plan)


class OnClusters:
    """Draws the rule on clusters. A cluster's nodes are consecutive.

    With further coordinates, the clusters are drawn afresh for each block of slices.
    """

    def __init__(
        self, clusters: Clusters, picker: SomePatches, intervals: list[tuple[float, float]], stream: Stream
    ) -> None:
        self._clusters, self._whole_picker, self._stream = clusters, picker, stream
        plan = clusters.plan
        low, high = np.reshape(intervals, (-1, 2)).T
        widths = (high - low) / plan.blocks
        self._block_measure = float(widths.prod())
        self._low, self._high, self._half_widths = map(self._tensor, (low, high, widths / 2))
        self._middles = self._tensor(low + widths * (_grid(plan.blocks, plan.extra) + 0.5))[:, None]
        self._keep(np.arange(len(clusters.sizes)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        dtype = self._stream.dtype if values.dtype.kind == "f" else None
        return torch.from_numpy(np.ascontiguousarray(values)).to(self._stream.device, dtype)

    def _keep(self, kept: np.ndarray) -> None:
        """Lay these clusters out as the rows of one table, which is padded with nodes of no weight."""
        clusters, basis, plan = self._clusters, self._clusters.basis, self._clusters.plan
        slices = _grid(plan.slices, plan.extra)
        self.sizes = np.tile(clusters.sizes[kept] * len(slices), len(self._middles))
        places = np.arange(self.sizes.max())
        real = places < self.sizes[: len(kept), None]
        strata = ((np.cumsum(clusters.sizes) - clusters.sizes)[kept, None] + places // len(slices)) * real
        lows = slices[places % len(slices)] * (2 / plan.slices) - 1  # (m, k) of each node's slices

        space = basis.centres.shape[1]
        powers = exponents(space + plan.extra, basis.degree)
        in_space = find_rows(powers[:, :space], exponents(space, basis.degree))
        raised, ends = powers[:, space:] + 1, lows[:, None]
        along = (((ends + 2 / plan.slices) ** raised - ends**raised) / (2 * raised)).prod(2)
        moments = (clusters.moments[strata][..., in_space] * along * real[..., None]) @ basis.coefficients[kept]
        totals = (clusters.moments[strata, 0] * real).sum(1, keepdims=True) / len(slices)  # each cluster's measure

        self._picker = self._whole_picker.picking(strata[real])
        self._table = self._tensor((np.cumsum(real).reshape(real.shape) - 1).ravel())
        self._real = self._tensor(np.flatnonzero(real))
        self._scales = self._tensor(real / (totals * len(slices)))
        self._totals = self._tensor(totals * self._block_measure)
        self._moments = self._tensor((moments / totals[..., None]).swapaxes(1, 2))  # (K, n, m)
        self._centres = self._tensor(basis.centres[kept, None])
        self._axes = self._tensor(basis.axes[kept].swapaxes(1, 2))
        self._coefficients = self._tensor(basis.coefficients[kept].swapaxes(1, 2))
        self._lows = self._tensor(lows.T[:, None, None])
        self._kept = kept
        self.n_points = int(self.sizes.sum())

    def share(self, rank: int, size: int, stream: Stream) -> "OnClusters | None":
        """Give one of `size` parts whose draws add up to one of the whole, or None if there are too few clusters."""
        if len(self._kept) < size:
            return None
        part = copy.copy(self)
        part._keep(self._kept[rank::size])
        return part

    def sample(self, count: int, stream: Stream, details: bool, outward: Outward | None) -> SampledNodes:
        plan, blocks = self._clusters.plan, len(self._middles)
        piece = self._picker.sample(count * blocks, stream, details, outward)
        x = piece.nodes.index_select(1, self._table).unflatten(1, self._scales.shape)  # (B, K, m, D)
        v = piece.weights.index_select(1, self._table).unflatten(1, self._scales.shape) * self._scales
        y = (self._axes @ (x - self._centres).mT).movedim(2, 0)
        if plan.extra:
            y = torch.cat([y, self._lows + stream.uniform(plan.extra, *v.shape) * (2 / plan.slices)])
        weights = torch.empty_like(v)
        for some in chunks(len(v), _ENTRIES_AT_ONCE // self._moments.numel()):
            phi = self._coefficients @ monomials(y[:, some], plan.degree).movedim(0, 2)
            weights[some] = _cross_fitted(phi, v[some], self._moments)
        piece = piece._replace(weights=(weights * self._totals).flatten(1).index_select(1, self._real))
        if not plan.extra:
            return piece
        in_block = y[-plan.extra :].flatten(2).index_select(2, self._real).movedim(0, 2).unflatten(0, (count, blocks))
        columns = (self._middles + self._half_widths * in_block).clamp(self._low, self._high)
        piece = piece.with_columns(columns.flatten(0, 1))
        return SampledNodes._make(
            None if each is None else each.unflatten(0, (count, blocks)).flatten(1, 2) for each in piece
        )


def _cross_fitted(phi: Tensor, v: Tensor, moments: Tensor) -> Tensor:
    """Give the weights (B, K, m), from the basis (B, K, n, m), its moments (K, n, m) and the plain weights.

    The ridge stands in for the polynomials that were dropped. It is the same for all draws, so it makes no bias.
    """
    weighted = phi * v[..., None, :]
    gram = weighted @ phi.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(resolution(v.dtype))
    s = torch.linalg.inv_ex(gram)[0] @ weighted
    leverages = torch.mul(phi, s, out=weighted).sum(-2)  # the memory is used again, since fresh pages are slow
    t = (torch.mul(moments, s, out=weighted).sum(-2) - v * leverages) / (1 - leverages)
    total = moments.sum(-1)[:, None] + (t - v)[..., None, :] @ phi.mT
    return v - t + (total @ s)[..., 0, :]


def _grid(size: int, axes: int) -> np.ndarray:
    """List the whole-numbered points (size^axes, axes) of a cube."""
    return np.indices([size] * axes).reshape(axes, size**axes).T
