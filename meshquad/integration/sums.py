"""The sums behind an answer. Those of disjoint parts of a mesh add, whichever process made them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..mesh.blocks import chunks
from ..quadrature.patches import Patches
from ..quadrature.pilots.integrand import Integrand, Values
from ..quadrature.pilots.schemes import TINY, Scheme
from ..rules import Stream
from ..support.devices import cpu_default

ROOM_TO_REPEAT = 1.5  # an answer that falls short is tried again only if the budget left is this many times its cost
SURPRISE = 10  # fresh draws have met something new if they deviate this many times as much as the pilot did

_QUANTILE = 0.98  # the 95 % interval is Student's 96 % one, since the errors' tails are heavier than normal
_NARROWEST = 3  # the half-width that rounding is taken to permit, in units of the floor
_FEW_PAIRS = 50  # degrees of freedom, and pairs for each; an infinite variance hardly ever leaves so many
_GRAPH_NODES = 1 << 20  # beyond this many evaluations, the backward pass repeats them instead of storing them


def norm(values: np.ndarray, power: int = 2) -> np.ndarray:
    """Give the 2-norm or 4-norm along the last axis, of values that are not negative, with no overflow or underflow."""
    unit = np.maximum(values.max(-1, initial=0), TINY)
    powers = np.square(values / unit[..., None])
    if power == 4:
        powers = np.square(powers)
    return unit * powers.sum(-1) ** (1 / power)


@dataclass
class Sums:
    """An integral over part of a mesh, with what its error bar needs. Each array has the integrand's K real entries."""

    value: np.ndarray
    sigma: np.ndarray  # the standard error, from the differences within pairs of draws
    fourth: np.ndarray  # the 4-norm of the same differences, which tells how few of them matter
    mass: np.ndarray  # the integral of the absolute value
    floor: np.ndarray  # the error that no number of draws removes
    carry: np.ndarray | float = 0.0  # what rounding has dropped from `value`
    divergent: np.ndarray | float = 0.0  # above 0 where the integral seems to diverge
    unchecked: np.ndarray | float = 0.0  # above 0 if a hint, or what may be a singularity, was not followed
    resolution: np.ndarray | float = 0.0  # the width of a feature that may still have been missed
    graph: Tensor | float = 0.0  # `value` again, if gradients are needed
    shares: list[tuple[np.ndarray, Tensor]] = field(default_factory=list)  # cell numbers (n,) and values (K, n)

    @classmethod
    def zero(cls, width: int = 1) -> "Sums":
        return cls(*np.zeros((5, width)))

    @classmethod
    def of_errors(cls, errors: np.ndarray) -> "Sums":
        """Make sums that hold only a variance, from independent terms' standard errors (K, n)."""
        zero = np.zeros(len(errors))
        return cls(zero, norm(errors), norm(errors, 4), zero, zero)

    def __add__(self, other: "Sums") -> "Sums":
        value = self.value + other.value
        part = value - self.value
        dropped = (self.value - (value - part)) + (other.value - part)  # Knuth's exact sum
        return Sums(
            value=value,
            sigma=np.hypot(self.sigma, other.sigma),
            fourth=norm(np.stack(np.broadcast_arrays(self.fourth, other.fourth), -1), 4),
            mass=self.mass + other.mass,
            floor=self.floor + other.floor,
            carry=self.carry + other.carry + dropped,
            divergent=self.divergent + other.divergent,
            unchecked=self.unchecked + other.unchecked,
            resolution=np.maximum(self.resolution, other.resolution),
            graph=self.graph + other.graph,
            shares=self.shares + other.shares,
        )

    @property
    def stderr(self) -> np.ndarray:
        return np.hypot(self.sigma, self.floor)

    @property
    def freedom(self) -> np.ndarray:
        """The degrees of freedom of `stderr`, after Welch and Satterthwaite. Each pair has one."""
        ratio = np.minimum(self.stderr / np.maximum(self.fourth, 1e-3 * self.stderr + TINY), 1e3)
        return np.maximum(ratio**4, 1)

    @property
    def half_width(self) -> np.ndarray:
        """The reach of the 95 % interval on each side of the value."""
        return self.stderr * stdtrit(self.freedom, _QUANTILE)

    def rests_on_few(self, pairs: int) -> bool:
        """Say whether a few of so many pairs carry the variance, as where draws have glimpsed a singularity."""
        few = self.freedom < min(_FEW_PAIRS, pairs / _FEW_PAIRS)
        return bool((few & (self.sigma > self.floor)).any())

    def by_cell(self, n_cells: int, width: int) -> Tensor:
        """Gather the shares into a table (C, K)."""
        table = torch.zeros(n_cells, width, dtype=torch.float64)
        for cells, values in self.shares:
            table.index_add_(0, torch.from_numpy(cells), values.T)
        return table

    def attainable(self, allowed: np.ndarray) -> np.ndarray:
        """Widen these half-widths to what rounding permits."""
        return np.maximum(allowed, _NARROWEST * self.floor)

    def within(self, allowed: np.ndarray) -> bool:
        """Say whether the interval is as narrow as that, or as rounding permits. No work helps one that diverges."""
        return bool(((self.half_width <= self.attainable(allowed)) | (self.divergent > 0)).all())


