"""The patch tree: the patches so far, what pilots have shown of each, and the ways to improve them.

Only the finest patches are kept, each with a short record of its ancestors. A patch improves by being bisected, or by
taking a scheme of higher degree. A `ladder` lists a shape's schemes by rising degree, and a `step` is an index into it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ...cells import Shape
from ...rules import Stream
from ..patches import Patches, half_shape, joined
from .integrand import Integrand
from .schemes import Pilot, Probing, Scheme, schemes_for


@dataclass(frozen=True)
class RefinementOptions:
    """How a patch is refined, and which patches are refined whatever their variance."""

    max_rounding: float = 1 / 256
    """Do not bisect a patch whose nodes are rounded by more than this share of its width."""
    max_bisections: int = 3
    """The most bisections of a smooth patch in one round, since they rest on a guess at what each gains."""
    max_bisections_if_rough: int = 2
    """The same for a rough patch."""
    spare_bits: float = 3
    """A higher degree should take so many more bits off the deviation than are needed."""
    jump_signs: int = 2
    """After so many signs of a jump or kink among its ancestors, a rough patch takes the lowest degree."""
    sharp_decay: float = 0.3
    """It is one such sign if a sibling's decay is below this share of the patch's own."""
    min_noisy_patches: int = 200
    """With more rough patches than this, the integrand is taken for noise."""
    noisy_excess: float = 16
    """Those that miss their target by a smaller factor than this then take the lowest degree too."""
    growth: float = 8
    """Bisect again a part whose deviation is this many times its share of its parent's, as on the flank of a peak."""
    min_growing_share: float = 1e-7
    """Follow such growth down to patches with this share of the mesh's measure."""
    min_spike_share: float = 1 / 4096
    """Follow a probe's outlying value down to patches with this share."""
    touching: float = 1.1
    """A point within so many radii of a patch's centre touches it."""
    max_ratio: float = 6
    """Bisect a patch whose radius is this many times that of one which it touches."""
    max_ratio_in_3d: float = 3
    """The same in three dimensions."""
    min_ratio: float = 2
    """Beside a few rough patches, that limit falls as low as this."""


OPTIONS = RefinementOptions()


class Ancestry(NamedTuple):
    """What a patch has from its ancestors. Each is (C,)."""

    jump_signs: np.ndarray  # of a jump or kink, rather than a fast oscillation, such as a smooth sibling
    has_parent: np.ndarray  # whether pilots called for a patch this small
    must_split: np.ndarray  # whether to bisect it whatever the tolerance, as it may hold a far larger feature


class Moves(NamedTuple):
    """What to do next with each patch of a set. Each is (C,)."""

    bisections: np.ndarray  # how many times over
    steps: np.ndarray  # of the ladder, for the patch or its parts


@dataclass(frozen=True)
class PilotedPatches:
    """Patches that use the same step of their ladder, with what is known of the integrand on each."""

    patches: Patches
    ladder: tuple[Scheme, ...]
    step: int
    pilot: Pilot
    ancestry: Ancestry

    def __len__(self) -> int:
        return len(self.patches)

    @property
    def scheme(self) -> Scheme:
        return self.ladder[self.step]

    @property
    def too_small(self) -> np.ndarray:
        """Whether floating point has no room to split each patch."""
        return self.pilot.rounding > OPTIONS.max_rounding

    @property
    def ever_rough(self) -> np.ndarray:
        """Whether each patch or an ancestor was rough. One pilot across a singularity can look smooth by chance."""
        return self.pilot.rough | (self.ancestry.jump_signs > 0)

    def moves(self, excess: np.ndarray, forced: np.ndarray) -> Moves:
        """Choose how to improve the patches: a smooth one takes a higher degree if it can, and the rest are bisected.

        Parameters
        ----------
        excess : ndarray (C,)
            How many times too large each patch's deviation is.
        forced : ndarray (C,)
            Whether to bisect it in any case.
        """
        rough, too_large = self.pilot.rough, excess > 1
        bits = np.log2(np.maximum(excess, 1e-30))
        fitting = self._step_that_gains(bits)
        rising = too_large & ~rough & ~forced & (self.step < len(self.ladder) - 1)

        bisections = np.where(too_large & ~rising, self._bisections_that_gain(bits), 0)
        least = np.where(self.ancestry.must_split, 2, 1)
        bisections = np.maximum(bisections, np.where(forced, least, 0))

        steps = np.where(forced & ~rough, np.minimum(fitting, self.step), self.step)
        steps = np.where(rising, fitting, steps)
        # Where all is rough, as in noise, the lowest degree takes over once a few more draws would be enough.
        noisy = (excess < OPTIONS.noisy_excess) & (np.count_nonzero(rough) > OPTIONS.min_noisy_patches)
        lowest = rough & (noisy | (self.ancestry.jump_signs >= OPTIONS.jump_signs))
        return Moves(bisections, np.where((bisections > 0) & lowest, 0, steps))

    def mark_missed(self, index: np.ndarray, deviations: np.ndarray) -> None:
        """Record that other draws met a feature on these patches, which their pilots had missed."""
        self.pilot.rough[index] = True
        self.ancestry.must_split[index] = True
        self.pilot.sigma[:, index] = np.maximum(self.pilot.sigma[:, index], deviations)

    def take(self, index: np.ndarray) -> "PilotedPatches":
        if index.dtype == bool:
            index = np.flatnonzero(index)
        pilot = Pilot._make(field.take(index, -1) for field in self.pilot)
        ancestry = Ancestry._make(field.take(index, -1) for field in self.ancestry)
        return PilotedPatches(self.patches.take(index), self.ladder, self.step, pilot, ancestry)

    def _bisections_that_gain(self, bits: np.ndarray) -> np.ndarray:
        """Count the bisections that would take so many bits off each patch's deviation."""
        rough = self.pilot.rough
        gain_each = np.where(rough, 1, smooth_order(self.scheme, self.patches.shape))
        most = np.where(rough, OPTIONS.max_bisections_if_rough, OPTIONS.max_bisections)
        return np.clip(np.ceil(bits / gain_each), 1, most).astype(int)

    def _step_that_gains(self, bits: np.ndarray) -> np.ndarray:
        """Find the step at which the decay seen so far would take so many bits off each patch's deviation."""
        gain_a_degree = -np.log2(np.clip(self.pilot.decay, 1e-9, 0.9))
        wanted = self.scheme.degree + (bits + OPTIONS.spare_bits) / gain_a_degree
        degrees = [scheme.degree for scheme in self.ladder]
        return np.minimum(np.searchsorted(degrees, wanted), len(self.ladder) - 1)


