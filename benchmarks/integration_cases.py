"""Test integrands on the unit square and cube, with their integrals: Genz's six families, and two harder kinds."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import special

SMOOTH = ("oscillatory", "product peak", "corner peak", "Gaussian")
FAMILIES = (*SMOOTH, "kink", "step", "singularity", "curved jump")

# Each family's sum of the a_i, which sets how hard it is.
_DIFFICULTY = {
    "oscillatory": 9.0,
    "product peak": 7.25,
    "corner peak": 1.85,
    "Gaussian": 7.03,
    "kink": 20.4,
    "step": 4.3,
}


class Case(NamedTuple):
    function: object  # of NumPy points (N, dim)
    truth: float


def case(family, dim, seed):
    """A random member of the family, so that a peak or jump falls somewhere new with each seed."""
    random = np.random.default_rng([FAMILIES.index(family), dim, seed])
    a, u = random.uniform(0.2, 1, dim), random.uniform(0.05, 0.95, dim)
    a *= _DIFFICULTY.get(family, 1) / a.sum()
    match family:
        case "oscillatory":
            truth = np.cos(2 * np.pi * u[0] + a.sum() / 2) * np.prod(2 * np.sin(a / 2) / a)
            return Case(lambda x: np.cos(2 * np.pi * u[0] + x @ a), truth)
        case "product peak":
            truth = np.prod(a * (np.arctan(a * (1 - u)) + np.arctan(a * u)))
            return Case(lambda x: 1 / np.prod(a**-2 + (x - u) ** 2, axis=1), truth)
        case "corner peak":
            total = math.fsum((-1) ** sum(v) / (1 + a @ v) for v in itertools.product((0, 1), repeat=dim))
            return Case(lambda x: (1 + x @ a) ** -(dim + 1), total / math.factorial(dim) / a.prod())
        case "Gaussian":
            truth = np.prod(np.sqrt(np.pi) / (2 * a) * (special.erf(a * (1 - u)) + special.erf(a * u)))
            return Case(lambda x: np.exp(-((x - u) ** 2) @ a**2), truth)
        case "kink":
            truth = np.prod((2 - np.exp(-a * u) - np.exp(-a * (1 - u))) / a)
            return Case(lambda x: np.exp(-np.abs(x - u) @ a), truth)
        case "step":
            truth = np.prod(np.expm1(a * np.r_[u[:2], np.ones(dim - 2)]) / a)
            return Case(lambda x: np.exp(x @ a) * ((x[:, 0] < u[0]) & (x[:, 1] < u[1])), truth)
        case "singularity":
            return _singularity(dim, power=dim * random.uniform(0.25, 0.75), corner=u.round())
    radius = random.uniform(0.1, 0.4)
    centre = radius + (1 - 2 * radius) * u
    truth = (np.pi if dim == 2 else 4 * np.pi / 3) * radius**dim * (1 + centre[0])
    return Case(lambda x: (1 + x[:, 0]) * (((x - centre) ** 2).sum(1) < radius**2), truth)


def _singularity(dim, power, corner):
    """r ** -power, whose variance is infinite in half the cases. The box is `dim` cones, each over a far face."""
    nodes, weights = special.roots_sh_legendre(40)
    squares, weights = (nodes**2, weights) if dim == 2 else (nodes[:, None] ** 2 + nodes**2, np.outer(weights, weights))
    truth = dim / (dim - power) * np.sum(weights * (1 + squares) ** (-power / 2))
    return Case(lambda x: ((x - corner) ** 2).sum(1) ** (-power / 2), truth)
