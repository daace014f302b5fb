"""The stiffness K, which is the energy's second derivative in a state, and its pencil K + σ M with the mass.

K is applied element by element, and assembled only to be factored. It is kept as a small matrix D, the *tangent*, at
each point of the rule. An element's stiffness is the sum of Bᵀ D B over its points, where B is the table of the basis's
local jets. D holds the material and the element's geometry, so all the elements share one B. Elements come last in the
arrays here, so that each small product runs along them.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..mesh.blocks import chunks
from ..problems import Formulation, NonlinearTerm
from ..problems.derived import Field, Inertial, Mass
from ..problems.values import TIME
from ..support.threads import in_threads
from .basis import FixedRule, Lagrange, lagrange, table
from .batches import OPTIONS as CHUNKS
from .batches import gathered, multiply, over_batches, scatter, summed
from .effort import COSTS, Effort
from .energy import DiscreteEnergy, EnergyBatch, Evaluation
from .space import REMAINDER, TRIAL, Space, nodal_values, state_of
from .subdivision import Subdivision

LEAST_VARIATION = 1e-7  # a constant u has no energy to compare an error with, so this share of its level stands in
LEAST_NORM = 1e-150  # stands in where u is zero throughout. Its square can still be divided by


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
        per_unknown = COSTS.element_unknown + COSTS.table_entry * jets * points
        return per_unknown * unknowns + COSTS.tangent_entry * self.matrices.size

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
    jets = part.zero_jets() if formulation.terms.quadratic else part.jets(state)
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
        weighted = axes[:, singular_values > 1e-10 * singular_values[0]].T @ weighted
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


_Piece = tuple[Tangent, slice]  # some of a tangent's elements


class Stiffness:
    """The second derivative of `energy` at a state. If `convex`, its negative eigenvalues at each point are flipped.

    Some methods take a *whole* state. The others read only its nodal values, and so leave out T and R.
    """

    def __init__(self, energy: DiscreteEnergy, state: np.ndarray, convex: bool = True) -> None:
        self.energy = energy
        self.space = space = energy.space
        self.convex = convex
        quadratic, components = space.formulation.terms.quadratic, space.formulation.components
        energy.read_data()
        found = over_batches(lambda part: tangent_of(space, part, state, convex), energy.parts, threaded=quadratic)
        self._tangents = [each for each in found if each is not None]
        self._product_cost = sum(each.product_cost for each in self._tangents)
        energy.effort.spend((COSTS.density if quadratic else COSTS.user_density) * components**2 * energy.n_points)

    def __matmul__(self, state: np.ndarray) -> np.ndarray:
        """Apply it to a state's nodal values alone."""
        self.energy.effort.spend(self._product_cost)
        return summed(lambda tangent, total: tangent.add_product(state, total), self._tangents, len(state))[0]

    def diagonal(self) -> np.ndarray:
        """Give its diagonal in the nodal values, laid out as a state."""
        return summed(Tangent.add_diagonal, self._tangents, len(self.energy.free))[0]

    def product(self, state: np.ndarray) -> np.ndarray:
        """Apply it to a whole state."""
        self.energy.effort.spend(4 * self._product_cost)  # a whole state needs the rule's own points, and not fewer
        return summed(lambda tangent, total: tangent.add_whole_product(state, total), self._tangents, len(state))[0]

    def norm(self, state: np.ndarray) -> float:
        """Give the energy norm of a whole state, summed with no cancellation."""
        self.energy.effort.spend(2 * self._product_cost)
        return math.sqrt(self._by_element(lambda tangent: tangent.squares(state), self._tangents).sum())

    def norm_about_mean(self, state: np.ndarray) -> float:
        """Give the energy norm of a whole state about its mean in each body, which errors are relative to.

        Measuring u from its own level keeps a solution at 300 K from looking better than one at 0.
        """
        formulation = self.space.formulation
        means = self.energy.body_means(state)
        # The norm that u would have, if it changed by its own mean across the body.
        level = (
            math.sqrt(formulation.scales.stiffness * abs(self.energy.integrals @ means**2)) / formulation.domain.length
        )
        return max(self.norm(state - means), LEAST_VARIATION * level, LEAST_NORM)

    def domain_squares(self, state: np.ndarray) -> np.ndarray:
        """Give, by element (E,), the domain term's share of the squared energy norm of a whole state."""
        inside = [tangent for tangent in self._tangents if not tangent.part.batch.on_boundary]
        return self._by_element(lambda tangent: tangent.squares(state), inside)

    def surplus_squares(self, state: np.ndarray, degrees: int = 1) -> np.ndarray:
        """Give, by element (E,), the squared energy norm of the nodal values' *hierarchical surplus*.

        That is what they hold of the highest `degrees`: their function less its interpolant of so many degrees lower.
        """
        self.energy.effort.spend(self._product_cost)
        return self._by_element(lambda tangent: tangent.surplus_squares(state, degrees), self._tangents)

    def _by_element(self, squares_of: Callable[[Tangent], np.ndarray], tangents: list[Tangent]) -> np.ndarray:
        squares = np.zeros(len(self.space.subdivision))
        for tangent, own in zip(tangents, over_batches(squares_of, tangents), strict=True):
            squares[tangent.part.batch.elements] += own
        return np.abs(squares)

    def assemble(self, space: Space) -> csr_array:
        """Assemble the lower triangle on a space of no higher degree."""
        size = space.fixed.size

        def assembled(task: list[_Piece]) -> coo_array:
            return _sparse_sum([_lower_entries(space, *piece) for piece in task], size).tocoo()

        matrices = in_threads(assembled, self._assembly_tasks(space))
        if not matrices:
            return csr_array((size, size))
        return _sparse_sum([(each.data, *each.coords) for each in matrices], size)

    def _assembly_tasks(self, space: Space) -> list[list[_Piece]]:
        """Share the elements into tasks of about equal size, and count their work."""
        tasks: list[list[_Piece]] = []
        room = 0
        for tangent in self._tangents:
            entries_in_each = (space.formulation.components * len(space.bases[tangent.part.batch.block])) ** 2
            count = len(tangent.part.nodes)
            self.energy.effort.spend(COSTS.matrix_entry * entries_in_each * count)
            for some in chunks(count, CHUNKS.matrix_entries // entries_in_each):
                if room <= 0:
                    tasks.append([])
                    room = 4 * CHUNKS.matrix_entries
                tasks[-1].append((tangent, some))
                room -= entries_in_each * len(tangent.part.nodes[some])
        return tasks


def _lower_entries(space: Space, tangent: Tangent, some: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the values, rows and columns that `some` of a tangent's elements add to a space's lower triangle."""
    batch, components = tangent.part.batch, space.formulation.components
    matrices = tangent.element_matrices(space.bases[batch.block], some)
    nodes = space.nodes[batch.block][batch.rows[some]]
    unknowns = nodes[:, None] * components + np.arange(components, dtype=np.int32)[:, None]  # (E, m, n)
    rows = np.broadcast_to(unknowns[:, :, None, :, None], matrices.shape)
    columns = np.broadcast_to(unknowns[:, None, :, None, :], matrices.shape)
    lower = rows >= columns
    return matrices[lower], rows[lower], columns[lower]


def _sparse_sum(entries: list[tuple[np.ndarray, ...]], size: int) -> csr_array:
    """Add up square matrices that are each given as values, rows and columns."""
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return coo_array((values, (rows, columns)), shape=(size, size)).tocsr()


class LoadedEnergy(DiscreteEnergy):
    """The energy less the product of a `load` with the state."""

    def __init__(self, space: Space, effort: Effort) -> None:
        super().__init__(space, effort)
        self.load = np.zeros(len(self.free))

    def evaluate(self, state: np.ndarray) -> Evaluation:
        energy, size, gradient, work = super().evaluate(state)
        of_load = float(self.load @ state)
        return Evaluation(energy - of_load, size + abs(of_load), gradient - self.load, work)


class Pencil:
    """A formulation's energy plus ½ σ ∫ m u·u, on some elements.

    Attributes
    ----------
    space : Space
    energy : LoadedEnergy
        With the latest shift σ.
    mass : Stiffness
        M.
    zero : ndarray
        The state of u = 0.
    """

    def __init__(
        self, formulation: Formulation, mass: Field, subdivision: Subdivision, degree: int, effort: Effort
    ) -> None:
        self._steady, self._mass, self._shift = formulation, mass, 0.0
        self.space = Space(
            formulation.with_terms(domain=Inertial(formulation.terms.domain, mass, 0.0, None)), subdivision, degree
        )
        self.energy = LoadedEnergy(self.space, effort)
        self.zero = np.zeros(len(self.energy.free))
        mass_alone = formulation.with_terms(domain=Mass(mass), boundary=None, quadratic=True)
        self.mass = Stiffness(DiscreteEnergy(Space(mass_alone, subdivision, degree), effort), self.zero)

    def set_shift(self, shift: float, time: float | None = None) -> None:
        """Set σ, and any `time` for the data."""
        if time is None and shift == self._shift:
            return
        self._shift = shift
        if time is not None:
            self._steady = self._steady.at({TIME: time})
        inertial = Inertial(self._steady.terms.domain, self._mass, shift, None)
        self.space.formulation = self._steady.with_terms(domain=inertial)
        terms = self.space.formulation.terms
        for part in self.energy.parts:
            part.use_term(terms.boundary if terms.boundary and part.batch.on_boundary else terms.domain)

    def stiffness(self, shift: float, state: np.ndarray, time: float | None = None) -> Stiffness:
        """Give K + σ M, at some `time` or else at the latest."""
        self.set_shift(shift, time)
        return Stiffness(self.energy, state)

    def moments(self, field: Field) -> np.ndarray:
        """Integrate m w against each basis function, for a scalar `field` w. The result is laid out as a state."""
        total = self.zero.copy()
        for part in self.mass.energy.parts:
            batch = part.batch
            weighted = part.data["m"] * batch.coefficients(Mass(field))["m"]
            forms = np.zeros(part.shape)
            weights = batch.weights
            forms[:, 0, 0] = weighted.expand(weights.size).reshape(weights.shape).numpy() * weights
            part.add_forms(forms, total)
        return total

    def embedded(self, source: Space, state: np.ndarray, origins: np.ndarray | None = None) -> np.ndarray:
        """Interpolate a state of another space, as `Space.interpolate` does."""
        return state_of(self.space.interpolate(source, nodal_values(source, state), origins))

    def slipping(self, state: np.ndarray) -> np.ndarray:
        """Make a state slide on the problem's slip boundary, as `Space.slipping` does."""
        return state_of(self.space.slipping(nodal_values(self.space, state)), state[TRIAL], state[REMAINDER])
