"""Strata: compact parts of a mesh, each of which gets one random pick.

The patches are bisected recursively across the principal axis of their centres, as in recursive inertial bisection
(Simon 1991). A draw picks one patch from each stratum and divides its weights by the chance of that pick, so it is
unbiased whatever the strata and the chances are.
"""

from dataclasses import dataclass

import numpy as np

from ..mesh import Mesh, core_of
from ..mesh.groups import membership_labels
from .patches import Patches, by_set, joined

_TILT = 1e-6 * np.sqrt([1, 2, 3, 5])  # of a cut, so that one which meets a row of equal cells takes them in order


@dataclass(frozen=True, eq=False)
class Strata:
    """A partition of some patches. The arrays have an entry for each patch of all the sets in turn."""

    sets: list[Patches]
    labels: np.ndarray  # each patch's stratum, from 0 up
    density: np.ndarray | float = 1.0  # within its stratum, a patch's chance goes with its measure times this

    @property
    def count(self) -> int:
        return int(self.labels.max()) + 1


def stratify(
    sets: list[Patches], weights: np.ndarray, regions: np.ndarray, counts: np.ndarray, patches_each: int
) -> Strata:
    """Cut each region into its count of strata of about equal weight, with at least `patches_each` patches in each."""
    sets, parents, shares = split_heavy(sets, shares_within(regions, weights) * counts[regions] * patches_each)
    counts = np.minimum(counts, np.bincount(regions[parents]))  # vertices cannot be split
    return Strata(sets, bisect(centres_of(sets), weights[parents] * shares, regions[parents], counts, counts)[0])


