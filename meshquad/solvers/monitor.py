"""The network's error while it trains."""

import numpy as np
import torch
from torch import Tensor

from ..elements import ResidualEstimator
from ..mesh.blocks import chunks
from ..quadrature.mapped import LocatedPoints
from ..ritz.network import passes_of
from ..ritz.network.backpropagation import Backpropagation
from ..ritz.network.models import Model, count_parameters
from ..ritz.trial import TrialFunction
from ..support.devices import moved
from ..support.ranks import Ranks

NODES_PER_PARAMETER = {1: 2, 2: 6, 3: 4}  # by dimension: enough for elements to resolve a network's error
PARAMETERS = (200, 800)  # the range in which their number counts
AT_ONCE = 1 << 13


class Monitor:
    """Estimates a trial function's error at its present parameters. Every rank gets the same figure."""

    def __init__(self, function: TrialFunction, ranks: Ranks) -> None:
        self._function = function
        self._ranks = ranks
        self._passes = passes_of(function.model)
        formulation = function.formulation
        count = count_parameters(function.model) / formulation.components
        least_nodes = NODES_PER_PARAMETER[formulation.mesh.dim] * float(np.clip(count, *PARAMETERS))
        self.estimator = ResidualEstimator(formulation, self._prepare, least_nodes)

    def error(self) -> float:
        return float(self._ranks.first(torch.tensor([self.estimator.error()], dtype=torch.float64)))

    def mean(self) -> float:
        """Give the mean of u's first component."""
        return float(self._ranks.first(torch.from_numpy(self.estimator.mean()))[0])

    def _prepare(self, located: LocatedPoints) -> "_Prepared":
        return _Prepared(self._function, self._passes, located)


class _Prepared:
    """Fixed points. A call gives the trial function's jets at them, for its present parameters."""

    def __init__(self, function: TrialFunction, passes: Model | Backpropagation, located: LocatedPoints) -> None:
        self._passes = passes
        self._corrections = [function.prepare(located.take(part)) for part in chunks(len(located.cells), AT_ONCE)]
        self.nbytes = sum(each.nbytes for each in self._corrections)

    def __call__(self) -> Tensor:
        parts = [each.apply(self._passes.look(each.inputs)) for each in self._corrections]
        return moved(torch.cat(parts, 2))
