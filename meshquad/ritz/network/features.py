"""The inputs of the built-in network: scaled coordinates, and functions that a smooth network cannot make."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .polynomials import Polynomials
from .singular_jets import SingularJets
from .singularity import Singularity


@dataclass(frozen=True)
class Features:
    """The inputs of a network, in four kinds.

    1. The scaled coordinates t = matrix @ (x - centre).
    2. Some of the mesh's lowest `modes`.
    3. The functions of the singularities, each as (f - shift) × scale. Those that enter the first layer come first.
    4. The products of Chebyshev polynomials in 2t, of degrees 2 to `degree`.
    """

    centre: list[float]
    matrix: list[list[float]]
    singularities: list[Singularity] = field(default_factory=list)
    shift: list[float] = field(default_factory=list)
    scale: list[float] = field(default_factory=list)
    degree: int = 1
    thin_axes: int = 0  # how many of the first axes cross a slender body
    thin_degree: int = 0  # the most that the polynomials have in those
    modes: int = 0

    @classmethod
    def unit(cls, dim: int) -> "Features":
        """Make the inputs for points about the unit cube: their coordinates alone."""
        return cls([0.5] * dim, np.eye(dim).tolist())

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Features":
        """Make the inputs that `record` described. Older files have no thin axes and no modes."""
        singularities = [Singularity(**each) for each in record["singularities"]]
        return cls(
            record["centre"],
            record["matrix"],
            singularities,
            record["shift"],
            record["scale"],
            record["degree"],
            record.get("thin_axes", 0),
            record.get("thin_degree", 0),
            record.get("modes", 0),
        )

    def record(self) -> dict[str, Any]:
        """Describe the inputs in a form that JSON can hold."""
        return asdict(self)

    @property
    def count(self) -> int:
        """The number of inputs."""
        return len(self.matrix) + self.modes + self.singular + len(self.polynomials.powers)

    @cached_property
    def inner(self) -> int:
        """The number of those that enter the first layer."""
        return len(self.matrix) + self.modes + sum(each.inner for each in self.singularities)

    @cached_property
    def singular(self) -> int:
        """The number of singular functions."""
        return sum(each.count for each in self.singularities)

    @cached_property
    def polynomials(self) -> Polynomials:
        return Polynomials(np.array(self.matrix), self.degree, self.thin_axes, self.thin_degree)

    @cached_property
    def _singular_jets(self) -> SingularJets:
        # Where each singularity's functions in turn go among the inputs.
        last_layer_only = np.concatenate([np.arange(each.count) >= each.inner for each in self.singularities])
        places = np.argsort(np.argsort(last_layer_only, kind="stable"))
        if self.scale:
            shift, scale = np.array(self.shift), np.array(self.scale)
        else:
            shift, scale = np.zeros(len(places)), np.ones(len(places))
        return SingularJets(self.singularities, len(self.matrix) + self.modes + places, shift[places], scale[places])

    def lift(self, x: Tensor, materials: np.ndarray, modes: Tensor | None = None) -> Tensor:
        """Give the jets (F, 1 + D, N) of all but the polynomials, as the outputs for `materials` (N,) see them."""
        points = np.ascontiguousarray(x.detach().numpy().T, np.float64)
        matrix = np.array(self.matrix)
        jets = np.empty((len(matrix) + self.modes + self.singular, 1 + len(points), len(x)))
        jets[: len(matrix), 0] = matrix @ (points - np.array(self.centre)[:, None])
        jets[: len(matrix), 1:] = matrix[..., None]
        if modes is not None:
            jets[len(matrix) : len(matrix) + self.modes] = modes.numpy() / 2  # to span about 1, as the others do
        if self.singularities:
            self._singular_jets.fill(points, materials, jets)
        return torch.from_numpy(jets)

    def values(self, x: Tensor, materials: np.ndarray | None, modes: Tensor | None = None) -> Tensor:
        """Evaluate the same, (N, F), at points (N, D), for autograd. Only singular ones need the `materials`."""
        # Under torch.vmap, older versions of torch fail in `new_tensor`.
        centre, matrix = (torch.tensor(each, dtype=x.dtype, device=x.device) for each in (self.centre, self.matrix))
        t = (x - centre) @ matrix.T
        first = [t[:, :0]]
        later = []
        for each in self.singularities:
            own = np.arange(len(x)) if each.material is None else np.flatnonzero(materials == each.material)
            found = x.new_zeros(len(x), each.count).index_copy(0, torch.from_numpy(own), each.values(x[own]))
            first.append(found[:, : each.inner])
            later.append(found[:, each.inner :])
        singular = torch.cat(first + later, 1)
        if self.scale:
            singular = (singular - x.new_tensor(self.shift)) * x.new_tensor(self.scale)
        return torch.cat([t, singular] if modes is None else [t, modes / 2, singular], 1)
