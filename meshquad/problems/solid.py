"""The two terms of an elastic body's energy: its strain with any body force, and the loads on its boundary."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .builder import Totals
from .data import Piecewise
from .domain import Revolution, weighted
from .terms import Coefficients
from .values import Parametric


def _hoop_strain(data: Coefficients, jets: Tensor) -> Tensor:
    return data["hoop"] * jets[0, 0] + data["hoop_on_axis"] * jets[0, 1]


def stresses(data: Coefficients, jets: Tensor) -> tuple[Tensor, Tensor]:
    """Give σ along the mesh's axes, (D, D, N), and across its plane, (N,), which means nothing in plane stress."""
    gradient = jets[:, 1:]
    across = isotropic = data["lambda"] * gradient.diagonal().sum(1)
    if "swelling" in data:
        across = isotropic = isotropic - data["bulk"] * data["swelling"]
    if "hoop" in data:
        hoop = _hoop_strain(data, jets)
        isotropic = isotropic + data["lambda"] * hoop
        across = isotropic + 2 * data["mu"] * hoop
    stress = data["mu"] * (gradient + gradient.transpose(0, 1))
    stress.diagonal().add_(isotropic[:, None])
    return stress, across


@dataclass
class Solid(Parametric):
    """The domain term ½ σ:ε - f·u."""

    young: Piecewise
    poisson: Piecewise
    force: Piecewise
    totals: Totals
    thermal: list[Piecewise]  # the expansion and the temperature, or neither
    mass: Piecewise | None  # in a unit of volume
    plane: str | None
    revolution: Revolution | None

    @property
    def _directions(self) -> int:
        """The number of directions in which the body would swell against a stress."""
        return 2 if self.plane == "stress" else 3

    def moduli(self, x: Tensor, cells: np.ndarray) -> Coefficients:
        """Give Lamé's "mu" and "lambda". In plane stress, the latter is the reduced one."""
        young, ratio = self.young(x, cells), self.poisson(x, cells)
        mu = young / (2 + 2 * ratio)
        if self.plane == "stress":
            return {"mu": mu, "lambda": 2 * mu * ratio / (1 - ratio)}
        return {"mu": mu, "lambda": 2 * mu * ratio / (1 - 2 * ratio)}

    def confined_modulus(self, x: Tensor, cells: np.ndarray) -> Tensor:
        """Give λ + 2μ, the stiffness against a compression with no room to spread sideways."""
        moduli = weighted(self.moduli(x, cells), self.revolution, x)
        return moduli["lambda"] + 2 * moduli["mu"]

    def law(self, x: Tensor, cells: np.ndarray, for_the_turn: bool = True) -> Coefficients:
        """Give what the stress depends on. The thermal strain is "swelling", and "bulk" its stress if it is stopped.

        In a body of revolution the moduli carry the length of the turn, as an energy needs, if `for_the_turn`.
        """
        data = self.moduli(x, cells)
        if for_the_turn:
            data = weighted(data, self.revolution, x)
        if self.thermal:
            expansion, temperature = self.thermal
            data["swelling"] = expansion(x, cells) * temperature(x, cells)
            data["bulk"] = 2 * data["mu"] + self._directions * data["lambda"]
        if self.revolution:
            data["hoop"], data["hoop_on_axis"] = self.revolution.hoop_factors(x)
        return data

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        force = self.totals.added_to(self.force(x, cells), x, cells)
        return self.law(x, cells) | weighted({"f": force}, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        stress, across = stresses(data, jets)
        work = (stress * jets[:, 1:]).sum((0, 1))
        if "hoop" in data:
            work = work + across * _hoop_strain(data, jets)
        if "swelling" in data:
            trace = stress.diagonal().sum(1)
            if self._directions > len(jets):
                trace = trace + across
            work = work - trace * data["swelling"]
        return work / 2 - (data["f"] * jets[:, 0]).sum(0)

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        stress, across = stresses(data, jets)
        derivative = torch.cat([-data["f"].expand_as(jets[:, 0])[:, None], stress], 1)
        if "hoop" in data:
            derivative[0, 0] += across * data["hoop"]
            derivative[0, 1] += across * data["hoop_on_axis"]
        return derivative

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        """Apply the square root of ε → 2με + λ tr(ε) I to an orthonormal basis of the symmetric matrices.

        That root is ε → shear ε + bulk tr(ε) I. In a body of revolution, the hoop strain is the last of the basis.
        """
        dim = len(jets)
        hoops = int("hoop" in data)
        normal_strains = dim + hoops
        shear = (2 * data["mu"]).sqrt()
        bulk = ((2 * data["mu"] + normal_strains * data["lambda"]).sqrt() - shear) / normal_strains

        pairs = torch.triu_indices(dim, dim).T.tolist()
        root = jets.new_zeros(len(pairs) + hoops, dim, 1 + dim, len(bulk))
        for row, (i, j) in zip(root[:, :, 1:], pairs, strict=False):
            if i == j:
                row[i, i] = shear
                row.diagonal().add_(bulk[:, None])
            else:
                row[i, j] = row[j, i] = shear / 2**0.5
        if hoops:
            root[-1, :, 1:].diagonal().add_(bulk[:, None])
            traces = [float(i == j) for i, j in pairs]
            of_hoop = torch.stack([*(bulk * trace for trace in traces), bulk + shear])
            root[:, 0, 0] += of_hoop * data["hoop"]
            root[:, 0, 1] += of_hoop * data["hoop_on_axis"]
        return root


@dataclass
class Load(Parametric):
    """The boundary term -t·u."""

    traction: Piecewise
    pressure: Piecewise
    totals: Totals
    revolution: Revolution | None

    def coefficients(self, x: Tensor, cells: np.ndarray, normals: Tensor | None = None) -> Coefficients:
        assert normals is not None
        traction = self.traction(x, cells, normals) - self.pressure(x, cells, normals) * normals.T
        return weighted({"t": self.totals.added_to(traction, x, cells, normals)}, self.revolution, x)

    def density(self, data: Coefficients, jets: Tensor) -> Tensor:
        return -(data["t"] * jets[:, 0]).sum(0)

    def derivative(self, data: Coefficients, jets: Tensor) -> Tensor:
        return torch.cat([-data["t"][:, None], torch.zeros_like(jets[:, 1:])], 1)

    def root(self, data: Coefficients, jets: Tensor) -> Tensor:
        return jets.new_zeros(0, *jets.shape)
