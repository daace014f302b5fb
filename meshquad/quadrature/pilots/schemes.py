"""Schemes, or how a rule is used on patches: *pilot* draws estimate its variance, and *pairs* of draws give the answer.

Beside its random nodes a pilot has *probes*: fixed nodes near the patch's boundary, which show a jump that only clips
a corner.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ...cells import Shape
from ...rules import CellRule, Stream, rule_for, uniform_points
from ...rules.haber import orbit
from ...rules.names import orbit_rules
from ..patches import Patches
from .integrand import Integrand, Values

TINY = 1e-300  # stands in for a zero that would be divided by


@dataclass(frozen=True)
class PilotOptions:
    """How a pilot judges the integrand on a patch."""

    degrees: tuple[int, ...] = (1, 3, 5, 9)
    """The degrees to choose among, beside the highest that the shape has."""
    rough_share: float = 0.1
    """A patch is rough if the rule of degree 1 leaves more than this share of the values' scatter."""
    rough_decay: float = 0.74
    """Each further degree multiplies that share by this."""
    max_probe_ratio: float = 10
    """A probe's value is clipped to this many times the integrand's size nearby, and then counts as a spike."""
    min_probed_share: float = 0.6
    """At degree 1, a rough patch has at least this share of the deviation that its probes suggest."""
    value_rounding: float = 8
    """The deviation that the rounding of values may cause, in units of their last place."""
    node_rounding: float = 4
    """That which the rounding of nodes may cause, in units of the change in value that it brings."""
    max_node_noise: float = 0.02
    """Rounded nodes explain no deviation above this share of the values' range."""


OPTIONS = PilotOptions()


class Probing(NamedTuple):
    """Where a pilot looks for what its draws may miss: just inside each vertex, and with `edges` each edge's middle."""

    inset: float  # as a share of the way to the centroid
    edges: bool
    typical: np.ndarray | float = 0.0  # (K, 1) the size of the integrand where it matters, if that is known


class Pilot(NamedTuple):
    """What pilot draws show. Patches lie along the last axis, and the integrand's K entries along the first."""

    value: np.ndarray  # (K, C)
    sigma: np.ndarray  # (K, C) the standard deviation of one draw
    noise: np.ndarray  # (K, C) how much of that rounding could explain
    mass: np.ndarray  # (K, C) the integral of the absolute value
    fit: np.ndarray  # (K, M, C) all that later draws need from the fixed nodes
    decay: np.ndarray  # (C,) the factor by which each degree has cut the deviation
    rough: np.ndarray  # (C,) whether that factor is too near 1 for the integrand to be smooth here
    spike: np.ndarray  # (C,) whether a probe found a value far beyond all others
    measure: np.ndarray  # (C,)
    centre: np.ndarray  # (D, C)
    radius: np.ndarray  # (C,)
    rounding: np.ndarray  # (C,) the rounding error in a node's position, as a share of the patch's width


class Scheme(Protocol):
    degree: int

    def pilot_cost(self, edges: bool) -> int:
        """Count the evaluations of a pilot on one patch, with or without probes on its edges."""

    def pair_cost(self, fitted: bool) -> int:
        """Count those of a pair of draws, with or without a pilot's `fit` in place of the fixed nodes."""

    def pilot(self, integrand: Integrand, patches: Patches, stream: Stream, probing: Probing) -> Pilot:
        """Estimate the variance of the integrand on each patch."""

    def pair(
        self, integrand: Integrand, patches: Patches, stream: Stream, fit: np.ndarray | None
    ) -> tuple[Tensor, Values]:
        """Make two draws (K, 2, C) of each patch's integral, and give the values behind them too."""


class _ProbeLayout(NamedTuple):
    points: np.ndarray  # (P, d) on the reference cell's boundary, the vertices first
    draw_scale: float  # turns the squared error of a draw into an estimate of a draw's variance
    orbit_scales: np.ndarray  # (O,) likewise for each orbit of probes