class PilotSampler:
    """Grows the patch tree, by making pilot draws on new patches.

    Parameters
    ----------
    integrand : Integrand
    rule : str or None
        The one rule to use, or None for each shape's whole ladder.
    stream : Stream
    inset : float
        How far inside a patch its probes lie, as a share of the way to the centroid.
    """

    def __init__(self, integrand: Integrand, rule: str | None, stream: Stream, inset: float) -> None:
        self.integrand, self.rule, self._stream = integrand, rule, stream
        self.probing = Probing(inset, edges=False)

    def roots(self, patches: Patches, step: int) -> PilotedPatches:
        """Pilot patches that have no parents. With no finer neighbours to show a jump, their edges are probed too."""
        ancestry = Ancestry(*(np.zeros(len(patches), kind) for kind in (np.int8, bool, bool)))
        found = self._piloted(patches, step, ancestry, edges=True)
        found.ancestry.must_split[:] = found.pilot.rough
        return found

    def raised(self, old: PilotedPatches, step: int) -> PilotedPatches:
        """Pilot the same patches again, at a higher step."""
        return self._piloted(old.patches, step, old.ancestry)

    def children(self, parents: PilotedPatches, bisections: int, step: int, total_measure: float) -> PilotedPatches:
        """Bisect each parent so many times over, and pilot the parts. Those of one parent stay next to each other."""
        patches, siblings = parents.patches, 2**bisections
        for _ in range(bisections):
            patches = patches.halves()
        if step == len(parents.ladder) - 1:
            step = len(schemes_for(self.rule, patches.shape)) - 1  # a pyramid's halves have a longer ladder
        ancestry = Ancestry._make(field.repeat(siblings) for field in parents.ancestry)
        found = self._piloted(patches, step, ancestry)
        ancestry.has_parent[:] = True

        _count_jump_signs(found, siblings)
        inherited = parents.pilot.sigma.repeat(siblings, 1) / siblings
        ancestry.must_split[:] = self._must_split(found, inherited, step >= parents.step, total_measure)
        return found

    def costs(self, shape: Shape, fitted: bool, edges: bool = False) -> np.ndarray:
        """Give, for each step, the most that a patch or one of its parts costs: a pilot and a pair of draws."""
        edges = edges or self.probing.edges

        def by_step(shape: Shape) -> list[int]:
            return [scheme.pilot_cost(edges) + scheme.pair_cost(fitted) for scheme in schemes_for(self.rule, shape)]

        own, halves = by_step(shape), by_step(half_shape(shape))
        return np.maximum(own, [*halves[: len(own) - 1], halves[-1]])

    def _must_split(
        self, children: PilotedPatches, inherited: np.ndarray, degree_kept: bool, total_measure: float
    ) -> np.ndarray:
        """Say which new children to split whatever the tolerance. Their ancestry is still their parents'."""
        pilot, parent_had_to = children.pilot, children.ancestry.must_split
        grown = (pilot.sigma > np.maximum(OPTIONS.growth * inherited, pilot.noise)).any(0)
        grown &= pilot.measure > OPTIONS.min_growing_share * total_measure
        # The flank of a peak is smooth, so there growth alone counts, unless a lower degree explains it.
        growing = grown & (pilot.rough | (parent_had_to & degree_kept))
        spiked = pilot.rough & pilot.spike & (pilot.measure > OPTIONS.min_spike_share * total_measure)
        return growing | spiked

    def _piloted(self, patches: Patches, step: int, ancestry: Ancestry, edges: bool = False) -> PilotedPatches:
        ladder = schemes_for(self.rule, patches.shape)
        probing = self.probing._replace(edges=edges or self.probing.edges)
        cost = ladder[step].pilot_cost(probing.edges)
        pilots, start = [], 0
        while start < len(patches):  # the chunks grow once the integrand's width is known
            part = patches.take(slice(start, start + self.integrand.patches_at_once(cost)))
            self.integrand.spend(cost * len(part))
            pilots.append(ladder[step].pilot(self.integrand, part, self._stream, probing))
            start += len(part)
        return PilotedPatches(patches, ladder, step, _stacked(pilots), ancestry)