def shares_within(groups: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights / np.bincount(groups, weights)[groups]


def compact_order(sets: list[Patches], runs: int) -> np.ndarray:
    """Order the patches so that each of so many equal runs is compact in space."""
    size = sum(map(len, sets))
    counts = np.array([min(runs, size)])
    return np.argsort(bisect(centres_of(sets), np.ones(size), np.zeros(size, int), counts, counts)[0], kind="stable")


def centres_of(sets: list[Patches]) -> np.ndarray:
    """Give the images (D, n) of the patches' centroids."""
    return np.concatenate([patches.positions(patches.shape.centroid[None])[:, 0].numpy() for patches in sets]).T


def measures_of(sets: list[Patches], mesh: Mesh) -> np.ndarray:
    """Give the patches' measures (n,), taking each cell's Jacobian as constant."""
    return np.concatenate([patches.portions(mesh.cell_measures) for patches in sets])


def cells_of(sets: list[Patches]) -> np.ndarray:
    return np.concatenate([patches.cells for patches in sets])


def without_weightless(sets: list[Patches], weights: np.ndarray) -> tuple[list[Patches], np.ndarray]:
    """Drop the patches of no weight, and give the numbers of those that are left."""
    kept = [patches.take(own > 0) for patches, own in zip(sets, by_set(weights, sets), strict=True)]
    return [patches for patches in kept if len(patches)], np.flatnonzero(weights > 0)


def region_labels(mesh: Mesh) -> list[np.ndarray]:
    """Label the cells by the groups that hold them: first by all the groups, and then by the named ones alone."""
    core = core_of(mesh)
    groups = [group for group in core.groups if group.dim == mesh.dim]
    named = [group for group in groups if group.name is not None]
    return [membership_labels(core.blocks, each) for each in ([groups, named] if named != groups else [groups])]


def split_heavy(sets: list[Patches], loads: np.ndarray) -> tuple[list[Patches], np.ndarray, np.ndarray]:
    """Halve the patches, and their `loads` with them, until no load is above 1.

    Returns
    -------
    list of Patches
    ndarray
        For each new patch, the number of the old one that holds it.
    ndarray
        Its share of that one.
    """
    halvings = np.ceil(np.log2(np.maximum(loads, 1))).astype(int) * (sets[0].shape.dim > 0)
    alike: dict[object, list[tuple[Patches, np.ndarray]]] = {}
    for patches, numbers in zip(sets, by_set(np.arange(len(loads)), sets), strict=True):
        for level in range(halvings[numbers].max() + 1):
            if level:
                patches, numbers = patches.halves(), numbers.repeat(2)
            done = halvings[numbers] == level
            if done.any():
                key = patches.block, patches.affine, patches.shape
                alike.setdefault(key, []).append((patches.take(done), numbers[done]))
            patches, numbers = patches.take(~done), numbers[~done]
    pieces = [piece for group in alike.values() for piece in group]
    parents = np.concatenate([numbers for _, numbers in pieces])
    return joined(patches for patches, _ in pieces), parents, 0.5 ** halvings[parents]


def bisect(
    centres: np.ndarray, weights: np.ndarray, groups: np.ndarray, quotas: np.ndarray, parts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Cut groups of points into compact parts, all the groups of one level of the recursion at once.

    Parameters
    ----------
    centres : ndarray (D, n)
    weights : ndarray (n,)
        Positive.
    groups : ndarray (n,)
        Each point's group.
    quotas : ndarray (G,)
        A whole number for each group, which is at least its `parts` and at most its number of points. The parts share
        it as evenly as they can, and share the weight in the same proportion.
    parts : ndarray (G,)
        Into how many parts each group is cut.

    Returns
    -------
    ndarray (n,)
        Each point's part. A group's parts have consecutive numbers.
    ndarray
        Each part's quota.
    """
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups, minlength=len(quotas))
    centres, weights = centres.take(order, 1), weights[order]
    while (parts > 1).any():
        starts, numbers = np.cumsum(sizes) - sizes, np.arange(len(sizes))
        shares = weights / np.add.reduceat(weights, starts).repeat(sizes)
        arms, axes = principal_axes(centres, shares, sizes)
        direction = axes[:, :, -1] * np.where(axes[:, :, -1].sum(1) < 0, -1, 1)[:, None] + _TILT[: len(arms)]
        along = np.einsum("dn,dn->n", arms, direction.T.repeat(sizes, 1))
        reach = np.maximum.reduceat(np.abs(along), starts)
        inner = np.argsort(numbers.repeat(sizes) + along / np.where(reach > 0, 3 * reach, 1).repeat(sizes))
        order, centres, weights, shares = order[inner], centres.take(inner, 1), weights[inner], shares[inner]

        left_parts = parts // 2
        left_quotas = quotas * left_parts // parts
        left_sizes = np.searchsorted(np.cumsum(shares) - shares / 2, numbers + left_quotas / quotas) - starts
        left_sizes = np.clip(left_sizes, left_quotas, sizes - quotas + left_quotas) * (left_parts > 0)
        left, whole = np.array([left_sizes, left_quotas, left_parts]), np.array([sizes, quotas, parts])
        both = np.stack([left, whole - left], 2).reshape(3, -1)
        sizes, quotas, parts = both[:, both[2] > 0]
    labels = np.empty(len(order), int)
    labels[order] = np.arange(len(sizes)).repeat(sizes)
    return labels, quotas


def principal_axes(points: np.ndarray, shares: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Take runs of `sizes` points (D, n), whose `shares` add up to 1 in each run.

    Give the points as seen from their run's mean, and each run's axes (G, D, D) as columns, the longest last.
    """
    starts = np.cumsum(sizes) - sizes
    arms = points - np.add.reduceat(points * shares, starts, 1).repeat(sizes, 1)
    covariances = np.zeros((len(sizes), len(arms), len(arms)))
    for row, arm in enumerate(arms):  # eigh reads the lower triangle alone
        covariances[:, row, : row + 1] = np.add.reduceat(arms[: row + 1] * (arm * shares), starts, 1).T
    return arms, np.linalg.eigh(covariances)[1]
