"""The energy's second derivative in a state. It is applied element by element, and assembled only to be factored."""

import math
from collections.abc import Callable

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..mesh.blocks import chunks
from ..support.threads import in_threads
from .discrete import DiscreteEnergy
from .effort import COSTS
from .nodal import over_batches, summed
from .space import Space
from .tangent import Tangent, tangent_of

ENTRIES_IN_TASK = 1 << 21  # of element matrices, which one thread assembles into a matrix of its own
ENTRIES_AT_ONCE = ENTRIES_IN_TASK // 4  # of those, that are made together
LEAST_VARIATION = 1e-7  # a constant u has no energy to compare an error with, so this share of its level stands in
LEAST_NORM = 1e-150  # stands in where u is zero throughout. Its square can still be divided by

_Piece = tuple[Tangent, slice]  # some of a tangent's elements


class Stiffness:
    """The second derivative of `energy` at a state. If `convex`, its negative eigenvalues at each point are flipped.

    Some methods take a *whole* state. The others read only its nodal values, and so leave out T and R.
    """

    def __init__(self, energy: DiscreteEnergy, state: np.ndarray, convex: bool = True) -> None:
        self.energy = energy
        self.space = space = energy.space
        self.convex = convex
        quadratic, components = space.formulation.quadratic, space.formulation.components
        energy.read_data()
        found = over_batches(lambda part: tangent_of(space, part, state, convex), energy.parts, threaded=quadratic)
        self._tangents = [each for each in found if each is not None]
        self._product_cost = sum(each.product_cost for each in self._tangents)

        entries = sum(each.matrices.size for each in self._tangents)
        per_component = COSTS.tangent if quadratic else COSTS.hessian * components
        energy.effort.spend(per_component * components * energy.n_points + COSTS.tangent_entry * entries)

    def __matmul__(self, state: np.ndarray) -> np.ndarray:
        """Apply it to a state's nodal values alone."""
        self.energy.effort.spend(self._product_cost)
        return summed(lambda tangent, total: tangent.add_product(state, total), self._tangents, len(state))[0]

    def diagonal(self) -> np.ndarray:
        """Give its diagonal in the nodal values, laid out as a state."""
        return summed(Tangent.add_diagonal, self._tangents, len(self.energy.free))[0]

    def product(self, state: np.ndarray) -> np.ndarray:
        """Apply it to a whole state."""
        self.energy.effort.spend(COSTS.product * self._product_cost)
        return summed(lambda tangent, total: tangent.add_whole_product(state, total), self._tangents, len(state))[0]

    def norm(self, state: np.ndarray) -> float:
        """Give the energy norm of a whole state, summed with no cancellation."""
        self.energy.effort.spend(COSTS.product * self._product_cost / 2)
        return math.sqrt(self._by_element(lambda tangent: tangent.squares(state), self._tangents).sum())

    def norm_about_mean(self, state: np.ndarray) -> float:
        """Give the energy norm of a whole state about its mean in each body, which errors are relative to.

        Measuring u from its own level keeps a solution at 300 K from looking better than one at 0.
        """
        formulation = self.space.formulation
        means = self.energy.body_means(state)
        # The norm that u would have, if it changed by its own mean across the body.
        level = math.sqrt(formulation.scales.stiffness * abs(self.energy.integrals @ means**2)) / formulation.length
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
            cost = COSTS.assembly if tangent.uniform else COSTS.curved_assembly
            self.energy.effort.spend(cost * entries_in_each * count)
            for some in chunks(count, ENTRIES_AT_ONCE // entries_in_each):
                if room <= 0:
                    tasks.append([])
                    room = ENTRIES_IN_TASK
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