def merged(sets: Iterable[PilotedPatches]) -> list[PilotedPatches]:
    """Put the same patches in as few sets as can hold them."""
    alike: dict[Any, list[PilotedPatches]] = {}
    for each in filter(len, sets):
        alike.setdefault((each.patches.block, each.patches.affine, each.patches.shape, each.step), []).append(each)
    return [_concatenated(parts) for parts in alike.values()]


def too_coarse(sets: list[PilotedPatches], sources: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Say, for each set, which patches touch a far smaller one among those that `sources` marks.

    A curved jump or the flank of a peak can reach into a patch between its probes. The small patches next door show
    where it runs. With a source's size as one more coordinate, only those both near and small come within reach.
    """
    dim = sets[0].patches.shape.dim
    smooth_ratio = OPTIONS.max_ratio if dim < 3 else OPTIONS.max_ratio_in_3d
    # What one patch may hide must stay small beside the error of all the rough ones, which grows as their root.
    n_rough = sum(np.count_nonzero(mark & each.pilot.rough) for each, mark in zip(sets, sources, strict=True))
    rough_ratio = np.clip(0.75 * n_rough ** (0.5 / dim), OPTIONS.min_ratio, OPTIONS.max_ratio)
    with_sizes = []
    for each in sets:
        heights = np.where(each.pilot.rough, rough_ratio, smooth_ratio) * each.pilot.radius
        with_sizes.append(np.vstack([each.pilot.centre, heights]))
    points = np.hstack([own[:, mark] for own, mark in zip(with_sizes, sources, strict=True)]).T
    lowest = points[:, -1].min(initial=np.inf)

    tree = None
    for each, own in zip(sets, with_sizes, strict=True):
        found = np.zeros(len(each), bool)
        reach = OPTIONS.touching * each.pilot.radius
        large = np.flatnonzero(reach > lowest)
        if len(large):
            tree = tree or cKDTree(points, balanced_tree=False, compact_nodes=False)
            own[-1] = 0
            distances, _ = tree.query(own[:, large].T, eps=0.05, distance_upper_bound=reach.max())
            found[large] = distances < reach[large]
        yield found


def _count_jump_signs(children: PilotedPatches, siblings: int) -> None:
    """Count the signs of a jump or kink in new children: roughness beside a smooth sibling, or after earlier signs."""
    pilot, jump_signs = children.pilot, children.ancestry.jump_signs
    has_smooth_sibling = ~pilot.rough.reshape(-1, siblings).all(1).repeat(siblings)
    sharp = pilot.decay.reshape(-1, siblings).min(1).repeat(siblings) < OPTIONS.sharp_decay * pilot.decay
    signs = np.count_nonzero([has_smooth_sibling | (jump_signs > 0), sharp], axis=0)
    jump_signs[:] = np.minimum(jump_signs + np.where(pilot.rough, signs, 0), OPTIONS.jump_signs)


def smooth_order(scheme: Scheme, shape: Shape) -> float:
    """Give the power of a patch's measure to which its deviation is proportional, on a smooth integrand."""
    return 1 + (scheme.degree + 1) / shape.dim


def _concatenated(parts: list[PilotedPatches]) -> PilotedPatches:
    first = parts[0]
    if len(parts) == 1:
        return first
    (patches,) = joined(part.patches for part in parts)
    pilot = _stacked([part.pilot for part in parts])
    ancestry = _stacked([part.ancestry for part in parts])
    return PilotedPatches(patches, first.ladder, first.step, pilot, ancestry)


def _stacked(parts: list[Any]) -> Any:
    """Join some pilots, or some ancestries, along their patches."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])._make(np.concatenate(fields, -1) for fields in zip(*parts, strict=True))
