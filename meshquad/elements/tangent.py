"""The energy's second derivative on one part, kept as a small matrix D at each point of the rule.

An element's stiffness is the sum of Bᵀ D B over its points, where B is the table of the basis's local jets. D holds
the material and the element's geometry, so all the elements share one B. Elements come last in the arrays here, so
that each small product runs along them.
"""

from functools import cache

import numpy as np
import torch

from ..problems import NonlinearTerm
from .basis import FixedRule, Lagrange, lagrange, table
from .discrete import EnergyBatch
from .effort import COSTS
from .nodal import gathered, multiply, scatter
from .space import Space

RANK_TOLERANCE = 1e-10  # of a table's greatest singular value: a smaller one is rounding


class Tangent:
    """A part's second derivative in the K local jets that it depends on: the value, the derivatives, or both.

    The jets within this class are (m K, J, E). They carry the roots of the rule's weights, so that a plain sum
    integrates their products.

    Parameters
    ----------
    part : EnergyBatch
    basis : Lagrange
    matrices : ndarray (m K, m K, J, E)
        D. If it is the same throughout each element, J is 1 here and the tangent is `uniform`.
    span : tuple of int
        The start and the end of those K among the 1 + d local jets.
    """

    def __init__(self, part: EnergyBatch, basis: Lagrange, matrices: np.ndarray, span: tuple[int, int]) -> None:
        self.part = part
        self.matrices = np.ascontiguousarray(matrices)
        self.uniform = matrices.shape[2] == 1
        self._basis = basis
        self._span = span
        self._rule = part.batch.rule
        self._table = _weighted_table(basis, self._rule, span, self.uniform)  # B, (K, J, n)

    @property
    def product_cost(self) -> float:
        """The work of `add_product`."""
        unknowns = self.part.components * self.part.nodes.size
        jets, points, _ = self._table.shape
        per_entry = COSTS.uniform_entry * points if self.uniform else COSTS.varying_entry
        return unknowns * (COSTS.gather + COSTS.multiply * jets * points) + per_entry * self.matrices.size

    def add_product(self, state: np.ndarray, total: np.ndarray) -> None:
        """Add its product with a state's nodal values to `total`."""
        forms = self._times(self._nodal_jets(state, self._table))
        flat_table = self._table.reshape(-1, self._table.shape[2])
        scatter(flat_table.T @ forms.reshape(self.part.components, len(flat_table), -1), self.part.nodes, total)

    def add_whole_product(self, state: np.ndarray, total: np.ndarray) -> None:
        """Add its product with a whole state to `total`."""
        weighted = self._times(self._whole_jets(state)) * np.sqrt(self._rule.weights)[:, None]
        by_component = weighted.reshape(self.part.components, -1, *weighted.shape[1:])
        forms = np.zeros(self.part.shape)
        forms[:, :, slice(*self._span)] = np.moveaxis(by_component, 3, 0)
        self.part.add_forms(forms, total)

    def squares(self, state: np.ndarray) -> np.ndarray:
        """Give the squared energy norm of a whole state, by element (E,)."""
        if any(state[position] for position in self.part.samples):
            return self._squares(self._whole_jets(state))
        return self._squares(self._nodal_jets(state, self._table))

    def surplus_squares(self, state: np.ndarray, degrees: int) -> np.ndarray:
        """Give the same of the nodal values less their interpolant of so many `degrees` lower."""
        return self._squares(self._nodal_jets(state, self._table @ _surplus_matrix(self._basis, degrees)))

    def add_diagonal(self, total: np.ndarray) -> None:
        """Add its diagonal in the nodal values to `total`."""
        blocks = np.einsum("aiakje->aikje", self._by_component())  # of each component with itself
        subscripts = "ijn,kjn->nik" if self.uniform else "ijn,kjn->nikj"  # a uniform D lets the points be summed first
        products = np.einsum(subscripts, self._table, self._table)
        diagonals = products.reshape(len(products), -1) @ blocks.reshape(len(blocks), -1, blocks.shape[-1])
        scatter(np.ascontiguousarray(diagonals), self.part.nodes, total)

    def element_matrices(self, basis: Lagrange, rows: slice) -> np.ndarray:
        """Make the matrices (E, m, m, n, n) of some elements, for any basis whose products the rule integrates."""
        matrices = self._by_component()[..., rows].transpose(5, 0, 2, 1, 3, 4)  # (E, m, m, K, K, J)
        if self.uniform:
            return np.tensordot(matrices[..., 0], _integrated_products(basis, self._rule, self._span), 2)
        weighted = _weighted_table(basis, self._rule, self._span, self.uniform)
        forms = np.einsum("eabikj,knj->eabnij", np.ascontiguousarray(matrices), np.ascontiguousarray(weighted.mT))
        return np.tensordot(forms, weighted, 2).mT

    def _nodal_jets(self, state: np.ndarray, weighted_table: np.ndarray) -> np.ndarray:
        """Multiply a state's nodal values by a table (K, J, n)."""
        only_derivatives = self._span[0] > 0
        nodal = gathered(state, self.part.nodes, self.part.components, relative=only_derivatives)
        jets = weighted_table.reshape(-1, weighted_table.shape[2]) @ nodal
        return jets.reshape(len(self.matrices), weighted_table.shape[1], -1)

    def _whole_jets(self, state: np.ndarray) -> np.ndarray:
        """Evaluate a whole state, at the rule's own points."""
        jets = np.moveaxis(self.part.local_jets(state)[:, :, slice(*self._span)], 0, 3)
        jets = np.multiply(jets, np.sqrt(self._rule.weights)[:, None], order="C")
        return jets.reshape(-1, *jets.shape[2:])

    def _times(self, jets: np.ndarray) -> np.ndarray:
        """Multiply jets by D. If that varies, each point counts as an element with one point."""
        size = len(jets)
        vectors = jets if self.uniform else jets.reshape(size, 1, -1)
        products = np.empty_like(vectors)
        multiply(self.matrices.reshape(size, size, -1), vectors, products)
        return products.reshape(jets.shape)

    def _squares(self, jets: np.ndarray) -> np.ndarray:
        return np.einsum("aje,aje->e", jets, self._times(jets))

    def _by_component(self) -> np.ndarray:
        """View D as (m, K, m, K, J, E)."""
        components, jets = self.part.components, len(self._table)
        return self.matrices.reshape(components, jets, components, jets, *self.matrices.shape[2:])


