"""The patch tree: the patches so far, what pilots have shown of each, and the ways to improve them.

Only the finest patches are kept, each with a short `Ancestry` of its ancestors. A patch improves by being bisected, or
by taking a higher *step* on its *ladder*, the list of schemes of rising degree for its shape.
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

_MOST_BLUR = 1 / 256  # of a patch's width; one whose nodes are rounded by more is not split

# Choosing a patch's next move. Bisections are few at a time, since they rest on a guess at what each gains.
_MOST_BISECTIONS, _MOST_IF_ROUGH = 3, 2
_SPARE_BITS = 3  # that a raised degree should gain, beyond those needed
_DECAYS = (1e-9, 0.9)  # the range in which a pilot's decay is believed
_STRIKES = 2  # rough generations after which the lowest degree is used
_MANY_ROUGH, _SMALL_EXCESS = 200, 16  # among so many rough patches, it is used too where the excess is below this

# Reading a pilot against those of the patch's parent and neighbours.
_SHARP = 0.3  # a patch stands sharply apart if a sibling's decay is below this share of its own
_GROWTH = 8  # a child whose deviation is so many times its share of its parent's has met something new
_LEAST_GROWING, _SPIKE_PARTS = 1e-7, 4096  # growth is followed down to this share of the mesh, and a spike to 1 / this

# Balancing the sizes of neighbours.
_TOUCHING = 1.1  # in radii from a patch's centre
_MOST_RATIO, _MOST_RATIO_IN_3D, _LEAST_RATIO = 6, 3, 2  # of a patch's radius to that of one that it touches


class Ancestry(NamedTuple):
    """What a patch has from its ancestors. Each is (C,)."""

    strikes: np.ndarray  # how many were rough beside a smooth sibling, as at a jump and not in a fast oscillation
    has_parent: np.ndarray  # whether pilots called for a patch this small
    urgent: np.ndarray  # whether to split it whatever the tolerance: it may have glimpsed something far larger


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
    history: Ancestry

    def __len__(self) -> int:
        return len(self.patches)

    @property
    def scheme(self) -> Scheme:
        return self.ladder[self.step]

    @property
    def stuck(self) -> np.ndarray:
        """Whether floating point has no room to split each patch."""
        return self.pilot.blur > _MOST_BLUR

    @property
    def suspect(self) -> np.ndarray:
        """Whether each patch or an ancestor was rough. One pilot across a singularity can look smooth by chance."""
        return self.pilot.rough | (self.history.strikes > 0)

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
        least = np.where(self.history.urgent, 2, 1)
        bisections = np.maximum(bisections, np.where(forced, least, 0))

        steps = np.where(forced & ~rough, np.minimum(fitting, self.step), self.step)
        steps = np.where(rising, fitting, steps)
        # Where all is rough, as in noise, the lowest degree takes over once a few more draws would be enough.
        noisy = (excess < _SMALL_EXCESS) & (np.count_nonzero(rough) > _MANY_ROUGH)
        hopeless = rough & (noisy | (self.history.strikes >= _STRIKES))
        return Moves(bisections, np.where((bisections > 0) & hopeless, 0, steps))

    def alarm(self, index: np.ndarray, deviations: np.ndarray) -> None:
        """Record that other draws met a feature on these patches, which their pilots had missed."""
        self.pilot.rough[index] = True
        self.history.urgent[index] = True
        self.pilot.sigma[:, index] = np.maximum(self.pilot.sigma[:, index], deviations)

    def take(self, index: np.ndarray) -> "PilotedPatches":
        if index.dtype == bool:
            index = np.flatnonzero(index)
        pilot = Pilot._make(field.take(index, -1) for field in self.pilot)
        history = Ancestry._make(field.take(index, -1) for field in self.history)
        return PilotedPatches(self.patches.take(index), self.ladder, self.step, pilot, history)

    def _bisections_that_gain(self, bits: np.ndarray) -> np.ndarray:
        """Count the bisections that would take so many bits off each patch's deviation."""
        rough = self.pilot.rough
        gain_each = np.where(rough, 1, smooth_order(self.scheme, self.patches.shape))
        most = np.where(rough, _MOST_IF_ROUGH, _MOST_BISECTIONS)
        return np.clip(np.ceil(bits / gain_each), 1, most).astype(int)

    def _step_that_gains(self, bits: np.ndarray) -> np.ndarray:
        """Find the step at which the decay seen so far would take so many bits off each patch's deviation."""
        gain_a_degree = -np.log2(np.clip(self.pilot.decay, *_DECAYS))
        wanted = self.scheme.degree + (bits + _SPARE_BITS) / gain_a_degree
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
        history = Ancestry(*(np.zeros(len(patches), kind) for kind in (np.int8, bool, bool)))
        found = self._piloted(patches, step, history, edges=True)
        found.history.urgent[:] = found.pilot.rough
        return found

    def raised(self, old: PilotedPatches, step: int) -> PilotedPatches:
        """Pilot the same patches again, at a higher step."""
        return self._piloted(old.patches, step, old.history)

    def children(self, parents: PilotedPatches, bisections: int, step: int, total_measure: float) -> PilotedPatches:
        """Bisect each parent so many times over, and pilot the parts. Those of one parent stay next to each other."""
        patches, siblings = parents.patches, 2**bisections
        for _ in range(bisections):
            patches = patches.halves()
        if step == len(parents.ladder) - 1:
            step = len(schemes_for(self.rule, patches.shape)) - 1  # a pyramid's halves have a longer ladder
        history = Ancestry._make(field.repeat(siblings) for field in parents.history)
        found = self._piloted(patches, step, history)
        history.has_parent[:] = True

        _add_strikes(found, siblings)
        inherited = parents.pilot.sigma.repeat(siblings, 1) / siblings
        history.urgent[:] = self._urgent(found, inherited, step >= parents.step, total_measure)
        return found

    def costs(self, shape: Shape, fitted: bool, edges: bool = False) -> np.ndarray:
        """Give, for each step, the most that a patch or one of its parts costs: a pilot and a pair of draws."""
        edges = edges or self.probing.edges

        def by_step(shape: Shape) -> list[int]:
            return [scheme.pilot_cost(edges) + scheme.pair_cost(fitted) for scheme in schemes_for(self.rule, shape)]

        own, halves = by_step(shape), by_step(half_shape(shape))
        return np.maximum(own, [*halves[: len(own) - 1], halves[-1]])

    def _urgent(
        self, children: PilotedPatches, inherited: np.ndarray, degree_kept: bool, total_measure: float
    ) -> np.ndarray:
        """Say which new children to split whatever the tolerance. Their history still has their parents' urgency."""
        pilot, was_urgent = children.pilot, children.history.urgent
        grown = (pilot.sigma > np.maximum(_GROWTH * inherited, pilot.noise)).any(0)
        grown &= pilot.measure > _LEAST_GROWING * total_measure
        # The flank of a glimpsed peak is smooth, so there growth alone counts, unless a lower degree explains it.
        climbing = grown & (pilot.rough | (was_urgent & degree_kept))
        spiked = pilot.rough & pilot.spike & (pilot.measure > total_measure / _SPIKE_PARTS)
        return climbing | spiked

    def _piloted(self, patches: Patches, step: int, history: Ancestry, edges: bool = False) -> PilotedPatches:
        ladder = schemes_for(self.rule, patches.shape)
        probing = self.probing._replace(edges=edges or self.probing.edges)
        cost = ladder[step].pilot_cost(probing.edges)
        pilots, start = [], 0
        while start < len(patches):  # the chunks grow once the integrand's width is known
            part = patches.take(slice(start, start + self.integrand.patches_at_once(cost)))
            self.integrand.spend(cost * len(part))
            pilots.append(ladder[step].pilot(self.integrand, part, self._stream, probing))
            start += len(part)
        return PilotedPatches(patches, ladder, step, _stacked(pilots), history)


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
    smooth_ratio = _MOST_RATIO if dim < 3 else _MOST_RATIO_IN_3D
    # What one patch may hide must stay small beside the error of all the rough ones, which grows as their root.
    n_rough = sum(np.count_nonzero(mark & each.pilot.rough) for each, mark in zip(sets, sources, strict=True))
    rough_ratio = np.clip(0.75 * n_rough ** (0.5 / dim), _LEAST_RATIO, _MOST_RATIO)
    lifted = []
    for each in sets:
        heights = np.where(each.pilot.rough, rough_ratio, smooth_ratio) * each.pilot.radius
        lifted.append(np.vstack([each.pilot.centre, heights]))
    points = np.hstack([own[:, mark] for own, mark in zip(lifted, sources, strict=True)]).T
    lowest = points[:, -1].min(initial=np.inf)

    tree = None
    for each, own in zip(sets, lifted, strict=True):
        found = np.zeros(len(each), bool)
        reach = _TOUCHING * each.pilot.radius
        large = np.flatnonzero(reach > lowest)
        if len(large):
            tree = tree or cKDTree(points, balanced_tree=False, compact_nodes=False)
            own[-1] = 0
            distances, _ = tree.query(own[:, large].T, eps=0.05, distance_upper_bound=reach.max())
            found[large] = distances < reach[large]
        yield found


