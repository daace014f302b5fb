"""Getting ready to check an estimate's gradient, or finding that it cannot be checked."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..quadrature.patches import Patches
from ..rules import Stream, uniform_points
from .derivatives import DifferentiatedIntegrand, directions_for
from .moving_jumps import Thresholds, has_moving_jump

FIRST_NODES = 5  # to learn whether there are gradients; not 2 or 3, which a function could take for its coordinates
GRAPH_NODES = 256  # to meet the parameters of each branch of the integrand
JUMP_NODES = 4096  # to tell a jump from a kink
BUDGET_SHARE = 1 / 20  # the most for one call

NOT_SEEN = "The integrand uses its parameters in too small a part of the mesh for the gradient to be checked."
NOT_TWICE = "The gradient cannot be checked, since the integrand's backward pass cannot itself be differentiated."
MOVING_JUMP = (
    "The integrand has a jump that moves with its parameters or the mesh's points, and the gradient leaves that "
    "motion out. Smooth the jump, as with torch.sigmoid."
)


def watch_gradient(integrand: DifferentiatedIntegrand, sets: list[Patches], stream: Stream, limit: int) -> str | None:
    """Give the integrand the directions of its derivatives, if it has any.

    Parameters
    ----------
    integrand : DifferentiatedIntegrand
    sets : list of Patches
        The whole mesh.
    stream : Stream
    limit : int
        The budget of the whole integration.

    Returns
    -------
    str or None
        Why a gradient of the estimate cannot be trusted, if it turns out to have one.
    """
    most = max(int(BUDGET_SHARE * limit), FIRST_NODES)
    if not integrand.has_gradients:
        _terms(integrand, list(_scattered(integrand, sets[:1], FIRST_NODES, stream)))
    if not integrand.has_gradients:
        return NOT_SEEN
    nodes = list(_scattered(integrand, sets, min(GRAPH_NODES, most), stream))
    first, second = _terms(integrand, nodes), _terms(integrand, nodes)
    integrand.directions = directions_for(first, second)
    if integrand.directions is None:
        return NOT_TWICE
    arguments = _arguments(integrand, nodes)
    with Thresholds() as thresholds:
        _values(integrand, arguments)
    if thresholds.met:
        arguments = _arguments(integrand, list(_scattered(integrand, sets, min(JUMP_NODES, most), stream)))
        if has_moving_jump(partial(_values, integrand, arguments)):
            return MOVING_JUMP
    return None


def _scattered(
    integrand: DifferentiatedIntegrand, sets: list[Patches], count: int, stream: Stream
) -> Iterator[tuple[Patches, Tensor]]:
    """Pick `count` patches in all by their measure, with a random point (d, 1, C) in each."""
    bounds = np.cumsum(np.concatenate([patches.portions(integrand.mesh.cell_measures) for patches in sets]))
    picks = np.searchsorted(bounds, (np.arange(count) + 0.5) / count * bounds[-1])
    for patches in sets:
        own = picks[(picks >= 0) & (picks < len(patches))]
        if len(own):
            yield patches.take(own), uniform_points(patches.shape, len(own), stream)[:, None]
        picks -= len(patches)


def _terms(integrand: DifferentiatedIntegrand, nodes: list[tuple[Patches, Tensor]]) -> Tensor:
    integrand.spend(sum(len(patches) for patches, _ in nodes))
    return torch.cat([integrand(patches, local, keep_graph=True).terms for patches, local in nodes], 2)


def _arguments(integrand: DifferentiatedIntegrand, nodes: list[tuple[Patches, Tensor]]) -> list[Tensor]:
    parts = [integrand.arguments(patches, local)[0] for patches, local in nodes]
    return [torch.cat(each) for each in zip(*parts, strict=True)]


def _values(integrand: DifferentiatedIntegrand, arguments: list[Tensor]) -> Tensor:
    integrand.spend(len(arguments[0]))
    return integrand.call(arguments)
