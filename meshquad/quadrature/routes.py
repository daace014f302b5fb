"""The route to an answer with an unbiased rule, which depends on how fine the mesh is."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..cells import Shape
from ..rules import Stream
from .adaptive import Adaptation
from .leaves import Leaves, Scout
from .patches import Patches, subdivided
from .plain import subsampled
from .schemes import Scheme, schemes_for
from .sums import Drawer, Sums, norm
from .tolerance import Tolerance

_FEW = 32  # patches, with which the highest degree is used unasked
_MANY = 20_000  # patches, with which a sample of them may stand in for the pilot draws
_AT_ONCE = 1 << 17  # patches adapted together
_RUN = 256


class Router:
    def __init__(self, drawer: Drawer, rule: str | None, tolerance: Tolerance, limit: int, stream: Stream) -> None:
        self._drawer, self._integrand, self._rule = drawer, drawer.integrand, rule
        self._tolerance, self._limit, self._stream = tolerance, limit, stream
        self._scout = Scout(self._integrand, rule, stream.child(0), tolerance.inset)

    @property
    def _budget(self) -> int:
        return self._limit - self._integrand.n_points

    def sums(self, sets: list[Patches], least_points: int) -> Sums:
        tolerance = self._tolerance
        if self._cost(sets, 0, careful=True) > 0.9 * self._budget:
            if self._cost(sets, 0, careful=False) <= self._budget and sum(map(len, sets)) > _FEW:
                return self._sweep(sets, 0)
            return subsampled(self._drawer, self._rule or "P0", sets, self._limit, self._stream.child(1))
        top = self._dearest(sets, self._budget / 2)
        points = min(least_points, self._budget // 8, 32 * _AT_ONCE)
        sets = subdivided(sets, points, lambda shape: self._scheme(shape, top).pilot_cost(True))
        count = sum(map(len, sets))
        if count <= _FEW:
            return self._adapted(sets, top).run(tolerance.aim, tolerance.allowed)
        step, quick, guess = self._survey(sets, self._dearest(sets, self._budget / 2))
        if quick is not None and count > _MANY and self._cost(sets, quick, careful=False) <= self._budget:
            guess = self._sweep(sets, quick)
            # If a few cells carry the variance, they hold a feature that the sample missed.
            trusted = self._met(guess) and (guess.freedom >= 100).all()
            if trusted or self._cost(sets, step, careful=True) > 0.9 * self._budget:
                return guess
        if count * (3 + self._integrand.width) <= 4 * _AT_ONCE:
            return self._adapted(sets, step).run(tolerance.aim, tolerance.allowed)
        while True:
            before = self._integrand.n_points
            guess = self._in_portions(sets, step, guess)
            if self._met(guess) or self._budget < 1.5 * (self._integrand.n_points - before):
                return guess

    def _scheme(self, shape: Shape, step: int) -> Scheme:
        ladder = schemes_for(self._rule, shape)
        return ladder[min(step, len(ladder) - 1)]

    def _cost(self, sets: list[Patches], step: int, careful: bool) -> int:
        """Of one pair of draws on each patch, and if `careful` a pilot before it."""
        schemes = [self._scheme(patches.shape, step) for patches in sets]
        return sum(
            len(p) * (s.pair_cost(False) + careful * s.pilot_cost(True)) for p, s in zip(sets, schemes, strict=True)
        )

    def _dearest(self, sets: list[Patches], budget: float) -> int:
        """The highest step that the budget covers and the tolerance may call for."""
        steps = range(max(len(schemes_for(self._rule, patches.shape)) for patches in sets))
        useful = [step for step in steps if self._scheme(sets[0].shape, step).degree <= self._tolerance.digits + 6]
        return max((step for step in useful if self._cost(sets, step, careful=True) <= budget), default=0)

    def _met(self, sums: Sums) -> bool:
        return sums.within(self._tolerance.allowed(sums.value, sums.stderr, sums.mass))

    def _roots(self, sets: list[Patches], step: int) -> list[Leaves]:
        return [self._scout.roots(p, min(step, len(schemes_for(self._rule, p.shape)) - 1)) for p in sets]

    def _adapted(self, sets: list[Patches], step: int, limit: int | None = None) -> Adaptation:
        return Adaptation(self._roots(sets, step), self._scout, self._drawer, limit or self._limit)

    def _sweep(self, sets: list[Patches], step: int) -> Sums:
        """One pair of draws on each patch, with nothing kept."""
        return sum((self._drawer.pairs(self._scheme(p.shape, step), p)[0] for p in sets), Sums.zero())

    def _survey(self, sets: list[Patches], top: int) -> tuple[int, int | None, Sums]:
        """Climb the ladder on a sample of the patches. Returns the best step to start from, a step that should meet
        the tolerance in one sweep if there is one, and a rough integral."""
        count, random = sum(map(len, sets)), np.random.default_rng(self._stream.child(2).seed)
        share = min(max(count / 16, 12), 2048, 0.04 * self._budget / self._cost(sets, top, True) * count) / count
        sample = [p.take(random.choice(len(p), int(np.ceil(share * len(p))), replace=False)) for p in sets]
        weights = np.concatenate([np.full(len(s), len(p) / len(s)) for s, p in zip(sample, sets, strict=True)])
        best, least, guess = 0, np.inf, Sums.zero()
        for step in range(top + 1):
            cost = self._cost(sets, step, careful=True)
            if cost >= least or self._cost(sample, step, True) + self._cost(sets, best, True) > self._budget:
                break
            pilots = [leaves.pilot for leaves in self._roots(sample, step)]
            value, sigma, noise, mass = (np.hstack([pilot[field] for pilot in pilots]) for field in range(4))
            scatter = norm(np.abs(value - value.mean(1, keepdims=True)) * weights)
            guess = replace(Sums.zero(len(value)), value=value @ weights, sigma=scatter, mass=mass @ weights)
            target = np.maximum(self._tolerance.allowed(guess.value, scatter, guess.mass) / 3, noise @ weights / 4)
            # The gradient's integrand is not seen here, and may be far less flat than this one.
            if self._integrand.has_gradients and step < min(top, 1):
                continue
            if (norm(sigma * np.sqrt(weights / 2)) <= 0.7 * target).all():
                return step, step, guess
            short = (sigma * np.sqrt(count / 4) > target[:, None]).any(0)
            cost += 1.2 * self._cost(sets, top, careful=True) * (short @ weights) / count
            best, least = (step, cost) if cost < least else (best, least)
        return best, None, guess

    def _in_portions(self, sets: list[Patches], step: int, guess: Sums) -> Sums:
        """Adapt one portion of the mesh at a time, each to its share of the variance, and keep only its sums."""
        count, total = sum(map(len, sets)), Sums.zero()
        allowed = self._tolerance.allowed(guess.value, guess.stderr, guess.mass)
        number, left = -(-count * (3 + self._integrand.width) // (4 * _AT_ONCE)), self._cost(sets, step, True)
        for portion in portions(sets, number):
            share, cost = sum(map(len, portion)) / count, self._cost(portion, step, careful=True)

            def widths(value: np.ndarray, stderr: np.ndarray, mass: np.ndarray, share: float = share) -> np.ndarray:
                # The portion's own value counts too, in case it holds a peak that the guess knew nothing of.
                own = self._tolerance.rtol * np.abs(value) * (np.abs(value) > 4 * guess.mass)
                return 0.9 * np.sqrt(share) * np.maximum(allowed, own)

            limit = self._integrand.n_points + self._budget * cost // left
            total += self._adapted(portion, step, limit).run(widths, widths)
            left -= cost
        return total


def portions(sets: list[Patches], number: int) -> Iterator[list[Patches]]:
    """The patches dealt out in short runs, so that each portion is a fair sample of the mesh."""
    for turn in range(number):
        portion = []
        for patches in sets:
            rows = (np.arange(turn * _RUN, len(patches), number * _RUN)[:, None] + np.arange(_RUN)).ravel()
            portion.append(patches.take(rows[rows < len(patches)]))
        if any(map(len, portion)):
            yield list(filter(len, portion))
