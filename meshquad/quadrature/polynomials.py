"""Polynomials that are orthonormal on each cluster of patches, and their integrals over its strata.

A cluster has coordinates y = (x - centre) A along its principal axes, in which it just fits [-1, 1]^D. Any further
coordinates are already in [-1, 1]. Its basis is φ = monomials(y) T, where T comes from a singular value decomposition
on one point of each patch. Polynomials that vanish on the cluster to within rounding, as on a flat face, are dropped.
"""

import itertools
import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..cells import gauss_rule
from ..mesh.blocks import chunks
from ..mesh.maps import stretch
from ..rules import Stream, uniform_points
from .patches import Patches, by_set
from .strata import principal_axes, shares_within

_ENTRIES_AT_ONCE = 1 << 20  # values of monomials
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
        batch, waiting = np.split(waiting, [max(_ENTRIES_AT_ONCE // (len(places) * len(powers)), 1)])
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
        for part in chunks(len(patches), _ENTRIES_AT_ONCE // total.shape[1]):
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
    for part in chunks(len(patches), _ENTRIES_AT_ONCE // (max(size, 16) * len(shares))):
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