class OrbitScheme:
    """The scheme for P1 and Haber's rules.

    A draw is the mean over a random orbit, less an interpolant that is fitted at fixed nodes and has a known integral.

    The fit serves all draws. It also tells the error of a single draw, and the error that a draw would have had at
    any other point. So a probe at each vertex shows a jump that only clips a corner.
    """

    def __init__(self, rule: CellRule) -> None:
        assert rule.symmetries is not None
        self.rule, self.degree, self._shape = rule, rule.degree, rule.shape
        self._frames = rule.symmetries
        self._orbit_size = len(self._frames)
        self._orbit_map = torch.tensor(self._frames.transpose(2, 0, 1)).flatten(0, 1)  # (d G, 1 + d)
        self._fixed = rule.node_map[0, self._orbit_size :]
        self._fit = rule.share_map[1:, self._orbit_size :]  # (M, F): the fit is minus the interpolant's coefficients
        # The nodes (A, d) of the interpolant. P1 has no fixed ones, and so gets the centroid.
        self._anchors = self._fixed if len(self._fixed) else self._shape.centroid[None]
        # Orthonormal invariants have mean zero, so the interpolant's integral is its constant term.
        self._mean = self._anchor_shares(self._anchors).mean(0) + 1 / len(self._anchors)
        self._layouts = {edges: self._probe_layout(edges) for edges in (False, True)}
        self._inset_probes: dict[tuple[bool, float], tuple[np.ndarray, np.ndarray]] = {}

    def pilot_cost(self, edges: bool) -> int:
        return len(self._anchors) + len(self._layouts[edges].points) + 2 * self._orbit_size

    def pair_cost(self, fitted: bool) -> int:
        return 2 * self._orbit_size + (0 if fitted else len(self._fixed))

    def pair(
        self, integrand: Integrand, patches: Patches, stream: Stream, fit: np.ndarray | None
    ) -> tuple[Tensor, Values]:
        fixed = self._fixed if fit is None else self._fixed[:0]
        local, invariants = self._nodes(fixed, len(patches), stream)
        values = integrand(patches, local, optional=len(fixed), keep_graph=True)
        draws = values.terms[:, len(fixed) :].unflatten(1, (self._orbit_size, 2)).mean(1)
        if not len(self._fixed):
            return draws, values
        at_fixed = values.terms[:, : len(fixed)]
        coefficients = torch.tensor(self._fit) @ at_fixed if fit is None else torch.from_numpy(fit)
        return draws + (coefficients[:, :, None] * invariants).sum(1), values

    def pilot(self, integrand: Integrand, patches: Patches, stream: Stream, probing: Probing) -> Pilot:
        # Each patch's nodes are its probes, then the anchors, and then two random orbits.
        layout = self._layouts[probing.edges]
        probes, null_rules = self._probes(probing)
        n_anchors = len(self._anchors)
        n_fixed = len(probes) + n_anchors
        local, invariants = self._nodes(np.vstack([probes, self._anchors]), len(patches), stream)
        values = integrand(patches, local, optional=n_fixed)
        terms = values.terms.numpy()
        at_probes, inner = terms[:, : len(probes)], terms[:, len(probes) :]
        at_anchors, at_orbits = inner[:, :n_anchors], inner[:, n_anchors:]

        low, high = inner.min(1), inner.max(1)
        largest, spread = np.maximum(-low, high), high - low
        mass = np.abs(at_orbits).mean(1)
        typical = np.maximum(probing.typical, typical_size(mass, values.measures)) * values.measures
        # Beside a singularity a probe's value says nothing of the variance, so it is clipped.
        limit = OPTIONS.max_probe_ratio * np.maximum(largest, typical)
        limit = np.where(limit > 0, limit, np.inf)
        spike = (np.abs(at_probes).max(1) > limit).any(0)
        np.clip(at_probes, -limit[:, None], limit[:, None], out=at_probes)

        fit = self._fit @ inner[:, : len(self._fixed)]
        draws = at_orbits.reshape(len(terms), self._orbit_size, 2, -1).mean(1)
        draws += np.einsum("kmc,mnc->knc", fit, invariants.numpy())

        # The draws and the probes each estimate the variance. On a smooth integrand the two agree. If only the probes
        # see something, it is a jump that the draws missed.
        unit = np.maximum(np.maximum(largest, np.abs(at_probes).max(1)), TINY)  # keeps squares in range
        misses = (draws - (self._mean @ at_anchors)[:, None]) / unit[:, None]
        drawn = np.square(misses[:, 0] - misses[:, 1]) / 4 + np.square(misses).sum(1) * (layout.draw_scale / 4)
        probed = np.square(null_rules @ terms[:, :n_fixed] / unit[:, None])
        sigma = unit * np.sqrt((2 * drawn + layout.orbit_scales @ probed) / 3)

        value_noise = OPTIONS.value_rounding * integrand.eps * largest
        noise = value_noise + OPTIONS.node_rounding * values.rounding * spread
        significant = sigma > np.minimum(noise, OPTIONS.max_node_noise * spread + value_noise)
        scatter = np.maximum(np.maximum(spread / 3.5, sigma), TINY)  # evenly spread values span about √12 deviations
        left = np.where(significant, sigma / scatter, 0).max(0)  # the share of the scatter that the rule leaves
        rough = left > OPTIONS.rough_share * OPTIONS.rough_decay ** (self.degree - 1)
        if not len(self._fixed):
            # Two draws across a jump often agree by chance. The probes' error is then the steadier guide.
            sigma = np.maximum(
                sigma, OPTIONS.min_probed_share * rough * unit * np.sqrt(probed.mean(1) / self._orbit_size)
            )

        corners = values.nodes[:, : len(self._shape.vertices)]
        centre = corners.mean(1)
        return Pilot(
            value=draws.mean(1),
            sigma=sigma,
            noise=noise,
            mass=mass,
            fit=fit,
            decay=left ** (1 / max(self.degree, 1)),
            rough=rough,
            spike=spike,
            measure=values.measures,
            centre=centre,
            radius=np.sqrt(np.square(corners - centre[:, None]).sum(0).max(0)),
            rounding=values.rounding,
        )

    def _nodes(self, fixed: np.ndarray, count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        """Give the fixed nodes and two random orbits (d, F + 2 G, C), and the invariants (M, 2, C) on those orbits."""
        u = uniform_points(self._shape, 2 * count, stream)
        local = torch.addmm(self._orbit_map[:, :1], self._orbit_map[:, 1:], u)
        local = local.view(self._shape.dim, 2 * self._orbit_size, count)
        if len(fixed):
            local = torch.cat([torch.tensor(fixed.T)[:, :, None].expand(-1, -1, count), local], 1)
        return local, self.rule.invariants(u).unflatten(1, (2, count))

    def _probes(self, probing: Probing) -> tuple[np.ndarray, np.ndarray]:
        """Give the probes (P, d), moved inwards, and their null rules there: else the inset would look like a jump."""
        key = probing.edges, probing.inset
        if key not in self._inset_probes:
            points = self._layouts[probing.edges].points
            points = points + probing.inset * (self._shape.centroid - points)
            self._inset_probes[key] = points, self._null_rules(points)
        return self._inset_probes[key]

    def _anchor_shares(self, points: np.ndarray) -> np.ndarray:
        """Give the anchors' shares (P, A) in the draws whose orbits pass through `points`."""
        if not len(self._fixed):
            return np.zeros((len(points), 1))
        return self.rule.invariants(torch.tensor(points.T)).numpy().T @ self._fit

    def _null_rules(self, probes: np.ndarray) -> np.ndarray:
        """Give weights (O, P + A) for the error on each orbit of probes: a draw, less the interpolant's integral."""
        members = [(np.abs(orbit(self._frames, p)[:, None] - probes).max(2) < 1e-9).any(0) for p in probes]
        orbits, first = np.unique(members, axis=0, return_index=True)
        return np.c_[orbits / orbits.sum(1, keepdims=True), self._anchor_shares(probes[first]) - self._mean]

    def _probe_layout(self, edges: bool) -> _ProbeLayout:
        """Place the probes, and fit the scales of their errors on 100 draws of 24 exponentials."""
        shape = self._shape
        probes = shape.vertices
        if edges and shape.dim > 1:
            probes = np.vstack([probes, *(shape.vertices[list(edge)].mean(0) for edge in shape.edges)])
        slopes = np.random.default_rng(0).normal(size=(shape.dim, 24))
        slopes *= (1 + self.degree / 2) / np.ptp(shape.vertices @ slopes, axis=0)

        def tests(x: np.ndarray) -> np.ndarray:
            return np.exp((x - shape.centroid) @ slopes)

        nodes, shares = (each.numpy() for each in self.rule.sample(100, Stream(0)))
        misses = np.einsum("nj,njt->nt", shares, tests(nodes)) - self._mean @ tests(self._anchors)
        probed = np.square(self._null_rules(probes) @ tests(np.vstack([probes, self._anchors]))).mean(1)
        variance = misses.var(0).mean()
        return _ProbeLayout(probes, variance / np.square(misses).mean(), variance / (len(probed) * probed))


class AnyScheme:
    """The scheme for any other rule. Its own draws give the variance, and an `OrbitScheme` looks for jumps."""

    _DRAWS = 4

    def __init__(self, rule: CellRule) -> None:
        self.rule, self.degree = rule, max(rule.degree, 0)

    @property
    def _prober(self) -> OrbitScheme:
        steps = ladder(self.rule.shape)
        return next((scheme for scheme in steps if scheme.degree >= self.degree), steps[-1])

    def pilot_cost(self, edges: bool) -> int:
        return self._prober.pilot_cost(edges) + self._DRAWS * self.rule.n_points

    def pair_cost(self, fitted: bool) -> int:
        return 2 * self.rule.n_points

    def pair(
        self, integrand: Integrand, patches: Patches, stream: Stream, fit: np.ndarray | None
    ) -> tuple[Tensor, Values]:
        return self.draws(integrand, patches, stream, 2, keep_graph=True)

    def pilot(self, integrand: Integrand, patches: Patches, stream: Stream, probing: Probing) -> Pilot:
        found = self._prober.pilot(integrand, patches, stream, probing)
        draws = self.draws(integrand, patches, stream, self._DRAWS)[0].numpy()
        sigma = np.ptp(draws, axis=1) / 2  # the range of four normal draws is about two deviations
        return found._replace(sigma=np.maximum(sigma, found.sigma * found.rough), fit=found.fit[:, :0])

    def draws(
        self, integrand: Integrand, patches: Patches, stream: Stream, count: int, keep_graph: bool = False
    ) -> tuple[Tensor, Values]:
        """Make `count` draws (K, count, C) of each patch's integral, and give the values behind them too."""
        nodes, shares = self.rule.sample(count * len(patches), stream)
        n_nodes = self.rule.n_points
        local = nodes.permute(2, 1, 0).reshape(nodes.shape[2], n_nodes * count, len(patches))
        values = integrand(patches, local, keep_graph=keep_graph)
        terms = values.terms.unflatten(1, (n_nodes, count))
        return (terms * shares.T.reshape(n_nodes, count, len(patches))).sum(1), values


def typical_size(mass: np.ndarray, measure: np.ndarray) -> np.ndarray:
    """Give the mean (K, 1) of |f| weighted by |f|, from patches' masses (K, C). For a step, that is its height."""
    shares = mass / np.maximum(mass.sum(1, keepdims=True), TINY)
    return (shares * mass / np.maximum(measure, TINY)).sum(1, keepdims=True)


@cache
def _orbit_scheme(rule: CellRule) -> OrbitScheme:
    return OrbitScheme(rule)


@cache
def ladder(shape: Shape) -> tuple[OrbitScheme, ...]:
    """Give the schemes that `integrate` chooses among, the lowest degree first."""
    *lower, top = orbit_rules(shape)
    rules = [rule for rule in lower if rule.degree in OPTIONS.degrees]
    return tuple(_orbit_scheme(rule) for rule in [*rules, top])


def schemes_for(rule: str | None, shape: Shape) -> tuple[Scheme, ...]:
    """Give the shape's ladder, or if a rule is named, a ladder with that rule as its only step."""
    if rule is None:
        return ladder(shape)
    own = rule_for(rule, shape)
    if own.symmetries is not None and own.degree:
        return (_orbit_scheme(own),)
    return (AnyScheme(own),)