class FreshDraws:
    """Makes the draws that give an answer, a chunk at a time. They are independent of the pilots that planned them."""

    def __init__(self, integrand: Integrand, stream: Stream, per_cell: bool) -> None:
        self.integrand, self._stream, self._per_cell = integrand, stream, per_cell
        self._chunks = 0

    def pairs(
        self, scheme: Scheme, patches: Patches, counts: np.ndarray, fit: np.ndarray | None = None
    ) -> tuple[Sums, np.ndarray]:
        """Make `counts` (C,) pairs of draws on each patch. Give their sums, and the largest deviations (K, C)."""
        cost = scheme.pair_cost(fit is not None)
        ends = np.cumsum(counts)
        one_each = ends[-1] == len(counts)
        total = Sums.zero()
        deviations = np.zeros((0, len(counts)))  # it gets its rows once the integrand has shown its width
        for part in chunks(int(ends[-1]), self.integrand.patches_at_once(cost)):
            owners = np.arange(part.start, part.stop)  # the patch of each pair
            if not one_each:
                owners = np.searchsorted(ends, owners, "right")
            own, weights = patches.take(owners), 1 / counts[owners]
            pair = partial(scheme.pair, self.integrand, own, fit=None if fit is None else fit[..., owners])
            draws, values = self.draw(pair, cost * len(own))
            first, second = draws.detach().numpy().transpose(1, 0, 2)
            gaps = np.abs(first - second)
            total += self.sums(own, draws.mean(1), values, weights) + Sums.of_errors(gaps * (weights / 2))

            if not one_each:
                gaps = np.maximum.reduceat(gaps, np.flatnonzero(np.diff(owners, prepend=-1)), 1)
            if not len(deviations):
                deviations = np.zeros((len(gaps), len(counts)))
            span = deviations[:, owners[0] : owners[-1] + 1]
            np.maximum(span, gaps / np.sqrt(2), out=span)
        return total, deviations

    def draw(self, function: Callable[[Stream], tuple[Tensor, Values]], cost: int) -> tuple[Tensor, Values]:
        """Call `function` on a stream of its own, so that the backward pass can repeat it."""
        self._chunks += 1
        number = self._chunks
        self.integrand.spend(cost)
        if self.integrand.has_gradients and self.integrand.n_points > _GRAPH_NODES:
            return checkpoint(cpu_default(lambda: function(self._stream.child(number))), use_reentrant=False)
        return function(self._stream.child(number))

    def sums(self, patches: Patches, means: Tensor, values: Values, weights: np.ndarray | float) -> Sums:
        """Add up each patch's estimate (K, C), into sums that have all but the variance."""
        terms = values.terms.detach().numpy()
        means = means * torch.as_tensor(weights, dtype=torch.float64)
        mass = (np.abs(terms).mean(1) * weights).sum(1)
        of_values = (self.integrand.eps + 3 * np.finfo(float).eps) * mass  # the integrand's rounding, and the sum's
        # A node that rounding moves by a share of the patch changes the value by that share of its range there.
        of_nodes = (np.ptp(terms, axis=1) * (values.blur * weights)).sum(1)
        found = Sums(means.detach().numpy().sum(1), 0 * mass, 0 * mass, mass, floor=of_values + of_nodes)
        if means.requires_grad:
            found.graph = means.sum(1)
        if self._per_cell:
            cells, index = np.unique(patches.cells, return_inverse=True)
            found.shares = [(cells, means.new_zeros(len(means), len(cells)).index_add(1, torch.tensor(index), means))]
        return found