def _add_strikes(children: PilotedPatches, siblings: int) -> None:
    """Count the signs of a jump or kink in new children: roughness beside a smooth sibling, or after earlier signs."""
    pilot, strikes = children.pilot, children.history.strikes
    has_smooth_sibling = ~pilot.rough.reshape(-1, siblings).all(1).repeat(siblings)
    sharp = pilot.decay.reshape(-1, siblings).min(1).repeat(siblings) < _SHARP * pilot.decay
    signs = np.count_nonzero([has_smooth_sibling | (strikes > 0), sharp], axis=0)
    strikes[:] = np.minimum(strikes + np.where(pilot.rough, signs, 0), _STRIKES)


def smooth_order(scheme: Scheme, shape: Shape) -> float:
    """Give the power of a patch's measure to which its deviation is proportional, on a smooth integrand."""
    return 1 + (scheme.degree + 1) / shape.dim


def _concatenated(parts: list[PilotedPatches]) -> PilotedPatches:
    first = parts[0]
    if len(parts) == 1:
        return first
    (patches,) = joined(part.patches for part in parts)
    pilot = _stacked([part.pilot for part in parts])
    history = _stacked([part.history for part in parts])
    return PilotedPatches(patches, first.ladder, first.step, pilot, history)


def _stacked(parts: list[Any]) -> Any:
    """Join some pilots, or some histories, along their patches."""
    if len(parts) == 1:
        return parts[0]
    return type(parts[0])._make(np.concatenate(fields, -1) for fields in zip(*parts, strict=True))
