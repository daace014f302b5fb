"""Fixed Gauss rules on the reference cells, as conical products of Gauss-Jacobi rules (Stroud)."""

from functools import cache

import numpy as np
from scipy.special import roots_jacobi

from .shapes import Shape

_Rule = tuple[np.ndarray, np.ndarray]


@cache
def gauss_rule(shape: Shape, degree: int) -> _Rule:
    """Give nodes (J, d) inside the cell and positive shares (J,) of its measure, exact to `degree`."""
    count = degree // 2 + 1
    point: _Rule = (np.zeros((1, 0)), np.ones(1))
    nodes, shares = point
    for dim in shape.factors:
        factor = point
        for k in range(dim):
            factor = _cone(factor, np.zeros(k), count)
        nodes = np.c_[np.repeat(nodes, len(factor[1]), axis=0), np.tile(factor[0], (len(shares), 1))]
        shares = np.outer(shares, factor[1]).ravel()
    if shape.cone:
        return _cone((nodes, shares), shape.vertices[-1, :-1], count)
    return nodes, shares


def _cone(base: _Rule, foot: np.ndarray, count: int) -> _Rule:
    """Make the rule on the cone over `base` whose apex stands at height 1 above `foot`."""
    roots, weights = roots_jacobi(count, len(foot), 0)
    height = np.repeat((roots + 1) / 2, len(base[1]))[:, None]
    nodes = np.c_[np.tile(base[0], (count, 1)) * (1 - height) + foot * height, height]
    return nodes, np.outer(weights / weights.sum(), base[1]).ravel()
