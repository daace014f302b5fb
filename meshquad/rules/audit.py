"""Measuring a rule's degree and bias from its draws."""

import itertools
from dataclasses import dataclass

import numpy as np
import torch

from ..cells import Shape, gauss_rule
from .rule import CellRule
from .stream import Stream

_MOST_DEGREE = 30  # that is tried
_DEGREE_DRAWS = 50  # that must all be exact
_EXACT = 1e-11  # of the sum of the weights' sizes
_NODES, _LEAST_DRAWS = 400_000, 2000  # of the test of bias, by default
_STEP_SCALES = (0.23, 0.47, 0.71, 0.93)  # of the copies of the cell that it integrates
_SCORE = 5.5  # standard errors; an unbiased rule exceeds this on some test about once in a million checks


@dataclass(frozen=True)
class RuleCheck:
    """What `check_rule` found.

    Attributes
    ----------
    degree : int
        Every draw is exact on polynomials up to this degree. It is -1 if even constants are not.
    biased : bool
        Whether `bias_score` is above 5.5.
    bias_score : float
        The largest gap between the rule's mean and the truth on some step functions, in standard errors.
    n_points : int
        The number of nodes on one cell.
    """

    degree: int
    biased: bool
    bias_score: float
    n_points: int


def audit(rule: CellRule, stream: Stream, draws: int | None = None) -> RuleCheck:
    """Measure a rule's degree and its bias, from so many draws."""
    draws = draws or max(_NODES // rule.n_points, _LEAST_DRAWS)
    nodes, shares = (each.numpy() for each in rule.sample(draws, stream))
    score = _bias_score(rule.shape, nodes, shares)
    degree = _degree(rule.shape, nodes[:_DEGREE_DRAWS], shares[:_DEGREE_DRAWS])
    return RuleCheck(degree, score > _SCORE, score, rule.n_points)


def _degree(shape: Shape, nodes: np.ndarray, shares: np.ndarray) -> int:
    """Find the degree, on products of Chebyshev polynomials: high monomials are so nearly dependent that they pass."""
    for degree in range(_MOST_DEGREE + 1):
        powers = [each for each in itertools.product(range(degree + 1), repeat=shape.dim) if sum(each) == degree]
        sums = []
        for x, weights in ((nodes, shares), gauss_rule(shape, degree)):
            table = np.polynomial.chebyshev.chebvander(2 * x - 1, degree)
            values = np.prod([table[..., axis, power] for axis, power in enumerate(np.transpose(powers))], axis=0)
            sums.append((weights[..., None] * values).sum(-2))
        if (np.abs(sums[0] - sums[1]).max(1) > _EXACT * np.abs(shares).sum(1)).any():
            return degree - 1
    return _MOST_DEGREE


def _bias_score(shape: Shape, nodes: np.ndarray, shares: np.ndarray) -> float:
    """Find the mean's worst error, in standard errors, on steps that are shrunken copies of the cell."""
    normals, offsets = shape.halfspaces
    heights = torch.from_numpy(normals) @ torch.from_numpy(nodes).flatten(0, 1).T
    lopsided = np.average(shape.vertices, axis=0, weights=np.arange(1, len(shape.vertices) + 1) ** 2)
    worst = 0.0
    for centre in (shape.centroid, lopsided, *shape.vertices):
        for scale in _STEP_SCALES:
            limits = torch.from_numpy(scale * offsets + (1 - scale) * normals @ centre + 1e-12)
            inside = (heights <= limits[:, None]).all(0).numpy().reshape(shares.shape)
            sums = np.einsum("nj,nj->n", inside, shares)
            # A step that few draws hit has an unreliable variance, so one hit more is allowed for.
            error = np.hypot(sums.std() / np.sqrt(len(sums)), 1 / shares.size)
            worst = max(worst, abs(sums.mean() - scale**shape.dim) / error)
    return float(worst)
