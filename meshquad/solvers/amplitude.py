"""The last check of a training: its result must have no more energy than the Dirichlet data alone.

Let T be the trial function, and G the same with the network set to zero. The first weights are random, so T starts
above G as a rule, and a run that is short or noisy may end there too. Every G + α (T - G) meets the data, so the
network is then scaled by the α that does best, which at worst is zero.
"""

import logging
import math

import torch
from torch import Tensor

from ..ritz.training.gradient import EnergyGradient
from ..ritz.training.nodes import affordable_rule
from ..ritz.trial import TrialFunction
from ..rules import Stream
from ..support.ranks import Ranks

log = logging.getLogger(__name__)

_DRAWS = 8
_FEW_NODES, _MANY_NODES = 2000, 40_000  # in a draw: to pass a plainly good result, and to judge any other
_SURE, _LIKELY = 5.0, 2.0  # standard errors by which a gain must exceed its noise, at each of those two stages
_LEEWAY = 2.5  # the factor on those nodes that a better rule is worth
_HALVINGS = 20  # of α; a network that is a million times too large holds nothing of use


def limit_energy(function: TrialFunction, stream: Stream, ranks: Ranks) -> float:
    """Scale the network down, unless fresh draws show that it lowers the energy.

    Returns
    -------
    float
        The factor α that was applied, which is 1 if the network was left alone.
    """
    whole = torch.ones(1, dtype=torch.float64)
    if _bounds(function, whole, _FEW_NODES, _SURE, stream.child(0), ranks)[0] <= 0:
        return 1.0
    # For a quadratic energy, the best of these has 97 % of the gain of the best α of all.
    amplitudes = 2 ** -torch.arange(0, _HALVINGS, 0.5, dtype=torch.float64)
    bounds = _bounds(function, amplitudes, _MANY_NODES, _LIKELY, stream.child(1), ranks)
    if bounds[0] <= 0:
        return 1.0
    amplitude = float(amplitudes[bounds.argmin()]) if bounds.min() < 0 else 0.0
    log.info("The network does not lower the energy of the Dirichlet data, so it is scaled by %.2g", amplitude)
    function.model.scale(amplitude)
    return amplitude


def _bounds(
    function: TrialFunction, amplitudes: Tensor, points: int, margin: float, stream: Stream, ranks: Ranks
) -> Tensor:
    """Bound from above how far each of the amplitudes (A,) raises the energy over that of G.

    All are measured on the same draws, so that what they share adds no noise.
    """
    rule, points = affordable_rule(function, points, None, _LEEWAY)
    sampler = EnergyGradient(function, rule, points, null_form=False, ranks=ranks)
    with_zero = torch.nn.functional.pad(amplitudes, (1, 0))
    energies = ranks.total(sampler.scaled_energies(with_zero, _DRAWS, stream.of_rank(ranks)))
    if not energies[0].isfinite().all():  # a density may refuse G, and any result is then better
        return torch.full_like(amplitudes, -math.inf)
    rises = energies[1:] - energies[0]
    bounds = rises.mean(1) + margin * rises.std(1) / math.sqrt(_DRAWS)
    return ranks.first(bounds.nan_to_num(math.inf))
