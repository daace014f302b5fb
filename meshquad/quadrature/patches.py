"""Patches, the pieces that a rule is drawn on, and their partition into strata.

A patch is a whole cell, or an affine part of its reference cell. Splitting patches changes no mesh, so every node keeps
its cell and its reference coordinates in that cell.

A stratum is a compact set of patches that gets one random pick. The patches are bisected recursively across the
principal axis of their centres, as in recursive inertial bisection (Simon 1991). A draw picks one patch from each
stratum and divides its weights by the chance of that pick, so it is unbiased whatever the strata and the chances are.
"""

from collections.abc import Callable, Iterable, Sequence, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells import Shape, cuts
from ..mesh import Block, Geometry, Mesh
from ..mesh.blocks import chunks
from ..mesh.groups import membership_labels
from ..mesh.maps import CHUNK, stretch

_EDGE_TILT = 1e-6  # on the lengths of a patch's edges, which settles ties the same way whatever the rounding
_NEAR_LARGEST = 0.8  # a round of subdivision bisects the patches at least this share as wide as the widest

_CUT_TILT = 1e-6 * np.sqrt([1, 2, 3, 5])  # of a cut, so that one which meets a row of equal cells takes them in order


@dataclass(frozen=True, eq=False)
class Patches:
    """Patches of one shape, in cells of one block that are all affine or all not."""

    geometry: Geometry
    block: Block
    affine: bool
    shape: Shape
    rows: np.ndarray  # (C,) the cell in the block that holds each patch
    frames: Tensor | None = None  # (C, 1 + d, d) into that cell's reference cell; None for whole cells

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        # multiprocessing would keep a file open for each tensor.
        return self.__dict__ | {"frames": None if self.frames is None else self.frames.numpy()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        frames = None if state["frames"] is None else torch.from_numpy(np.array(state["frames"]))
        self.__dict__.update(state, rows=np.array(state["rows"]), frames=frames)

    @property
    def cells(self) -> np.ndarray:
        """The number in the mesh of each patch's cell."""
        return self.block.start + self.rows

    def take(self, index: np.ndarray | slice) -> "Patches":
        frames = None if self.frames is None else torch.from_numpy(self.frames.numpy()[index])
        return Patches(self.geometry, self.block, self.affine, self.shape, self.rows[index], frames)

    def in_cell(self, local: Tensor) -> Tensor:
        """Map points (..., C, J, d) or (J, d) from the patches' own reference cell into that of their cells."""
        if self.frames is None:
            return local
        frames = self.frames.to(local)
        return frames[:, :1] + local @ frames[:, 1:]

    def scales(self) -> Tensor:
        """Give each patch's measure (C,) in the reference cell of its cell."""
        if self.frames is None:
            return torch.full((len(self),), self.shape.measure, dtype=torch.float64)
        return self.shape.measure * stretch(self.frames[:, 1:].permute(1, 2, 0))

    def portions(self, amounts: np.ndarray) -> np.ndarray:
        """Give each patch's part (C,) of an amount that each of the mesh's cells has, such as its measure."""
        own = amounts[self.cells]
        if self.frames is None:
            return own
        return own * self.scales().numpy() / self.block.element.shape.measure

    def in_space(self) -> tuple[Tensor, Tensor]:
        """Give affine patches' frames (1 + d, D, C) from their own reference cell into space, and their measures."""
        frames = self.geometry.frames(self.block, self.rows)
        measures = self.scales() * stretch(frames[1:])
        if self.frames is None:
            return frames, measures
        own = self.frames.permute(2, 1, 0).contiguous()[:, :, None]
        parts = own[0] * frames[1]
        for along, axis in zip(own[1:], frames[2:], strict=True):
            parts.addcmul_(along, axis)
        parts[0] += frames[0]
        return parts, measures

    def positions(self, local: np.ndarray) -> Tensor:
        """Map the same reference points (J, d) of each patch into space, giving (C, J, D)."""
        parts = [self.take(part) for part in chunks(len(self), CHUNK // len(local))] or [self]
        with torch.no_grad():
            reference = torch.from_numpy(local)
            return torch.cat([self.geometry.evaluate(p.block, p.rows, p.in_cell(reference))[0] for p in parts])

    def at(self, local: Tensor) -> tuple[Tensor, Tensor]:
        """Give points (C, D) and their cells' tangents (C, d, D), at one reference point (C, d) of each patch."""
        return self.geometry.at(self.cells, self.in_cell(local[:, None])[:, 0])

    def diameters(self) -> np.ndarray:
        """Give the length (C,) of each patch's longest edge, in space."""
        return self._lengths(self.shape.edges).max(1) if self.shape.dim else np.zeros(len(self))

    def bisected(self) -> list["Patches"]:
        """Give `halves` as a list of sets, which is empty if there are no patches."""
        return [self.halves()] if len(self) else []

    def halves(self) -> "Patches":
        """Cut each patch in two across its longest edge. The halves of patch i are 2i and 2i + 1."""
        ways = cuts(self.shape)
        lengths = self._lengths([cut.edge for cut in ways])
        longest = (lengths * (1 - _EDGE_TILT * np.arange(len(ways)))).argmax(1)
        frames = np.array([[child.frame for child in cut.children] for cut in ways])[longest]  # (C, 2, 1 + d, d)
        if self.frames is not None:
            own = self.frames.numpy()
            frames = frames @ own[:, None, 1:]
            frames[:, :, 0] += own[:, :1]
        flat = torch.from_numpy(frames).flatten(0, 1)
        return Patches(self.geometry, self.block, self.affine, half_shape(self.shape), self.rows.repeat(2), flat)

    def _lengths(self, edges: Sequence[tuple[int, ...]]) -> np.ndarray:
        a, b = np.array(edges).T
        if self.affine:
            with torch.no_grad():
                axes = self.in_space()[0][1:].numpy()
            arms = np.tensordot(self.shape.vertices[a] - self.shape.vertices[b], axes, 1)
            return np.sqrt(np.square(arms).sum(1)).T
        corners = self.positions(self.shape.vertices).numpy()
        return np.linalg.norm(corners[:, a] - corners[:, b], axis=2)


def whole_cells(geometry: Geometry) -> list[Patches]:
    """Make one patch of each cell."""
    found = []
    for block in geometry.blocks:
        for affine in (True, False):
            rows = np.flatnonzero(geometry.is_affine(block) == affine)
            if len(rows):
                found.append(Patches(geometry, block, affine, block.element.shape, rows))
    return found


def joined(sets: Iterable[Patches]) -> list[Patches]:
    """Put the same patches in as few sets as can hold them, none empty."""
    alike: dict[tuple[Block, bool, Shape], list[Patches]] = {}
    for patches in sets:
        if len(patches):
            alike.setdefault((patches.block, patches.affine, patches.shape), []).append(patches)
    found = []
    for (block, affine, shape), parts in alike.items():
        frames = None
        if any(part.frames is not None for part in parts):
            whole = torch.from_numpy(shape.frame_onto(shape.vertices))
            frames = torch.cat([whole.expand(len(p), -1, -1) if p.frames is None else p.frames for p in parts])
        found.append(Patches(parts[0].geometry, block, affine, shape, np.concatenate([p.rows for p in parts]), frames))
    return found


def by_set(values: np.ndarray, sets: Sequence[Sized]) -> list[np.ndarray]:
    """Split an array with a value for each patch of all the sets into one array for each set."""
    return np.split(values, np.cumsum([len(each) for each in sets])[:-1])


def half_shape(shape: Shape) -> Shape:
    """Give the shape of a patch's halves: its own, except that a pyramid's are tetrahedra."""
    return cuts(shape)[0].children[0].shape


def extra_cost(shape: Shape, cost: Callable[[Shape], int]) -> int:
    """Count the nodes that one bisection adds."""
    return 2 * cost(half_shape(shape)) - cost(shape)


def subdivided(sets: list[Patches], points: int, cost: Callable[[Shape], int]) -> list[Patches]:
    """Bisect the widest patches until they hold about `points` nodes, at `cost` nodes a patch."""
    while sets and sets[0].shape.dim:
        spare = points - sum(len(patches) * cost(patches.shape) for patches in sets)
        if spare <= 0:
            break
        sizes = np.concatenate([patches.diameters() for patches in sets])
        costs = np.repeat([extra_cost(patches.shape, cost) for patches in sets], [len(patches) for patches in sets])
        order = np.argsort(-sizes, kind="stable")
        order = order[sizes[order] >= _NEAR_LARGEST * sizes[order[0]]]
        order = order[np.cumsum(costs[order]) - costs[order] / 2 <= spare]
        if not len(order):
            break
        chosen = np.zeros(len(sizes), bool)
        chosen[order] = True
        parts = []
        for patches, mark in zip(sets, by_set(chosen, sets), strict=True):
            parts += [patches.take(~mark), *patches.take(mark).bisected()]
        sets = joined(parts)
    return sets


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
    groups = [group for group in mesh._groups if group.dim == mesh.dim]
    named = [group for group in groups if group.name is not None]
    return [membership_labels(mesh._blocks, each) for each in ([groups, named] if named != groups else [groups])]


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
        direction = axes[:, :, -1] * np.where(axes[:, :, -1].sum(1) < 0, -1, 1)[:, None] + _CUT_TILT[: len(arms)]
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
