"""The energy's second derivative in a state. It is applied element by element, and assembled only to be factored."""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array

from ..mesh.blocks import chunks
from ..problems import NonlinearTerm
from .basis import Lagrange, Rule, lagrange, table
from .discrete import DiscreteEnergy, Part, state_of
from .effort import COSTS
from .space import Space

ENTRIES_AT_ONCE = 1 << 22  # of element matrices
LEAST_VARIATION = 1e-7  # a constant u has no energy to compare an error with, so this share of its level stands in


class _Tangent:
    """A part's second derivative in the K local jets that it depends on: the value, the derivatives, or both.

    `matrices` are (E, m K, m K) if they are `uniform` within each element, and otherwise (E, m K, m K, J).
    """

    def __init__(self, part: Part, basis: Lagrange, matrices: np.ndarray, span: tuple[int, int]) -> None:
        self.part, self.span, self.rule = part, span, part.batch.rule
        self.uniform = matrices.shape[3] == 1
        self.matrices = np.ascontiguousarray(matrices[..., 0] if self.uniform else matrices)
        self.factor = _factor(basis, self.rule, span, self.uniform)  # (K, J, n), with the roots of the weights

    def times(self, jets: np.ndarray) -> np.ndarray:
        """Apply it to jets (E, m K, J)."""
        return self.matrices @ jets if self.uniform else np.einsum("eabj,ebj->eaj", self.matrices, jets)

    def apply(self, state: np.ndarray, out: np.ndarray) -> None:
        """Write each element's product with nodal values to `out` (E m n,)."""
        unknowns, factor = self.part.unknowns, self.factor.reshape(-1, self.factor.shape[2])
        jets = state.take(unknowns, mode="clip").reshape(-1, factor.shape[1]) @ factor.T
        forms = self.times(jets.reshape(len(unknowns), -1, self.factor.shape[1]))
        np.matmul(forms.reshape(jets.shape), factor, out=out.reshape(len(jets), -1))

    def jets_and_forms(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the local jets of a whole state, and its product with them times the rule's weights."""
        jets, span = self.part.local_jets(state), slice(*self.span)
        forms = np.zeros_like(jets)
        own = self.times(jets[:, :, span].reshape(len(jets), -1, jets.shape[3])) * self.rule.weights
        forms[:, :, span] = own.reshape(jets[:, :, span].shape)
        return jets, forms

    def top_squares(self, state: np.ndarray, basis: Lagrange, step: int) -> np.ndarray:
        """(E,) the squared energy norm of nodal values less their interpolant of `step` degrees lower."""
        jets = np.tensordot(state.take(self.part.unknowns), self.factor @ _top_part(basis, step), (2, 2))
        jets = jets.reshape(len(jets), -1, jets.shape[3])
        return np.einsum("eaj,eaj->e", jets, self.times(jets))

    def diagonals(self) -> np.ndarray:
        """(E, m, n)"""
        own = np.einsum("eaiak...->eaik...", self._by_component())
        pattern = "ijn,kjn->ikn" if self.uniform else "ijn,kjn->ikjn"
        return np.tensordot(own, np.einsum(pattern, self.factor, self.factor), own.ndim - 2)

    def element_matrices(self, basis: Lagrange, rows: slice | np.ndarray) -> np.ndarray:
        """(E, m, m, n, n) for any basis whose products the rule integrates."""
        factor, own = _factor(basis, self.rule, self.span, self.uniform), self._by_component()[rows].swapaxes(2, 3)
        if self.uniform:
            return np.tensordot(own, _products(basis, self.rule, self.span), 2)
        forms = np.einsum("eabikj,knj->eabnij", own, np.ascontiguousarray(factor.mT))
        return np.tensordot(forms, factor, 2).mT

    def _by_component(self) -> np.ndarray:
        count, components = self.part.unknowns.shape[:2]
        return self.matrices.reshape(count, *(components, len(self.factor)) * 2, *self.matrices.shape[3:])


class Stiffness:
    """The second derivative of `energy` at a state. If `convex`, its negative eigenvalues at each point are flipped."""

    def __init__(self, energy: DiscreteEnergy, state: np.ndarray, convex: bool = True) -> None:
        self.energy, self.space, self.convex = energy, energy.space, convex
        found = (_tangent(self.space, part, state, convex) for part in energy.parts)
        self._tangents = [each for each in found if each is not None]
        self._unknowns = np.concatenate([np.zeros(0, int), *(each.part.unknowns.ravel() for each in self._tangents)])
        self._ends = np.cumsum([0, *(each.part.unknowns.size for each in self._tangents)])
        self._products = np.empty(len(self._unknowns))
        self.cost = sum(_cost(each) for each in self._tangents)
        varying = sum(each.matrices.size for each in self._tangents)
        per_point = COSTS.tangent if self.space.formulation.quadratic else COSTS.hessian * self.space.shape[1]
        energy.effort.spend(per_point * self.space.shape[1] * energy.n_points + COSTS.tangent_entry * varying)

    def __matmul__(self, state: np.ndarray) -> np.ndarray:
        """Apply it to a state's nodal values alone."""
        self.energy.effort.spend(self.cost)

        def apply(numbers: range) -> None:
            for number in numbers:
                self._tangents[number].apply(state, self._products[self._ends[number] : self._ends[number + 1]])

        threads = min(torch.get_num_threads(), len(self._tangents) // 4)
        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(apply, (range(first, len(self._tangents), threads) for first in range(threads))))
        else:
            apply(range(len(self._tangents)))
        return np.bincount(self._unknowns, self._products, len(state))

    def diagonal(self) -> np.ndarray:
        entries = np.concatenate([np.zeros(0), *(each.diagonals().ravel() for each in self._tangents)])
        return np.bincount(self._unknowns, entries, len(self.energy.free))

    def product(self, state: np.ndarray) -> tuple[np.ndarray, float]:
        """Apply it to a whole state. Also give the square of the state's energy norm, summed with no cancellation."""
        self.energy.effort.spend(COSTS.product * self.cost)
        total, square = np.zeros(len(state)), 0.0
        for tangent in self._tangents:
            jets, forms = tangent.jets_and_forms(state)
            tangent.part.add_forms(forms, total)
            square += float(np.vdot(forms, jets))
        return total, square

    def norm(self, state: np.ndarray) -> float:
        """Give the energy norm of a whole state."""
        self.energy.effort.spend(COSTS.product * self.cost / 2)
        return math.sqrt(abs(sum(float(np.vdot(*each.jets_and_forms(state))) for each in self._tangents)))

    def mean_and_norm(self, state: np.ndarray) -> tuple[np.ndarray, float]:
        """Give the mean (m,) of a state's function, and the energy norm about it that errors are relative to.

        Measuring u from its own level keeps a solution at 300 K from looking better than one at 0.
        """
        formulation, mean = self.space.formulation, self.energy.mean(state)
        norm = self.norm(state - state_of(np.broadcast_to(mean, self.space.shape)))
        level = math.sqrt(formulation.scales.stiffness * formulation.mesh.measure * (mean @ mean)) / formulation.length
        return mean, max(norm, LEAST_VARIATION * level, 1e-150)

    def domain_squares(self, state: np.ndarray) -> np.ndarray:
        """Give, by element (E,), the domain term's share of the squared energy norm of a whole state."""
        squares = np.zeros(len(self.space.subdivision))
        for tangent in self._tangents:
            if tangent.rule.facet is None:
                squares[tangent.part.batch.elements] = np.einsum("emij,emij->e", *tangent.jets_and_forms(state))
        return np.abs(squares)

    def top_squares(self, state: np.ndarray, step: int = 1) -> np.ndarray:
        """Give, by element (E,), the squared energy norm of what the nodal values hold of the `step` top degrees."""
        self.energy.effort.spend(self.cost)
        squares = np.zeros(len(self.space.subdivision))
        for tangent in self._tangents:
            batch = tangent.part.batch
            squares[batch.elements] += tangent.top_squares(state, self.space.bases[batch.block], step)
        return np.abs(squares)

    def assemble(self, space: Space, chosen: np.ndarray | None = None) -> csr_array:
        """Assemble the lower triangle on a space of no higher degree, from all elements or the `chosen` (E,)."""
        components, size = space.shape[1], space.shape[0] * space.shape[1]
        total, waiting, count = csr_array((size, size)), [], 0
        for tangent in self._tangents:
            batch = tangent.part.batch
            basis = space.bases[batch.block]
            members = np.arange(len(batch.rows)) if chosen is None else np.flatnonzero(chosen[batch.elements])
            for some in chunks(len(members), ENTRIES_AT_ONCE // (4 * (components * len(basis)) ** 2)):
                nodes = space.nodes[batch.block][batch.rows[members[some]]].astype(np.int32)
                unknowns = nodes[:, None] * components + np.arange(components, dtype=np.int32)[:, None]
                matrices = tangent.element_matrices(basis, members[some])
                self.energy.effort.spend((COSTS.assembly if tangent.uniform else COSTS.curved_assembly) * matrices.size)
                waiting.append(_lower_entries(matrices, unknowns))
                count += len(waiting[-1][0])
                if count > max(ENTRIES_AT_ONCE, total.nnz):
                    total, waiting, count = total + _summed(waiting, size), [], 0
        return total + _summed(waiting, size) if waiting else total


def _tangent(space: Space, part: Part, state: np.ndarray, convex: bool) -> _Tangent | None:
    batch, formulation = part.batch, space.formulation
    shape = batch.x.shape[:2]
    if formulation.quadratic:
        jets = torch.zeros((), dtype=torch.float64).expand(space.shape[1], 1 + batch.x.shape[2], shape[0] * shape[1])
    else:
        jets = batch.in_space(part.local_jets(state))
    with torch.no_grad():
        if convex or not isinstance(part.term, NonlinearTerm):
            convex, second = True, part.term.root(part.data, jets).numpy()
        else:
            second = part.term.hessian(part.data, jets).numpy()
    if second.shape[-1] == 1:
        second = np.broadcast_to(second[..., None], (*second.shape[:-1], shape[0], 1))
    else:
        second = second.reshape(*second.shape[:-1], *shape)
        second = second[..., :1] if (second == second[..., :1]).all() else second
    has_value, has_slopes = second[..., 0, :, :].any(), second[..., 1:, :, :].any()
    if not (has_value or has_slopes):
        return None
    span = (0 if has_value else 1), (1 + batch.duals.shape[1] if has_slopes else 1)

    def pulled_back(forms: np.ndarray) -> np.ndarray:
        """From (r, m, 1 + D, E, J) to (E, r, m K, J)."""
        local = batch.pulled_back(forms.reshape(-1, *forms.shape[2:]))[:, :, slice(*span)]
        return local.reshape(shape[0], len(forms), -1, local.shape[3])

    if convex:
        root = pulled_back(second)
        matrices = np.einsum("eraj,erbj->eabj", root, root)
    else:
        half = pulled_back(second.reshape(-1, *second.shape[2:])).transpose(2, 1, 0, 3)
        matrices = pulled_back(half.reshape(len(half), *second.shape[:2], *half.shape[2:]))
    return _Tangent(part, space.bases[batch.block], matrices * batch.sizes[:, None, None], span)


@cache
def _factor(basis: Lagrange, points: Rule, span: tuple[int, int], uniform: bool) -> np.ndarray:
    """The table of jets times the roots of the weights. For a uniform tangent, in as few rows as its rank."""
    factor = table(basis, points)[slice(*span)] * np.sqrt(points.weights)[:, None]
    if uniform:
        axes, sizes, _ = np.linalg.svd(np.concatenate(factor, 1), full_matrices=False)
        factor = axes[:, sizes > 1e-10 * sizes[0]].T @ factor
    return np.ascontiguousarray(factor)


@cache
def _top_part(basis: Lagrange, step: int) -> np.ndarray:
    """(n, n) takes nodal values to themselves less their interpolant of `step` degrees lower."""
    if basis.degree <= step:
        return np.eye(len(basis)) - 1 / len(basis)
    lower = lagrange(basis.shape, basis.degree - step, basis.equispaced)
    return np.eye(len(basis)) - lower.values(basis.nodes) @ basis.values(lower.nodes)


@cache
def _products(basis: Lagrange, points: Rule, span: tuple[int, int]) -> np.ndarray:
    """(K, K, n, n) the integrals of the products of the basis's jets."""
    factor = _factor(basis, points, span, True)
    return factor.mT[:, None] @ factor


def _cost(tangent: _Tangent) -> float:
    unknowns, (size, points, _) = tangent.part.unknowns, tangent.factor.shape
    pointwise = COSTS.uniform_entry * points if tangent.uniform else COSTS.varying_entry
    return unknowns.size * (COSTS.gather + COSTS.multiply * size * points) + pointwise * tangent.matrices.size


def _lower_entries(matrices: np.ndarray, unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows = np.broadcast_to(unknowns[:, :, None, :, None], matrices.shape)
    columns = np.broadcast_to(unknowns[:, None, :, None, :], matrices.shape)
    lower = rows >= columns
    return matrices[lower], rows[lower], columns[lower]


def _summed(entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]], size: int) -> csr_array:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape=(size, size)).tocsr()
