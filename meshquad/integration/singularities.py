"""Singular integrands: zooming in on the roughest patches, and widening the error bar for what draws miss there.

Draws near a singularity mostly come out low, and agree with each other, so they cannot give their own error bar. Nor
can they tell a finite integral from one that diverges slowly. Both follow from the *tail* γ: the integrand exceeds t on
a measure of about t ** (-1 / γ). For distance ** -α from a set of codimension c, γ = α / c. The variance is infinite
from γ = 1/2, and the integral from γ = 1.
"""

from dataclasses import dataclass, field

import numpy as np
import torch
from scipy.spatial import cKDTree

from ..cells import Shape
from ..quadrature.patches import Patches, by_set
from ..quadrature.pilots.integrand import Integrand, Values
from ..quadrature.pilots.patch_tree import PilotedPatches
from ..quadrature.pilots.schemes import TINY, Pilot
from ..rules import Stream
from .sums import norm


@dataclass(frozen=True)
class ZoomOptions:
    """The choices of the zoom. `python benchmarks/integration.py singular` shows the coverage that they give."""

    divergent_tail: float = 0.955
    """From this tail the integral is taken to diverge. That of 1 / (x log x) is still 0.96 where rounding ends the
    zoom."""
    widening: float = 2.5
    """The factor on a rough patch's deviation beside a singularity, for a pilot that came out low."""
    widening_for_tail: float = 2.0
    """That factor grows by this many times γ / (1 - γ)."""
    probed_discount: float = 12
    """It is divided by this if a probe sits at the singularity, since the probe has widened the deviation already."""
    min_probed_widening: float = 0.7
    """But it stays above this many times γ / (1 - γ)."""
    max_patches: int = 12
    """The most patches to zoom in on at once."""
    grid: tuple[int, ...] = (32, 6, 4)
    """By dimension, the boxes along each axis of a grid. Each box gives one of those patches at most."""
    nodes: tuple[int, ...] = (12, 32, 64)
    """By dimension, the nodes in one round of the zoom."""
    shrink: float = 0.5
    """The factor on the size of the box in each round."""
    shrink_if_moved: float = 0.8
    """The same, if the greatest value was so near its side that the peak may lie beyond."""
    rounds_in_stage: int = 6
    """The zoom ends unless the integrand has grown in so many rounds."""
    min_exponent: float = 0.08
    """Slower growth than this power of the distance does not count."""
    max_stages: int = 16
    """The most such stages in one zoom."""
    last_box: float = 16
    """The size of the last box, in rounding errors."""
    measuring_boxes: tuple[float, float] = (100, 1000)
    """The tail is measured in boxes so many times that size, where the error in the singularity's place does not
    matter."""
    measuring_nodes: int = 1024
    """The nodes in each of those."""
    min_peak_ratio: float = 8
    """Grade the patches towards a bounded peak that is this many times higher than the pilot saw."""


OPTIONS = ZoomOptions()


