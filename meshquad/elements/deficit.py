"""The energy that a fixed rule misses where the trial function's gradient is infinite, found from random nodes.

Let Z be the trial function less its interpolant. Consistent integration gets Z's products with the elements right, so
only Z's own energy is in doubt. That is small and positive, and a plain unbiased estimate of it is good enough.
"""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import gammaln

from ..mesh.maps import stretch
from .bisection import Marks, bisect
from .level import Level

NODES = 40_000
# Barycentric coordinates are drawn from Dirichlet's distributions with these parameters. The first is uniform, and
# the others crowd ever closer to the edges and vertices, where a singularity may be.
CONCENTRATIONS = np.array([1.0, 1.0, 0.4, 0.08])
CLOSEST = 1e-13  # to a facet, in barycentric coordinates: nodes that are closer count as zero
SIGNIFICANT = 2.5  # standard errors
NEGLIGIBLE = 0.01  # of the energy of the level's own error: a smaller Z is not worth the nodes
UNSAMPLED_DOUBT = 10  # without nodes, Z's squared norm over this stands for the standard error


def missed_energy(level: Level, generator: np.random.Generator) -> tuple[float, float]:
    """Estimate the energy ½ a(Z, Z) that the rule misses, and its standard error. Both are zero if none shows."""
    if level.trial_gap is None or not level.trial_gap.squares.any():
        return 0.0, 0.0
    values, squares = level.trial_gap
    subdivision, formulation = level.space.subdivision, level.space.formulation
    if subdivision.collapsed or squares.sum() < NEGLIGIBLE * level.norm**2 * level.indicators.sum():
        return 0.0, float(squares.sum()) / UNSAMPLED_DOUBT

    # Simplices are drawn in proportion to the energy that the rule sees in them.
    simplices, origins = bisect(subdivision, Marks.none(subdivision))
    chances = (squares / np.bincount(origins))[origins] / squares.sum()
    chosen = generator.choice(len(chances), NODES, p=chances)
    barycentric = _draw_barycentric(generator, formulation.mesh.dim)
    kept = barycentric.min(1) > CLOSEST
    located, tangents = simplices.place(chosen[kept], barycentric[kept, 1:])

    u, term = level.approximation, formulation.domain_term
    jets = u.share * replace(u, values=values, share=1.0).jets(located)  # of Z's share in u
    with torch.no_grad():
        about = jets if formulation.quadratic else u.jets(located)
        root = term.root(term.coefficients(located.x, located.cells), about)
    determinants = stretch(torch.from_numpy(tangents).permute(1, 2, 0))
    integrand = (root * jets).sum((1, 2)).square().sum(0) * determinants

    samples = np.zeros(NODES)
    probabilities = _probability_density(barycentric[kept]) * chances[chosen[kept]]
    samples[kept] = np.nan_to_num(integrand.numpy(), posinf=0) / probabilities
    missed = (samples.mean() - squares.sum()) / 2
    stderr = samples.std() / NODES**0.5 / 2
    if missed > SIGNIFICANT * stderr:
        return missed, stderr
    return 0.0, 0.0


def _draw_barycentric(generator: np.random.Generator, dim: int) -> np.ndarray:
    """Draw points (NODES, d + 1) of a simplex, from an even mixture of the Dirichlet distributions."""
    concentrations = generator.choice(CONCENTRATIONS, (NODES, 1))
    gammas = generator.gamma(concentrations, size=(NODES, dim + 1)).clip(min=1e-300)
    return gammas / gammas.sum(1, keepdims=True)


def _probability_density(barycentric: np.ndarray) -> np.ndarray:
    """Evaluate that mixture's density, (N,), at points (N, d + 1)."""
    vertices = barycentric.shape[1]
    log_factors = gammaln(vertices * CONCENTRATIONS) - vertices * gammaln(CONCENTRATIONS)
    return np.exp(log_factors + np.log(barycentric).sum(1, keepdims=True) * (CONCENTRATIONS - 1)).mean(1)