def tangent_of(space: Space, part: EnergyBatch, state: np.ndarray, convex: bool) -> Tangent | None:
    """Differentiate a part's energy twice at a state. Give None if that is zero, as for a plain load."""
    batch, formulation = part.batch, space.formulation
    count = len(batch.elements)
    if formulation.quadratic:  # any state will do
        shape = formulation.components, 1 + batch.space_dim, batch.n_points
        jets = torch.zeros((), dtype=torch.float64).expand(shape)
    else:
        jets = part.jets(state)
    if not convex and isinstance(part.term, NonlinearTerm):
        is_root = False
        second = part.term.hessian(part.data, jets).numpy()
    else:
        is_root = True
        second = part.term.root(part.data, jets).numpy()
    second = _by_element(second, count, len(batch.rule))

    has_value = second[..., 0, :, :].any()
    has_derivatives = second[..., 1:, :, :].any()
    if not (has_value or has_derivatives):
        return None
    start = 0 if has_value else 1
    end = 1 + batch.rule.shape.dim if has_derivatives else 1

    def pulled_back(forms: np.ndarray) -> np.ndarray:
        """Turn forms (r, m, 1 + D, E, J) on jets into forms (E, r, m K, J) on the local jets that matter."""
        local = batch.pulled_back(forms.reshape(-1, *forms.shape[2:]))[:, :, start:end]
        return local.reshape(count, len(forms), -1, local.shape[3])

    if is_root:
        root = np.ascontiguousarray(pulled_back(second).transpose(1, 2, 3, 0))
        matrices = np.einsum("raje,rbje->abje", root, root)
    else:  # pull back the columns, and then the rows
        half = pulled_back(second.reshape(-1, *second.shape[2:])).transpose(2, 1, 0, 3)
        half = half.reshape(len(half), *second.shape[:2], *half.shape[2:])
        matrices = pulled_back(half).transpose(1, 2, 3, 0)
    return Tangent(part, space.bases[batch.block], matrices * batch.determinants.T, (start, end))


def _by_element(values: np.ndarray, count: int, points: int) -> np.ndarray:
    """Reshape values (..., E J or 1) to (..., E, J), or to (..., E, 1) if they are constant within each element."""
    if values.shape[-1] == 1:
        return np.broadcast_to(values[..., None], (*values.shape[:-1], count, 1))
    values = values.reshape(*values.shape[:-1], count, points)
    if (values == values[..., :1]).all():
        return values[..., :1]
    return values


@cache
def _weighted_table(basis: Lagrange, points: FixedRule, span: tuple[int, int], uniform: bool) -> np.ndarray:
    """Tabulate some jets of the basis, times the roots of the weights: (K, J, n).

    A uniform tangent needs only the table's products summed over the points, so J is then cut to the table's rank.
    """
    weighted = table(basis, points)[slice(*span)] * np.sqrt(points.weights)[:, None]
    if uniform:
        axes, singular_values, _ = np.linalg.svd(np.concatenate(weighted, 1), full_matrices=False)
        weighted = axes[:, singular_values > RANK_TOLERANCE * singular_values[0]].T @ weighted
    return np.ascontiguousarray(weighted)


@cache
def _surplus_matrix(basis: Lagrange, degrees: int) -> np.ndarray:
    """Make the matrix (n, n) that takes from nodal values their interpolant of so many `degrees` lower."""
    if basis.degree <= degrees:  # their mean stands in for an interpolant of degree 0
        return np.eye(len(basis)) - 1 / len(basis)
    lower = lagrange(basis.shape, basis.degree - degrees, basis.equispaced)
    return np.eye(len(basis)) - lower.values(basis.nodes) @ basis.values(lower.nodes)


@cache
def _integrated_products(basis: Lagrange, points: FixedRule, span: tuple[int, int]) -> np.ndarray:
    """Integrate the products of the basis's jets over the reference element: (K, K, n, n)."""
    weighted = _weighted_table(basis, points, span, True)
    return weighted.mT[:, None] @ weighted