@dataclass(frozen=True)
class Tails:
    """The heaviest tail of each entry, or 0 if it seems bounded.

    Attributes
    ----------
    anywhere : ndarray (K,)
    on_ridges : ndarray (K,)
        Among the singularities along a curve or surface.
    positions : ndarray (n, D)
        Where singularities were found.
    """

    anywhere: np.ndarray
    on_ridges: np.ndarray
    positions: np.ndarray

    @classmethod
    def none(cls, integrand: Integrand) -> "Tails":
        return cls(np.zeros(integrand.width), np.zeros(integrand.width), np.zeros((0, integrand.mesh.points.shape[1])))

    def __or__(self, other: "Tails") -> "Tails":
        anywhere = np.maximum(self.anywhere, other.anywhere)
        on_ridges = np.maximum(self.on_ridges, other.on_ridges)
        return Tails(anywhere, on_ridges, np.vstack([self.positions, other.positions]))

    def mark(self, piloted: PilotedPatches) -> None:
        """Record that the patches at a known singularity are rough, whatever their pilots happened to draw."""
        piloted.pilot.rough[self._at_singularity(piloted.pilot)] = True

    @property
    def divergent(self) -> np.ndarray:
        return self.anywhere >= OPTIONS.divergent_tail

    @property
    def unseen_ratio(self) -> np.ndarray:
        """For each entry, γ / (1 - γ): the mass of a singularity beyond its largest draw, over that draw's part."""
        tails = np.minimum(self.anywhere, OPTIONS.divergent_tail)
        return tails / (1 - tails)

    def deviations(self, sets: list[PilotedPatches]) -> list[np.ndarray]:
        """Give the deviations (K, C) to reckon with in each set: the pilots', widened on the rough patches."""
        if not self.anywhere.any():
            return [each.pilot.sigma for each in sets]
        rough = np.hstack([each.pilot.sigma[:, each.pilot.rough] for each in sets])
        factors = np.where(
            self.anywhere > 0,
            (OPTIONS.widening + OPTIONS.widening_for_tail * self.unseen_ratio) * self._stable_law_factor(rough),
            1,
        )[:, None]
        unseen_ratio = self.unseen_ratio[:, None]
        if_probed = np.maximum(
            np.maximum(factors / OPTIONS.probed_discount, OPTIONS.min_probed_widening * unseen_ratio), 1
        )
        found = []
        for pilot in (each.pilot for each in sets):
            widened = pilot.sigma * np.where(pilot.rough, np.where(pilot.spike, if_probed, factors), 1)
            # A patch's mass depends far less on luck than its deviation does.
            unseen = unseen_ratio * pilot.mass * (self._at_singularity(pilot) & ~pilot.spike)
            found.append(np.maximum(widened, unseen))
        return found

    def _at_singularity(self, pilot: Pilot) -> np.ndarray:
        if not len(self.positions):
            return np.zeros(len(pilot.radius), bool)
        return cKDTree(self.positions).query(pilot.centre.T)[0] <= pilot.radius

    def _stable_law_factor(self, deviations: np.ndarray) -> np.ndarray:
        """Give the factor (K,) by which the errors of patches along a ridge outgrow the root of their squares.

        With infinite variance they add by a stable law, as the norm of order 1 / γ.
        """
        tails = np.clip(self.on_ridges, 0.5, OPTIONS.divergent_tail)
        shares = deviations / np.maximum(norm(deviations), TINY)[:, None]
        return np.maximum((shares ** (1 / tails[:, None])).sum(1) ** tails, 1)


@dataclass
class Singularities:
    """What the zooms have shown.

    Attributes
    ----------
    tails : Tails
    peaks, radii : list of ndarray
        The positions (n, D) of bounded peaks far higher than the pilots saw, and the radii (n,) that resolve them.
    cut_short : bool
        Whether the budget ran out first.
    """

    tails: Tails
    peaks: list[np.ndarray] = field(default_factory=list)
    radii: list[np.ndarray] = field(default_factory=list)
    cut_short: bool = False


