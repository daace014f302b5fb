"""Continuous Lagrange elements of one degree, and the vector of unknowns on them.

A function of the space is its values (N, m) at the N nodes, which neighbouring elements share. At each node of a slip
boundary, it has nothing along the normal.

A *state* stands for the function w + α T + β R. It is flat: first the nodal values (N m,) of the finite element
function w, then the factor α of the trial function T, and then the factor β of the Dirichlet remainder R. Gradients and
loads have the same layout.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import coo_array, csr_array, diags_array, eye_array, tril
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from ..mesh.blocks import Block, by_block, chunks, scramble
from ..mesh.faces import FaceSet
from ..mesh.maps import Rows
from ..mesh.slip import SlipConstraints
from ..mesh.topology import Sides
from ..problems import Formulation
from ..problems.constraints import Pin
from ..quadrature.mapped import LocatedPoints
from ..support.kernels import doubles, integers, kernel
from ..support.threads import in_threads
from .basis import Lagrange, lagrange
from .batches import OPTIONS as CHUNKS
from .subdivision import Subdivision, in_each_element

SPREAD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Knuth's multiplicative hashing

NODAL = slice(None, -2)  # where the nodal values stand in a state
TRIAL, REMAINDER = -2, -1  # where the two factors do


def number_nodes(bases: dict[Block, Lagrange]) -> tuple[np.ndarray, np.ndarray]:
    """Number the nodes in the order in which they first appear. Stored solutions rely on that order.

    Returns
    -------
    ndarray
        The number of each node of each element of each block, in one flat array.
    ndarray (N,)
        The position in that array at which each number first appears.
    """
    names = np.concatenate(_names(bases))
    bits = (len(names) + len(names) // 4).bit_length()
    numbers, firsts = np.empty(len(names), np.int32), np.empty(len(names), np.int64)
    count = _number(names, np.zeros(1 << bits, np.int32), np.uint64(64 - bits), numbers, firsts)
    return numbers, firsts[:count].copy()


def _names(bases: dict[Block, Lagrange]) -> list[np.ndarray]:
    """Name each node of each element by a sum of its vertices' random words, weighted by its place among them.

    Among two million nodes, two others match once in 100,000 meshes, which ties their values together. The words
    must be unrelated: with a hash such as SplitMix, that of vertex 2k is twice that of vertex k one time in 64.
    """
    random_words = np.random.PCG64(0).random_raw
    of_vertices = random_words(1 + max(int(block.cells.max(initial=0)) for block in bases))
    of_elements = random_words(sum(map(len, bases)))

    def names(piece: tuple[Block, slice]) -> np.ndarray:
        block, rows = piece
        basis = bases[block]
        sums = np.einsum("ev,vn->en", of_vertices[block.cells[rows]], np.ascontiguousarray(basis.lattice.T))
        inner = np.flatnonzero(~basis.on_facet.any(0))
        sums[:, inner] = of_elements[block.start :][rows, None] + inner.astype(np.uint64)
        return sums.ravel()

    pieces = [(block, rows) for block in bases for rows in chunks(len(block), CHUNKS.nodes // len(bases[block]))]
    return in_threads(names, pieces)


@kernel
def _number(names: np.ndarray, table: np.ndarray, shift: np.uint64, numbers: np.ndarray, firsts: np.ndarray) -> int:
    """Look each name up in a hash `table`, whose slots hold 1 more than a number, or 0. Give the count of numbers.

    The name of each number is kept at the start of `names`, which has been read by then.
    """
    count, last_slot = 0, len(table) - 1
    for position in range(len(names)):
        name = names[position]
        slot = np.int64(name * SPREAD >> shift)
        while table[slot] and names[table[slot] - 1] != name:
            slot = (slot + 1) & last_slot
        if not table[slot]:
            names[count], firsts[count] = name, position
            count += 1
            table[slot] = count
        numbers[position] = table[slot] - 1
    return count


class SlidingNodes:
    """The maps on a space's `size` flat nodal values that keep them on the slip boundary.

    Attributes
    ----------
    stops : SlipConstraints
        The nodes on the slip boundary, and the directions in which each is stopped.
    along : csr_array
        Projects onto the directions that the slip boundary leaves free.
    slip_map : csr_array
        Changes the free components, and only those, so that the values slide.
    """

    def __init__(self, stops: SlipConstraints, size: int) -> None:
        self.stops, self._size = stops, size
        self._stopped = self._matrix(self.stops.stopped)
        self.along = csr_array(eye_array(self._size) - self._stopped)
        self.slip_map = csr_array(eye_array(self._size) - self._matrix(self.stops.excess))

    def _matrix(self, blocks: np.ndarray) -> csr_array:
        """Put a block (m, m) on the diagonal for each node of the slip boundary."""
        unknowns = self.stops.nodes[:, None] * blocks.shape[1] + np.arange(blocks.shape[1])
        rows, columns = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None])
        return coo_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(self._size, self._size)).tocsr()

    def restricted(self, lower: csr_array) -> csr_array:
        """Give the lower triangle of a stiffness between sliding values, with a spring in each stopped direction."""
        diagonal = lower.diagonal()
        whole = lower + lower.T - diags_array(diagonal)
        by_node = diagonal.reshape(-1, self.stops.stopped.shape[1])
        springs = diags_array(by_node.mean(1).repeat(by_node.shape[1])) @ self._stopped
        return csr_array(tril(self.along @ whole @ self.along + springs))


class Space:
    """The functions that are continuous, and polynomials of `degree` in each element's local coordinates.

    Attributes
    ----------
    bases : dict
        For each block of the subdivision, its Lagrange basis.
    nodes : dict
        For each block, the numbers (E, n) of its elements' nodes, counted in the order in which they first appear.
    """

    def __init__(self, formulation: Formulation, subdivision: Subdivision, degree: int) -> None:
        self.formulation, self.subdivision, self.degree = formulation, subdivision, degree
        blocks = subdivision.blocks
        # Basix has only equispaced nodes on a pyramid, and its neighbours must match them.
        equispaced = any(block.element.shape.cone for block in blocks)
        self.bases = {block: lagrange(block.element.shape, degree, equispaced) for block in blocks}
        # One flat list holds each node of each element of each block. `_firsts` are the places in it at which the nodes
        # first appear, and `_starts` those at which the blocks begin.
        numbers, self._firsts = number_nodes(self.bases)
        self._starts = np.cumsum([0, *(len(block) * len(self.bases[block]) for block in blocks)])
        parts = np.split(numbers, self._starts[1:-1])
        self.nodes = {block: part.reshape(len(block), -1) for block, part in zip(blocks, parts, strict=True)}

    def __len__(self) -> int:
        return len(self._firsts)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a function's nodal values, (N, m)."""
        return len(self), self.formulation.components

    @cached_property
    def bodies(self) -> np.ndarray:
        """For each node, (N,), the number of its connected part of the mesh, from 0 up."""
        if not self.formulation.mesh._topology.components.any():
            return np.zeros(len(self), int)
        # Parts that share no facet may still share a node.
        firsts = np.concatenate([nodes[:, 0].repeat(nodes.shape[1]) for nodes in self.nodes.values()])
        others = np.concatenate([nodes.ravel() for nodes in self.nodes.values()])
        links = coo_array((np.ones(len(firsts), bool), (firsts, others)), (len(self), len(self)))
        return connected_components(links, directed=False)[1]

    @cached_property
    def fixed_sides(self) -> list[Sides]:
        """For each component, the elements' sides on which it is given."""
        formulation = self.formulation
        found = []
        for component in range(formulation.components):
            given = [each.sides for each in formulation.constraints.on_facets if each.values[component] is not None]
            positions = np.unique(np.concatenate([np.zeros(0, int), *given]))
            of_cells = formulation.mesh._topology.sides.take(positions)
            found.append(self.subdivision.sides_on(of_cells)[0])
        return found

    @cached_property
    def fixed(self) -> np.ndarray:
        """Whether each nodal value is given, (N, m)."""
        fixed = self.fixed_on_sides.copy()
        for pin, nodes in zip(self.formulation.constraints.pins, self.pinned, strict=True):
            fixed[nodes] |= pin.mask
        return fixed

    @cached_property
    def pinned(self) -> list[np.ndarray]:
        """For each of the problem's pins, its nodes."""
        if not self.formulation.constraints.pins:
            return []
        elements, local = self.node_places()
        cells = self.subdivision.cells[elements]
        reference = self.subdivision.reference(elements, local)
        return [
            np.flatnonzero(self.faces_of(pin).contains(cells, reference)) for pin in self.formulation.constraints.pins
        ]

    def faces_of(self, pin: Pin) -> FaceSet:
        """Find a pin's points or edges in the cells that hold the elements."""
        mesh = self.subdivision.mesh
        return FaceSet(mesh._blocks, mesh._topology.vertex_ids, pin.vertices)

    def facet_nodes(self, block: Block, rows: np.ndarray, facet: int) -> np.ndarray:
        """Give the numbers (E, k) of the nodes on one facet of some of a block's elements."""
        return self.nodes[block][rows][:, self.bases[block].on_facet[facet]]

    @cached_property
    def fixed_on_sides(self) -> np.ndarray:
        """Whether each nodal value is given by a constraint, rather than by a pin, (N, m)."""
        fixed = np.zeros(self.shape, bool)
        for component, sides in enumerate(self.fixed_sides):
            for block, facet, _, rows in sides.by_facet(self.subdivision.blocks):
                fixed[self.facet_nodes(block, rows, facet), component] = True
        return fixed

    @cached_property
    def sliding(self) -> SlidingNodes | None:
        """The nodes on the problem's slip boundary, if it has one."""
        slip = self.formulation.constraints.slip
        if slip is None:
            return None
        sides, among = self.subdivision.sides_on(self.formulation.mesh._topology.sides.take(slip.sides))
        parts = []
        for block, facet, where, rows in sides.by_facet(self.subdivision.blocks):
            basis = self.bases[block]
            local = basis.nodes[basis.on_facet[facet]]
            located, _ = self.subdivision.place(*in_each_element(block.start + rows, local))
            slip_facets = among[where].repeat(len(local))
            normals = slip.normals_at(slip_facets, located.reference).numpy()
            parts.append((self.facet_nodes(block, rows, facet).ravel(), normals, slip.uncertainties[slip_facets]))
        nodes, normals, uncertainties = map(np.concatenate, zip(*parts, strict=True))
        return SlidingNodes(SlipConstraints(nodes, normals, uncertainties, self.fixed), self.fixed.size)

    def slipping(self, values: np.ndarray) -> np.ndarray:
        """Change the free ones among some values (N, m), so that they slide on the problem's slip boundary."""
        if self.sliding is None:
            return values
        return (self.sliding.slip_map @ values.ravel()).reshape(self.shape)

    @cached_property
    def conforming(self) -> bool:
        """Whether neighbours agree on the nodes between them. Only a facet collapsed to a triangle can prevent it."""
        if not self.subdivision.collapsed:
            return True
        topology = self.subdivision.mesh._topology
        hashes = np.zeros(len(topology.labels), np.uint64)  # of the set of nodes on each side
        for block, facet, where, rows in topology.sides.by_facet(self.subdivision.blocks):
            nodes = np.sort(self.facet_nodes(block, rows, facet))
            distinct = np.diff(nodes, prepend=-1) > 0
            hashes[where] = (scramble(nodes) * distinct).sum(1, dtype=np.uint64)
        one_side, other_side = hashes[topology.neighbours]
        return bool((one_side == other_side).all())

    def _owners(self, nodes: Rows = slice(None)) -> Iterator[tuple[Block, np.ndarray, np.ndarray]]:
        """Find the first element that has each node. Give, by block, its row and the node's number within it."""
        firsts = self._firsts[nodes]
        cuts = np.searchsorted(firsts, self._starts)
        for number, block in enumerate(self.subdivision.blocks):
            entries = firsts[cuts[number] : cuts[number + 1]] - self._starts[number]
            rows = entries // len(self.bases[block])
            yield block, rows, entries - rows * len(self.bases[block])

    def node_places(self, nodes: Rows = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Give an element (N,) that has each node, and the node's local coordinates (N, d) in it."""
        owners = list(self._owners(nodes))
        elements = np.concatenate([block.start + rows for block, rows, _ in owners])
        return elements, np.concatenate([self.bases[block].nodes[own] for block, _, own in owners])

    def node_points(self, chosen: Rows = slice(None)) -> LocatedPoints:
        """Locate the nodes, or some `chosen` ones in rising order."""
        return self.subdivision.place(*self.node_places(chosen))[0]

    def jets(self, values: np.ndarray, elements: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Evaluate a function and its local derivatives, (P, m, 1 + d), at one point (P, d) of each of `elements`."""
        return self._evaluate(values, elements, local, derivatives=True)

    def values(self, values: np.ndarray, elements: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Evaluate a function, (P, m), at one point (P, d) of each of `elements`."""
        return self._evaluate(values, elements, local, derivatives=False)[:, :, 0]

    def _evaluate(self, values: np.ndarray, elements: np.ndarray, local: np.ndarray, derivatives: bool) -> np.ndarray:
        if len(values) != len(self):
            raise IndexError(f"the elements have {len(self)} nodes, not {len(values)}")
        values = doubles(values)
        n_jets = 1 + local.shape[1] if derivatives else 1
        jets = np.empty((len(elements), values.shape[1], n_jets))

        def fill(task: tuple[Block, np.ndarray, np.ndarray]) -> None:
            block, where, rows = task
            basis = self.bases[block]
            table = basis.jets(local[where]) if derivatives else basis.values(local[where])[None]
            _combine(doubles(table), values, integers(self.nodes[block][rows]), where, jets)

        tasks = []
        for block, where, rows in by_block(self.subdivision.blocks, elements):
            for some in chunks(len(rows), CHUNKS.interpolated_nodes // len(self.bases[block])):
                tasks.append((block, where[some], rows[some]))
        in_threads(fill, tasks)
        return jets

    def interpolate(self, source: "Space", values: np.ndarray, origins: np.ndarray | None = None) -> np.ndarray:
        """Interpolate a function of another space.

        That space has the same subdivision, or a coarser one, in which `origins` (E,) hold this one's elements.
        """
        if origins is not None:
            return self._from_coarser(source, values, origins)
        result = np.empty(self.shape)
        pieces = []
        for (block, nodes), start in zip(self.nodes.items(), self._starts, strict=False):
            pieces += [(block, start, rows) for rows in chunks(len(block), CHUNKS.matrix_entries // nodes.shape[1])]

        def fill(piece: tuple[Block, int, slice]) -> None:
            """Set the nodes that first appear in some rows of a block."""
            block, start, rows = piece
            functions = source.bases[block].values(self.bases[block].nodes)
            at_nodes = np.tensordot(values.take(source.nodes[block][rows], 0), functions, (1, 1))  # (E, m, n)
            listed = at_nodes.swapaxes(0, 1).reshape(values.shape[1], -1)  # (m, E n), as in the flat list
            begin, end = start + len(functions) * np.array([rows.start, rows.stop])
            fresh = slice(*np.searchsorted(self._firsts, [begin, end]))
            result[fresh] = listed.take(self._firsts[fresh] - begin, 1).T

        in_threads(fill, pieces)
        return result

    def _from_coarser(self, source: "Space", values: np.ndarray, origins: np.ndarray) -> np.ndarray:
        result = np.empty(self.shape)

        def fill(nodes: slice) -> None:
            elements, local = self.node_places(nodes)
            reference = self.subdivision.reference(elements, local)
            parents = origins[elements]
            result[nodes] = source.values(values, parents, source.subdivision.local(parents, reference))

        in_threads(fill, chunks(len(self), CHUNKS.interpolated_nodes))
        return result

    def embedding(self, source: "Space", nodes: slice = slice(None)) -> csr_array:
        """Give `interpolate` from a space of lower degree on the same subdivision, as a matrix, for some `nodes`."""
        entries, columns = [], []
        lengths = [np.zeros(1, np.int32)]  # of the matrix's rows, after a zero from which their starts add up
        for block, rows, own in self._owners(nodes):
            functions = source.bases[block].values(self.bases[block].nodes)
            functions[np.abs(functions) < 1e-13] = 0  # which is only rounding
            entries.append(functions.take(own, 0).ravel())
            columns.append(source.nodes[block].take(rows, 0).ravel())
            lengths.append(np.full(len(rows), functions.shape[1], np.int32))
        starts = np.cumsum(np.concatenate(lengths), dtype=np.int32)
        matrix = csr_array((_joined(entries), _joined(columns), starts), shape=(len(starts) - 1, len(source)))
        matrix.eliminate_zeros()
        return matrix


def elements_fit(formulation: Formulation) -> bool:
    """Say whether elements on the problem's mesh are continuous, which only strangely collapsed cells prevent."""
    subdivision = Subdivision.of(formulation.mesh)
    return not subdivision.collapsed or Space(formulation, subdivision, degree=3).conforming


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """Concatenate arrays, without copying a single one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


@kernel
def _combine(table: np.ndarray, values: np.ndarray, nodes: np.ndarray, where: np.ndarray, jets: np.ndarray) -> None:
    """Sum the basis functions' `table` (k, P, n) times the `values` at `nodes` (P, n), into some rows of `jets`."""
    for point in range(len(nodes)):
        for component in range(values.shape[1]):
            # Working from the first node keeps the digits of the gradient in a tiny element.
            first = values[nodes[point, 0], component]
            for entry in range(len(table)):
                total = 0.0
                for node in range(1, nodes.shape[1]):
                    total += table[entry, point, node] * (values[nodes[point, node], component] - first)
                jets[where[point], component, entry] = total
            jets[where[point], component, 0] += first


def state_of(values: np.ndarray, trial: float = 0.0, remainder: float = 0.0) -> np.ndarray:
    """Make the state with some nodal values (N, m), and these factors of T and R."""
    return np.append(values.ravel(), [trial, remainder])


def nodal_values(space: Space, state: np.ndarray) -> np.ndarray:
    """Give a view (N, m) of a state's nodal values."""
    return state[NODAL].reshape(space.shape)


@dataclass(frozen=True)
class KnownField:
    """The function with nodal `values` (N, m)."""

    space: Space
    values: np.ndarray

    def __call__(self, x: Tensor, cells: np.ndarray) -> Tensor:
        """Evaluate it, (m, N), at points (N, D) of `cells` (N,)."""
        x = x.detach()
        reference = self.space.formulation.mesh._locator.invert(x.numpy(), cells)[0]
        elements, local = self.space.subdivision.find(LocatedPoints(cells, reference, x))
        return torch.from_numpy(self.space.values(self.values, elements, local).T.copy())
