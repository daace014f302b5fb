"""The work that Gauss-Newton's training may take, and a network that is small enough to learn something with it."""

import math

from ...problems import Formulation
from ...rules import Seed
from ..network import Network
from ..network.default import default_network, default_widths, singularities_of
from ..trial.dirichlet import fixed_values
from .gauss_newton import first_step_work

WORK = {1: 4e6, 2: 4e6, 3: 1e7}  # by dimension, for the network alone and one component; a unit is about a point
SHARE_BEFORE_ELEMENTS = {1: 0.1, 2: 0.3, 3: 0.2}  # of that work
ALL_DIGITS = 5  # an error with this many is worth all that work. Elements make short work of one with fewer
LEAST_SHARE = 0.15  # of it, however loose the goal is
WANTED_STEPS = 25  # with fewer, a narrower network gets further than a wide one
NARROWEST = 6


def allowed_work(formulation: Formulation, effort: float, goal: float, before_elements: bool) -> float:
    """Give the work for a training that aims at a relative error of `goal`."""
    dim, components = formulation.mesh.dim, formulation.components
    work = effort * WORK[dim] * components**0.5
    if not before_elements:
        return work
    digits = max(-math.log10(goal), 0)
    share = min(max(digits / ALL_DIGITS, LEAST_SHARE**0.5), 1) ** 2
    return share * work * SHARE_BEFORE_ELEMENTS[dim] / components


def affordable_network(formulation: Formulation, effort: float, work: float, seed: Seed) -> Network:
    """Make the default network, narrowed until `work` pays for enough steps. A step's work grows as the width cubed."""
    found = singularities_of(formulation, fixed_values(formulation)[1])
    widths = default_widths(formulation, effort)
    while True:
        network = default_network(formulation, widths, found, False, seed)
        excess = WANTED_STEPS * first_step_work(formulation, network) / work
        if excess <= 1 or widths[0] <= NARROWEST:
            return network
        narrower = min(math.ceil(widths[0] / excess ** (1 / 3)), widths[0] - 1)
        widths = (max(narrower, NARROWEST),) * len(widths)