def zoom(sets: list[PilotedPatches], integrand: Integrand, stream: Stream, budget: int) -> Singularities:
    """Zoom in on a few rough patches, far apart, with at most `budget` evaluations."""
    singularities = Singularities(Tails.none(integrand))
    limit = integrand.n_points + budget
    dim = sets[0].patches.shape.dim
    whole_zoom = (
        OPTIONS.rounds_in_stage * OPTIONS.max_stages // 2 * OPTIONS.nodes[dim - 1]
        + len(OPTIONS.measuring_boxes) * OPTIONS.measuring_nodes
    )
    # The zooms cost no more than the run has so far, which matters if the search is off for a costly integrand.
    count = int(np.clip(min(budget // 2, integrand.n_points) // whole_zoom, 1, OPTIONS.max_patches))
    for piloted, entries in _roughest(sets, count):
        _Zoom(piloted, entries, integrand, stream).run(singularities, limit)
    return singularities


def _roughest(sets: list[PilotedPatches], count: int) -> list[tuple[PilotedPatches, np.ndarray]]:
    """Pick the rough patches whose values scatter most, one in each box of a grid, each with the entry that does so."""
    rough = [each.take(each.ever_rough) for each in sets]
    sizes = np.maximum(sum(each.pilot.mass.sum(1, keepdims=True) for each in sets), TINY)
    heights = np.hstack([each.pilot.sigma / sizes / np.maximum(each.pilot.measure, TINY) for each in rough])

    everywhere = np.hstack([each.pilot.centre for each in sets])
    side = np.ptp(everywhere, axis=1).max() / OPTIONS.grid[sets[0].patches.shape.dim - 1]
    centres = np.hstack([each.pilot.centre for each in rough]) - everywhere.min(1, keepdims=True)
    boxes = np.floor(centres / (side or 1)).astype(int)

    order = np.argsort(-heights.max(0), kind="stable")
    keys = np.ravel_multi_index(tuple(boxes[:, order]), boxes.max(1, initial=0) + 1)
    firsts = np.sort(np.unique(keys, return_index=True)[1])
    chosen = np.isin(np.arange(len(order)), order[firsts[:count]])
    parts = zip(rough, by_set(chosen, rough), by_set(heights.argmax(0), rough), strict=True)
    return [(each.take(mark), entries[mark]) for each, mark, entries in parts if mark.any()]


class _Zoom:
    """Boxes that shrink about the most outlying value so far. Each starts on a patch, and may move within its cell."""

    def __init__(self, piloted: PilotedPatches, entries: np.ndarray, integrand: Integrand, stream: Stream) -> None:
        patches, pilot = piloted.patches, piloted.pilot
        self._integrand, self._stream, self._entries = integrand, stream, entries
        self._shape = patches.block.element.shape
        self._cells = Patches(patches.geometry, patches.block, patches.affine, self._shape, patches.rows)
        steps = np.eye(1 + patches.shape.dim, patches.shape.dim, -1)
        arms = torch.from_numpy(patches.shape.centroid + steps)
        frames = patches.in_cell(arms).expand(len(patches), -1, -1).numpy()
        # A box has the proportions of its patch, which bisection has made round in space.
        axes = frames[:, 1:] - frames[:, :1]
        extent = np.abs(axes).max((1, 2)).clip(np.finfo(float).eps)
        self._centres = frames[:, 0].copy()  # (C, d) in the reference cell, as are the boxes' sizes
        self._axes = np.where(extent[:, None, None] > 1e-12, axes / extent[:, None, None], steps[1:])
        self._cell_radii = np.maximum(pilot.radius, TINY) / extent  # the length in space of a box of size 1
        # The size at which rounding ends each zoom. A box starts at least two stages above it.
        self._last = OPTIONS.last_box * integrand.eps * (1 + np.abs(pilot.centre).max(0) / self._cell_radii)
        self._sizes = np.maximum(extent, self._last / OPTIONS.shrink ** (2 * OPTIONS.rounds_in_stage)).clip(max=1)
        # The height that each patch's pilot saw. Like all values here, it is multiplied by the whole cell's measure.
        self._seen = pilot.sigma[entries, np.arange(len(entries))] / patches.scales().numpy() * self._shape.measure
        self._levels = np.zeros((integrand.width, len(patches)))  # of the integrand around the first boxes
        self._centres_in_space = pilot.centre.T.copy()  # (C, D) the boxes' centres in space

    def run(self, singularities: Singularities, limit: int) -> None:
        """Add to the `singularities`, before the count of evaluations passes `limit`."""
        active = np.arange(len(self._cells))
        nodes = OPTIONS.nodes[self._shape.dim - 1]
        heights, sizes = np.zeros(len(active)), self._sizes.copy()  # at the end of the last stage
        for stage in range(OPTIONS.max_stages):
            if self._integrand.n_points + OPTIONS.rounds_in_stage * nodes * len(active) > limit:
                singularities.cut_short = True
                return
            for turn in range(OPTIONS.rounds_in_stage):
                now = self._round(active, nodes, stage * OPTIONS.rounds_in_stage + turn)
            grown = now > heights[active] * (sizes[active] / self._sizes[active]) ** OPTIONS.min_exponent
            peaks = active[~grown & (now > OPTIONS.min_peak_ratio * self._seen[active]) & (stage > 1)]
            if len(peaks):
                singularities.peaks.append(self._centres_in_space[peaks])
                singularities.radii.append(sizes[peaks] * self._cell_radii[peaks])
            heights[active] = now
            sizes[active] = self._sizes[active]
            arrived = (self._sizes[active] <= self._last[active]) & (stage > 0)
            singular = active[grown & arrived]
            if len(singular):
                self._measure(singular, singularities, limit)
            active = active[grown & ~arrived]
            if not len(active):
                return

    def _round(self, active: np.ndarray, nodes: int, number: int) -> np.ndarray:
        """Move and shrink the boxes. Returns the height in each that an eighth of it exceeds."""
        offsets = 2 * self._stream.uniform(len(active), nodes, self._shape.dim).numpy() - 1
        offsets[:, 0] = 0
        points, values = self._evaluate(active, offsets, self._sizes[active])
        terms = values.terms.numpy()
        own = np.arange(len(active))
        if number == 0:
            self._levels = np.median(terms, 1)
        rises = (terms - self._levels[:, None, active])[self._entries[active], :, own]
        heights = np.abs(rises)
        if number == 0:
            self._seen = np.maximum(self._seen, heights.max(1))
        # In the first boxes, the slope of a background can outweigh a faint singularity.
        scores = np.abs(_off_plane(points, rises)) if number < OPTIONS.rounds_in_stage else heights
        best = scores.argmax(1)
        self._centres[active] = points[own, best]
        self._centres_in_space[active] = values.nodes[:, best, own].T
        moved = np.abs(offsets[own, best]).max(1) > OPTIONS.shrink
        sizes = self._sizes[active] * np.where(moved, OPTIONS.shrink_if_moved, OPTIONS.shrink)
        self._sizes[active] = np.maximum(sizes, self._last[active])
        return np.sort(heights, 1)[:, 7 * nodes // 8]

    def _measure(self, singular: np.ndarray, singularities: Singularities, limit: int) -> None:
        """Find the tails at singularities that the boxes have closed in on.

        The same nodes at two scales give the exponent precisely. The largest values give the tail only roughly, but
        well enough to tell the codimension.
        """
        if self._integrand.n_points + len(OPTIONS.measuring_boxes) * OPTIONS.measuring_nodes * len(singular) > limit:
            singularities.cut_short = True
            return
        offsets = np.broadcast_to(
            _even_nodes(self._shape.dim), (len(singular), OPTIONS.measuring_nodes, self._shape.dim)
        )
        near, far = (self._heights(singular, offsets, box) for box in OPTIONS.measuring_boxes)
        with np.errstate(all="ignore"):
            # Differences are free of any background that is left.
            high, low = OPTIONS.measuring_nodes // 64, OPTIONS.measuring_nodes // 8  # the ranks of two values
            ratios = (near[:, high] - near[:, low]) / (far[:, high] - far[:, low])
            exponents = np.log(ratios) / np.log(OPTIONS.measuring_boxes[1] / OPTIONS.measuring_boxes[0])
            rough_tails = np.log(near[:, high] / near[:, low]) / np.log(low / high)
            candidates = range(1, self._shape.dim + 1)
            misfits = [np.abs(np.log(exponents / codimension / rough_tails)) for codimension in candidates]
            codimensions = 1 + np.argmin(np.nan_to_num(misfits, nan=np.inf), 0)
            tails = exponents / codimensions
            # An entry that is bounded here has differences that only rounding makes.
            unbounded = np.isfinite(tails) & (rough_tails > OPTIONS.min_exponent / 8)
        tails = np.where(unbounded, tails, 0).clip(0)
        on_ridges = tails * (codimensions < self._shape.dim)
        singularities.tails |= Tails(tails.max(1), on_ridges.max(1), self._centres_in_space[singular[tails.any(0)]])

    def _heights(self, singular: np.ndarray, offsets: np.ndarray, box: float) -> np.ndarray:
        """Give the integrand's distances (K, J, C) from its level in boxes of this size, the farthest first."""
        terms = self._evaluate(singular, offsets, box * self._last[singular])[1].terms.numpy()
        return -np.sort(-np.abs(terms - self._levels[:, None, singular]), 1)

    def _evaluate(self, boxes: np.ndarray, offsets: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, Values]:
        """Give the points (C, J, d) at these offsets in some of the boxes, and the values there."""
        centres, sizes = self._centres[boxes, None], sizes[:, None, None]
        points = _folded(self._shape, centres + sizes * (offsets @ self._axes[boxes]), centres, sizes)
        self._integrand.spend(offsets[..., 0].size)
        local = torch.from_numpy(np.ascontiguousarray(points.transpose(2, 1, 0)))
        return points, self._integrand(self._cells.take(boxes), local, optional=offsets.shape[1])


def _off_plane(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give what is left of the values (C, J) at points (C, J, d), after each box's best linear fit."""
    arms = points - points.mean(1, keepdims=True)
    values = (values - values.mean(1, keepdims=True))[..., None]
    return (values - arms @ (np.linalg.pinv(arms) @ values))[..., 0]


def _folded(shape: Shape, points: np.ndarray, centres: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Reflect the points (C, J, d) of boxes into the reference cell, which keeps them spread evenly at a wall."""
    normals, offsets = shape.halfspaces
    for _ in range(2 * shape.dim):
        beyond = points @ normals.T - offsets
        if (beyond <= 0).all():
            return points
        points = points - 2 * beyond.max(2, keepdims=True).clip(0) * normals[beyond.argmax(2)]
    outside = (points @ normals.T > offsets).any(2, keepdims=True)
    return np.where(outside, centres + np.minimum(sizes, 1) * (shape.centroid - centres), points)


def _even_nodes(dim: int) -> np.ndarray:
    """Give Kronecker's sequence (J, d) in the box from -1 to 1, with the generalised golden ratio."""
    ratio = (1.6180339887498949, 1.3247179572447460, 1.2207440846057595)[dim - 1]
    return 2 * (np.arange(1, 1 + OPTIONS.measuring_nodes)[:, None] / ratio ** np.arange(1, 1 + dim) % 1) - 1
