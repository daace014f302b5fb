"""The trial function of a family at some points, as an affine function of its network's last layer."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...mesh.blocks import as_array, chunks
from ...quadrature.mapped import LocatedPoints
from ...support.devices import ordinary_tensors
from ..network.family import FamilyNetwork
from .function import TrialFunction
from .points import Found, locate, nodes_of

MOST_AT_ONCE = 20_000  # points, at each of which all the bⱼ are held


class LastLayer:
    """Does once all the work at N points that the members share. Each has n weights, for all the outputs in turn.

    Attributes
    ----------
    at_rest : Tensor (m, 1 + D, N)
        The jets of u for weights of zero, with the function's own Dirichlet data.
    """

    def __init__(self, function: TrialFunction, located: LocatedPoints) -> None:
        network = function.model.module
        assert isinstance(network, FamilyNetwork)
        self._components, self._spread = function.formulation.components, network.spread
        self._correction = correction = function.prepare(located)
        level = network.level.new_zeros(len(network.level), *correction.inputs.shape[1:])
        level[:, 0] = network.level[:, None]
        self.at_rest = correction.apply(level)
        self._located = located

        # For each material, the points that read its outputs and the bⱼ there.
        materials = len(network.level) // self._components
        if correction.outputs is None:
            self._places: list[Any] = [slice(None)] * materials
            self._bases = [network.basis(correction.inputs)] * materials
        else:
            self._places = [each.flatten().nonzero()[:, 0] for each in correction.outputs]
            order = torch.cat(self._places)
            self._order = order.argsort()
            bases = network.basis(correction.inputs[..., order]).split([len(each) for each in self._places], 2)
            self._bases = [each.contiguous() for each in bases]

    def at_rest_for(self, member: TrialFunction) -> Tensor:
        """Give the same with another member's Dirichlet data."""
        constant: Tensor | None
        if member.cutoff is None:
            constant = member.data_jets(self._located).to(self.at_rest)
        else:
            constant = member.prepare(self._located).constant
        own = self._correction.constant
        return self.at_rest + (0 if constant is None else constant) - (0 if own is None else own)

    def changes(self, weights: Tensor) -> Tensor:
        """Give the jets (G, m, 1 + D, N) that some members' weights (G, n) add to u."""
        correction, count = self._correction, len(weights)
        by_output = weights.view(count, len(self._spread), -1) * self._spread[:, None]
        by_material = by_output.unflatten(1, (-1, self._components)).transpose(0, 1).flatten(1, 2)
        parts = [torch.tensordot(own, basis, 1) for own, basis in zip(by_material, self._bases, strict=True)]
        if correction.outputs is None:
            jets = torch.cat(parts) if len(parts) > 1 else parts[0]
        else:
            jets = torch.cat(parts, 2).flatten(0, 1).index_select(1, self._order).view(*parts[0].shape[:2], -1)
        # The correction treats all components alike, so the members pass for more of those.
        masks = None if correction.masks is None else correction.masks.repeat(count, 1, 1)
        factors = None if correction.factors is None else correction.factors.repeat(1, count, 1, 1)
        linear = replace(correction, outputs=None, constant=None, masks=masks, factors=factors)
        return linear.apply(jets).unflatten(0, (count, self._components))

    def gradients(self, cotangents: Tensor) -> Tensor:
        """Turn G cotangents (m, 1 + D, G, N) of u into gradients (G, n) in the weights."""
        pairs = zip(self._pulled(cotangents), self._bases, strict=True)
        return torch.stack(
            [own.permute(2, 0, 1, 3).flatten(2) @ basis.flatten(1).T for own, basis in pairs], 1
        ).flatten(1)

    def add_squares(self, cotangent: Tensor, matrix: Tensor) -> None:
        """Add JᵀJ to a matrix (n, n), where J has the gradient of a cotangent (m, 1 + D, N) at each point apart."""
        correction = self._correction
        owners = torch.cat([torch.arange(correction.count).to(correction.rows), correction.rows])
        blocks = []  # for each material, the points whose u depends on its weights, and their rows of J
        for place, own, basis in zip(self._places, self._pulled(cotangent[:, :, None]), self._bases, strict=True):
            points, rows = owners[place].unique(return_inverse=True)
            terms = sum(own[:, axis] * basis[:, axis] for axis in range(basis.shape[1])).flatten(0, 1)  # type: ignore[union-attr]
            blocks.append((points, terms.new_zeros(len(terms), len(points)).index_add_(1, rows, terms)))
        by_material = matrix.view(len(blocks), len(terms), len(blocks), len(terms))
        for i, (points, rows) in enumerate(blocks):
            by_material[i, :, i] += rows @ rows.T
            for j, (others, theirs) in enumerate(blocks[:i]):
                shared = rows[:, torch.isin(points, others)] @ theirs[:, torch.isin(others, points)].T
                by_material[i, :, j] += shared
                by_material[j, :, i] += shared.T

    def _pulled(self, cotangents: Tensor) -> list[Tensor]:
        """Turn cotangents (m, 1 + D, R, N) of u into those of each material's outputs, at its own points."""
        pulled = replace(self._correction, outputs=None).transpose(cotangents).unflatten(0, (-1, self._components))
        spreads = self._spread.view(-1, self._components, 1, 1, 1)
        return [pulled[each % len(pulled)][..., own] * spreads[each] for each, own in enumerate(self._places)]


class Queries:
    """Evaluates any members of a family at once, with a graph to their values alone.

    The work at the points is kept, so a further query at the same ones, as in an inverse problem, takes only products.
    """

    def __init__(self, function: TrialFunction) -> None:
        self._function = function
        self._last: tuple[np.ndarray, Found, LastLayer | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    @staticmethod
    def suit(function: TrialFunction) -> bool:
        """Say whether the members differ in the last layer's weights alone."""
        formulation = function.formulation
        shared = formulation.domain.morph is None and not formulation.statement.readings["fixed"]
        return shared and isinstance(function.model.module, FamilyNetwork)

    def __call__(self, x: Any, order: int, values: dict[str, Any]) -> list[Tensor]:
        """Give u, and with an `order` of 1 also ∇u."""
        function, formulation = self._function, self._function.formulation
        network: Any = function.model.module
        assert formulation.parameters is not None
        columns, is_batch = formulation.parameters.columns(values)
        given, last = as_array(nodes_of(x)), self._last
        if given.ndim and len(given) > MOST_AT_ONCE:
            parts = [self(given[rows], order, values) for rows in chunks(len(given), MOST_AT_ONCE)]
            return [torch.cat(each, int(is_batch)) for each in zip(*parts, strict=True)]
        if last is None or last[0].dtype != given.dtype or not np.array_equal(last[0], given):
            with ordinary_tensors(), torch.no_grad():
                found = locate(formulation, x)
                last = given.copy(), found, LastLayer(function, found.located) if found.inside.any() else None
            self._last = last
        _, found, layer = last
        psi = network.polynomials(formulation.parameters.scaled(columns).T.to(network.series))
        if layer is None:
            jets = psi.new_zeros(len(psi), formulation.components, 1 + found.located.x.shape[1], 0)
        else:
            jets = layer.at_rest + layer.changes(psi @ network.series.flatten(0, 1).T)
        jets = found.spread(jets.permute(3, 0, 1, 2)).transpose(0, 1)
        jets = jets[:, :, 0] if formulation.scalar else jets
        jets = jets if is_batch else jets[0]
        return [jets[..., 0], jets[..., 1:]][: order + 1]
