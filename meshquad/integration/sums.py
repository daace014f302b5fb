"""The sums behind an answer, and how wide their interval may be.

The sums of disjoint parts of a mesh add, and so do their variances. So each of several ranks integrates its own cells.
"""

import inspect
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..mesh.blocks import chunks, dealt
from ..quadrature.patches import Patches, compact_order, subdivided
from ..quadrature.pilots.integrand import Integrand, Values
from ..quadrature.pilots.schemes import TINY, Scheme
from ..rules import Stream
from ..support.devices import cpu_default
from ..support.ranks import Ranks
from .gradients import ROUNDING


@dataclass(frozen=True)
class SumOptions:
    """The choices behind an interval, and behind the judgement that it is narrow enough."""

    quantile: float = 0.98
    """The 95 % interval reaches this quantile of Student's distribution, since the errors' tails are heavier than
    normal."""
    min_half_width: float = 3
    """The narrowest half-width to work for, in units of the error that rounding leaves."""
    min_freedom: float = 50
    """An error bar with fewer degrees of freedom, among as many pairs for each, may come from an infinite variance."""
    new_feature_ratio: float = 10
    """Fresh draws have met a new feature if they deviate this many times as much as the pilot did."""
    room_to_repeat: float = 1.5
    """Repeat an answer that falls short only if the budget left is this many times its cost."""
    zero_errors: float = 4
    """A value within so many standard errors of zero cannot be told from it."""
    zero_budget: int = 20_000
    """Spend so many evaluations beyond the search on finding out whether such a value is only small."""
    zero_share: float = 1e-3
    """Meanwhile measure its error against this share of its mass, and afterwards against the whole."""
    min_derivative_share: float = 1e-3
    """Measure a derivative's error against at least this share of its mass, since an optimiser drives it to zero."""
    max_graph_nodes: int = 1 << 20
    """Beyond so many evaluations, the backward pass repeats them instead of storing them."""
    rank_margin: float = 0.95
    """The ranks work to this share of the tolerance, so that their sum seldom falls short."""
    max_rank_rounds: int = 3
    """The most times that a rank integrates its part."""


OPTIONS = SumOptions()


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
        return self.stderr * stdtrit(self.freedom, OPTIONS.quantile)

    def rests_on_few(self, pairs: int) -> bool:
        """Say whether a few of so many pairs carry the variance, as where draws have met a singularity."""
        few = self.freedom < min(OPTIONS.min_freedom, pairs / OPTIONS.min_freedom)
        return bool((few & (self.sigma > self.floor)).any())

    def by_cell(self, n_cells: int, width: int) -> Tensor:
        """Gather the shares into a table (C, K)."""
        table = torch.zeros(n_cells, width, dtype=torch.float64)
        for cells, values in self.shares:
            table.index_add_(0, torch.from_numpy(cells), values.T)
        return table

    def attainable(self, allowed: np.ndarray) -> np.ndarray:
        """Widen these half-widths to what rounding permits."""
        return np.maximum(allowed, OPTIONS.min_half_width * self.floor)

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
        if self.integrand.has_gradients and self.integrand.n_points > OPTIONS.max_graph_nodes:
            return checkpoint(cpu_default(lambda: function(self._stream.child(number))), use_reentrant=False)
        return function(self._stream.child(number))

    def sums(self, patches: Patches, means: Tensor, values: Values, weights: np.ndarray | float) -> Sums:
        """Add up each patch's estimate (K, C), into sums that have all but the variance."""
        terms = values.terms.detach().numpy()
        means = means * torch.as_tensor(weights, dtype=torch.float64)
        mass = (np.abs(terms).mean(1) * weights).sum(1)
        of_values = (self.integrand.eps + 3 * np.finfo(float).eps) * mass  # the integrand's rounding, and the sum's
        # A node that rounding moves by a share of the patch changes the value by that share of its range there.
        of_nodes = (np.ptp(terms, axis=1) * (values.rounding * weights)).sum(1)
        found = Sums(means.detach().numpy().sum(1), 0 * mass, 0 * mass, mass, floor=of_values + of_nodes)
        if means.requires_grad:
            found.graph = means.sum(1)
        if self._per_cell:
            cells, index = np.unique(patches.cells, return_inverse=True)
            found.shares = [(cells, means.new_zeros(len(means), len(cells)).index_add(1, torch.tensor(index), means))]
        return found


