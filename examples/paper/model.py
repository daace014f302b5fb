"""Taylor and Pardo's model problem: -Δu = f on the unit interval, square or cube, with u = 0 on the boundary."""

import math

import torch

import meshquad as mq


def _factors(x):
    """Give x - ½, the bowl |x - ½|² - 1/16, the product of the sines, and its gradient, with coordinates first."""
    arms = x.T.contiguous() - 0.5
    sines = torch.cos(math.pi * arms)  # which is sin πx
    slopes = -math.pi * torch.sin(math.pi * arms)
    for shift in range(1, len(arms)):
        slopes *= sines.roll(shift, 0)
    return arms, arms.square().sum(0) - 1 / 16, sines.prod(0), slopes


def exact(x):
    _, bowl, wave, _ = _factors(x)
    return 10 * bowl * wave


def exact_gradient(x):
    arms, bowl, wave, slopes = _factors(x)
    return 10 * (2 * arms * wave + bowl * slopes).T


def source(x):
    arms, bowl, wave, slopes = _factors(x)
    return 10 * (len(arms) * (math.pi**2 * bowl - 2) * wave - 4 * (arms * slopes).sum(0))


def energy_density(x):
    """Give the integrand of the loss at the exact solution."""
    return exact_gradient(x).square().sum(1) / 2 - source(x) * exact(x)


def least_energy(dim):
    nodes, weights = mq.Quadrature(mq.box((4,) * dim), "gauss15").sample()
    return float(energy_density(nodes) @ weights)


def quadrature(dim, rule, points, seed):
    """Put the rule on the finest uniform mesh of lines, triangles or tetrahedra that needs no more than `points`."""
    if rule == "MC":
        return mq.Quadrature(mq.box((1,) * dim), rule, points=points, seed=seed)
    cell = ("line", "triangle", "tetra")[dim - 1]
    points_in_one_box = mq.Quadrature(mq.box(1, cell), rule).n_points
    divisions = int((points / points_in_one_box) ** (1 / dim) + 1e-9)  # a whole root must not be rounded down
    return mq.Quadrature(mq.box(divisions, cell), rule, seed=seed)
