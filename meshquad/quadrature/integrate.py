"""Integrals over a mesh, with an error bar."""

import torch
from scipy.special import stdtrit

from ..errors import warn
from ..functions import Data, PointFunction
from ..mesh import Mesh
from .estimate import Estimate
from .quadrature import Quadrature

_DRAWS = 16
_MOST_POINTS = 1 << 20


def integrate(
    integrand: Data, mesh: Mesh, *, rtol: float = 1e-6, atol: float = 0.0, rule: str = "P2", seed: int | None = None
) -> Estimate:
    """Integrate a formula or a function of points (N, D), with more nodes until the 95 % interval is small enough."""
    function = PointFunction(integrand, "the integrand", shape=())
    quadrature, used = Quadrature(mesh, rule, seed=seed), 0

    def estimate() -> tuple[float, float, float]:
        draws = (quadrature.sample() for _ in range(_DRAWS))
        sums = torch.stack([function(nodes) @ weights for nodes, weights in draws])
        stderr = float(sums.std()) / _DRAWS**0.5 + 1e-15 * float(sums.abs().max())
        return float(sums.mean()), stderr, stderr * float(stdtrit(_DRAWS - 1, 0.975))

    if not quadrature.unbiased:
        warn(f'The rule "{rule}" is biased on purpose: its error bar does not cover its error.')
    while True:
        value, _, half = estimate()
        used += _DRAWS * quadrature.n_points
        if half <= max(atol, rtol * abs(value)) / 2 or quadrature.n_points >= _MOST_POINTS or mesh.dim == 0:
            break
        quadrature._arrange(quadrature._sets, 4 * quadrature.n_points)
    # Answering from the draws that decided when to stop would bias the result.
    value, stderr, half = estimate()
    converged = half <= max(atol, rtol * abs(value))
    if not converged:
        warn(f"The integral did not reach its tolerance: it is {value:.12g} ± {stderr:.2g}.")
    return Estimate(value, stderr, (value - half, value + half), used + _DRAWS * quadrature.n_points, converged)