@dataclass(frozen=True)
class Tolerance:
    """The half-widths that a run may end with.

    For a part of an integral, the half-width is `share` of the whole's, and lies between `least` and `most`.
    """

    rtol: float
    atol: float
    gradient_rtol: float  # for the entries beyond the integrand's own, which are its derivatives
    integrand: Integrand
    searching: float  # about the evaluations that the search takes
    share: float = 1.0
    least: np.ndarray | float = 0.0
    most: np.ndarray | float = np.inf

    def allowed(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Give the half-width (K,) that counts as converged.

        No relative tolerance can be met at zero. So unless `atol` says what is small, an entry that cannot be told
        from zero is measured against the integral of its absolute value.
        """
        return self._widths(value, stderr, mass, 1.0)

    def aim(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray) -> np.ndarray:
        """Give the half-width to work towards."""
        still_cheap = self.integrand.n_points < self.searching + OPTIONS.zero_budget
        return self._widths(value, stderr, mass, OPTIONS.zero_share if still_cheap else 1.0)

    def gradient_error(self, sums: Sums) -> float:
        """Give the largest relative half-width among the derivatives."""
        sizes = np.maximum(self._sizes(sums.value, sums.stderr, sums.mass, 1.0), TINY)
        errors = np.where(np.asarray(sums.divergent) > 0, np.inf, sums.half_width / sizes)
        return float(errors[self.integrand.own_width :].max(initial=0))

    def _widths(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, strictness: float) -> np.ndarray:
        rtol = np.where(np.arange(len(value)) < self.integrand.own_width, self.rtol, self.gradient_rtol)
        widths = np.maximum(self.atol, rtol * self._sizes(value, stderr, mass, strictness))
        return np.clip(self.share * widths, self.least, self.most)

    def _sizes(self, value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, strictness: float) -> np.ndarray:
        """Give what each entry's error is measured against. For a seeming zero that is `strictness` times its mass."""
        size, stderr, mass = self._moduli(value), self._moduli(stderr), self._moduli(mass)
        own = self.integrand.own_width
        like_zero = size <= OPTIONS.zero_errors * stderr
        values = size[:own]
        if not self.atol:
            values = np.where(like_zero, np.maximum(size, strictness * mass), size)[:own]
        slopes = np.maximum(size, np.where(like_zero, 1, OPTIONS.min_derivative_share) * mass)[own:]
        # A derivative that is nothing but the rounding of the value has no digits to find.
        whole = np.resize(mass[:own], len(slopes))
        slopes = np.where(mass[own:] < ROUNDING * whole, whole, slopes)
        return np.concatenate([values, slopes])

    def _moduli(self, entries: np.ndarray) -> np.ndarray:
        if self.integrand.is_complex:
            return np.hypot(entries[::2], entries[1::2]).repeat(2)
        return np.abs(entries)

    @property
    def digits(self) -> float:
        """Roughly how many digits are asked for. Without `rtol`, that is unknown beforehand."""
        return float(np.ceil(-np.log10(self.rtol))) if self.rtol else 8.0

    @property
    def inset(self) -> float:
        """How near a patch's boundary its probes go, as a share of its size: a thinner layer cannot matter."""
        nearest = np.log10(self.integrand.eps) // 1 + 6  # so that rounding does not move them much
        return 10.0 ** np.clip(-self.digits - 1, nearest, -4)


# From patches, a tolerance, the count of evaluations not to pass, and the round's number: the sums over those patches.
Strategy = Callable[[list[Patches], Tolerance, int, int], Sums]

# The first fields of `Sums`, in order.
_ARRAYS = ("value", "sigma", "fourth", "mass", "floor", "carry", "divergent", "unchecked", "resolution")


def shared_sums(
    ranks: Ranks, strategy: Strategy, sets: list[Patches], tolerance: Tolerance, guess: Sums, limit: int, per_cell: bool
) -> Sums:
    """Give every rank the same sums, from a `guess` that all have. The integrand's count ends as that of all ranks."""
    integrand = tolerance.integrand
    own = _own_patches(ranks, sets)
    share = OPTIONS.rank_margin / np.sqrt(ranks.size)
    # No rank knows the total yet, so each works to its share of the tolerance on the guess, or on its own part.
    sure = np.maximum(np.abs(guess.value) - 2 * guess.stderr, 0)
    tolerance_here = replace(tolerance, share=share, least=share * tolerance.allowed(sure, 0 * sure, 0 * sure))
    sums = strategy(own, tolerance_here, limit // ranks.size, 0)
    costs = counts = _counts(ranks, integrand)
    # Now that the total is known, the ranks that fell short of their share try again.
    for number in range(1, OPTIONS.max_rank_rounds + 1):
        parts = _gathered(ranks, sums)
        total = sum(parts, Sums.zero())
        allowed = tolerance.allowed(total.value, total.stderr, total.mass)
        short = np.array([not part.within(share * allowed) for part in parts])
        room = (limit - counts.sum()) // max(short.sum(), 1)
        again = short & (room > OPTIONS.room_to_repeat * costs)
        if total.within(allowed) or not again.any() or number == OPTIONS.max_rank_rounds:
            break
        if again[ranks.rank]:
            exact = replace(tolerance, least=share * allowed, most=share * allowed)
            sums = strategy(own, exact, integrand.n_points + int(room), number)
        before, counts = counts, _counts(ranks, integrand)
        costs = np.where(again, counts - before, costs)
    integrand.n_points = int(counts.sum())
    if per_cell:
        by_cell = ranks.total(sums.by_cell(integrand.mesh.n_cells, integrand.width))
        total.shares = [(np.arange(len(by_cell)), by_cell.T)]
    return total


def fingerprint(data: object, depth: int = 3) -> object:
    """Describe an integrand by its formula, or by the numbers that its function refers to, for the ranks to compare.

    Its values at a few points would miss a narrow feature. Arrays and lists of over 1,000 numbers are left out.
    """
    if isinstance(data, str | int | float | complex | np.number):
        return repr(data)
    if isinstance(data, np.ndarray | torch.Tensor) and np.prod(data.shape) <= 1000:
        return repr(data.tolist())
    parts: Iterable[object] = ()
    if isinstance(data, tuple | list) and len(data) <= 1000:
        parts = data
    elif isinstance(data, partial):
        parts = data.func, *data.args, *data.keywords.values()
    elif inspect.isfunction(data):
        with suppress(ValueError):  # if it refers to a variable that is not yet set
            names = inspect.getclosurevars(data)
            defaults = *(data.__defaults__ or ()), *(data.__kwdefaults__ or {}).values()
            used = {**names.globals, **names.nonlocals}
            parts = data.__qualname__, data.__code__.co_firstlineno, *defaults, *map(used.get, sorted(used))
    return [fingerprint(each, depth - 1) for each in parts] if depth else None


def _own_patches(ranks: Ranks, sets: list[Patches]) -> list[Patches]:
    """Deal this rank its patches, in compact runs: adapting a patch draws on what its neighbours have seen."""
    least_runs = 4 * ranks.size  # so that each gets some of every part of the mesh
    sets = subdivided(sets, least_runs, lambda shape: 1)
    count = sum(map(len, sets))
    run = int(np.clip(count // least_runs, 1, 256))
    found, runs_dealt = [], 0
    for patches in sets:
        rows = dealt(len(patches), (ranks.rank - runs_dealt) % ranks.size, ranks.size, run)
        runs_dealt += -(-len(patches) // run)
        if not len(rows):
            continue
        if count <= 100_000:  # a larger mesh is taken in its own order
            rows = np.sort(compact_order([patches], -(-len(patches) // run))[rows])
        found.append(patches.take(rows))
    return found


def _counts(ranks: Ranks, integrand: Integrand) -> np.ndarray:
    return np.array(ranks.gather(int(integrand.n_points)))


def _gathered(ranks: Ranks, sums: Sums) -> list[Sums]:
    """Give every rank's sums, in order."""
    table = np.zeros((ranks.size, len(_ARRAYS), len(sums.value)))
    table[ranks.rank] = np.broadcast_arrays(*(getattr(sums, name) for name in _ARRAYS))
    return [Sums(*rows) for rows in ranks.total(torch.from_numpy(table)).numpy()]
