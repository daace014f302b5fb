"""The trial function in plain torch, for derivatives of any order in x and in the mesh's points.

It is several times slower than `TrialFunction.prepare`, which gives first derivatives only, and serves all else.
"""

import numpy as np
import torch
from torch import Tensor

from ...mesh import core_of
from ...mesh.maps import Geometry, reference_of
from ...problems.datum import learning
from ...quadrature.mapped import LocatedPoints
from ...support.derivatives import slopes
from ...support.devices import moved
from .cutoff import BoxCutoff, MeshCutoff
from .function import TrialFunction


class TrialGraph:
    """Gives u (N, m) at located points, with a graph to the tensor x (N, D) that holds them.

    Without `network`, the network counts as zero, which leaves a function that carries the Dirichlet data.
    """

    def __init__(self, function: TrialFunction, network: bool = True) -> None:
        self._function = function
        self._with_network = network
        self._corrections = function.corrections if network else function.data_corrections
        self._geometry: Geometry = core_of(function.formulation.source).geometry

    @learning()
    def __call__(self, located: LocatedPoints, x: Tensor) -> Tensor:
        function, cells = self._function, located.cells
        if not len(cells):
            return x.sum(1, keepdim=True).expand(-1, function.formulation.components)
        reference = reference_of(self._geometry, cells, located.reference, x)
        u = self._corrected(len(self._corrections), cells, reference, function.outputs_in(cells))
        if not isinstance(function.cutoff, BoxCutoff):
            return u
        return function.cutoff.level + function.cutoff.factor(x)[:, None] * u

    def _corrected(self, count: int, cells: np.ndarray, reference: Tensor, materials: np.ndarray) -> Tensor:
        """Evaluate the network after the first `count` corrections. Each reads the one before at projected points."""
        if not count:
            return self._network(cells, reference, materials)
        target, faces = self._corrections[count - 1]
        subject = np.flatnonzero(materials < target) if isinstance(target, int) else np.arange(len(cells))
        found = faces.blend(cells[subject], reference[subject], self._function.depth)
        if found is None:
            return self._corrected(count - 1, cells, reference, materials)
        rows = subject[found.points.numpy()]
        both = np.concatenate([np.arange(len(cells)), rows])
        before = self._corrected(count - 1, cells[both], torch.cat([reference, found.reference]), materials[both])
        u, at_feet = before.split([len(cells), len(rows)])
        if isinstance(target, int):
            gap = self._network(cells[rows], found.reference, np.full(len(rows), target)) - at_feet
        else:
            gap = (target.values(self._geometry, cells[rows], found.reference, found.span) - at_feet) * target.mask
        return u.index_add(0, torch.from_numpy(rows), found.weight[:, None] * gap)

    def _network(self, cells: np.ndarray, reference: Tensor, materials: np.ndarray) -> Tensor:
        """Evaluate the outputs (N, m) of the network that belong to each point's material, or G + φ N."""
        function, components = self._function, self._function.formulation.components
        if not self._with_network:
            return reference.new_zeros(len(cells), components)
        modes = function.fields["modes"].graph(cells, reference) if function.modes else None
        outputs = moved(function.model.values(self._geometry.at(cells, reference)[0], materials, modes))
        outputs = outputs.reshape(len(cells), -1, components)
        if isinstance(function.cutoff, MeshCutoff):
            products = outputs * function.cutoff.factor_graph(cells, reference)
            return function.cutoff.extension_graph(cells, reference) + products.sum(1)
        return outputs[np.arange(len(cells)), materials]


def jets_of(u: Tensor, x: Tensor) -> Tensor:
    """Give the jets (m, 1 + D, N) of values (N, m) that have a graph to their points x."""
    return torch.cat([u[..., None], slopes(u, x)], 2).permute(1, 2, 0)
