"""Batches of elements, or of their facets on the boundary, that share one fixed rule, and work on them in threads.

A batch's arrays have the elements first. *Local jets* (E, m, 1 + d, J) are values and derivatives along an element's
own axes. Nodal values are gathered and scattered with the elements last, so that each small product runs along them.

Arithmetic on long vectors is done in place, in the same threads. torch's own threads would do it too, but they then
spin for milliseconds, in the way of those that come next.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, pairwise
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..mesh.blocks import Block, by_block, chunks
from ..mesh.maps import dual_basis, stretch
from ..problems import Coefficients, Formulation, Term
from ..support.kernels import kernel
from ..support.threads import in_threads
from .basis import FixedRule, Lagrange, rule, table
from .subdivision import Subdivision

Result = TypeVar("Result")

Item = TypeVar("Item")


@dataclass(frozen=True)
class ChunkOptions:
    """The sizes of the pieces in which the elements work. They affect the speed and the memory, and not the method."""

    thread_entries: int = 150_000
    """The fewest entries of a vector that are worth waking a thread for."""
    thread_batches: int = 2
    """The fewest batches that are."""
    batch_points: int = 1 << 15
    """The points of a batch, times the components of u. So few stay in cache."""
    maps: int = 1 << 13
    """The Jacobians that are made together, of affine elements or at scattered points."""
    data_batches: int = 16
    """The batches whose points are held while their data are read."""
    samples: int = 1 << 14
    """The points at which T or R is sampled in one call."""
    remainder_points: int = 1 << 11
    """Those at which R is blended together. Each has a term for up to 18 faces."""
    nodes: int = 1 << 18
    """The elements' nodes that one task numbers."""
    interpolated_nodes: int = 1 << 15
    """The nodes at which one task evaluates a coarser space, and the entries of the basis that it tabulates at once."""
    matrix_entries: int = 1 << 19
    """The entries of the elements' matrices or nodal values that are made together. A thread assembles four times as
    many."""


OPTIONS = ChunkOptions()


def over_slices(function: Callable[[slice], Result], length: int) -> list[Result]:
    """Call a function on one slice of a range for each thread that is worth waking."""
    threads = min(torch.get_num_threads(), length // OPTIONS.thread_entries)
    if threads < 2:
        return [function(slice(0, length))]
    return in_threads(function, [slice(*ends) for ends in pairwise(length * np.arange(threads + 1) // threads)])


def dot(one: np.ndarray, other: np.ndarray) -> float:
    return float(sum(over_slices(lambda rows: np.dot(one[rows], other[rows]), len(one))))


def add_scaled(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    """Do total += factor * vector."""
    over_slices(lambda rows: _add_scaled(total[rows], float(factor), vector[rows]), len(total))


@kernel
def _add_scaled(total: np.ndarray, factor: float, vector: np.ndarray) -> None:
    for entry in range(len(total)):
        total[entry] += factor * vector[entry]


def gathered(state: np.ndarray, nodes: np.ndarray, components: int, relative: bool) -> np.ndarray:
    """Give the values (m, n, E) at the elements' `nodes` (E, n).

    If `relative`, each element's first value is taken off, which keeps the digits of a gradient beside a large value.
    """
    values = np.empty((components, *nodes.T.shape))
    _gather(np.ascontiguousarray(state), nodes, float(relative), values)
    return values


@kernel
def _gather(state: np.ndarray, nodes: np.ndarray, relative: float, values: np.ndarray) -> None:
    components, size, count = values.shape
    for element in range(count):
        for component in range(components):
            first = relative * state[np.uint64(components * nodes[element, 0] + component)]
            for node in range(size):
                position = np.uint64(components * nodes[element, node] + component)
                values[component, node, element] = state[position] - first


@kernel
def scatter(values: np.ndarray, nodes: np.ndarray, total: np.ndarray) -> None:
    """Add values (m, n, E) at the elements' `nodes` (E, n) to a state's `total`."""
    components, size, count = values.shape
    for element in range(count):
        for component in range(components):
            for node in range(size):
                total[np.uint64(components * nodes[element, node] + component)] += values[component, node, element]


@kernel
def multiply(matrices: np.ndarray, vectors: np.ndarray, products: np.ndarray) -> None:
    """Multiply `vectors` (A, J, E) by `matrices` (A, A, E), which are the same for all J."""
    size, points, count = vectors.shape
    for point in range(points):
        for row in range(size):
            for element in range(count):
                products[row, point, element] = matrices[row, 0, element] * vectors[0, point, element]
            for column in range(1, size):
                for element in range(count):
                    products[row, point, element] += matrices[row, column, element] * vectors[column, point, element]


def over_batches(function: Callable[[Item], Result], batches: Sequence[Item], threaded: bool = True) -> list[Result]:
    """Map a function over batches, with autograd off, and in threads if there are enough and it may be `threaded`."""
    if threaded and len(batches) >= 2 * OPTIONS.thread_batches:
        return in_threads(function, batches)
    with torch.no_grad():
        return [function(batch) for batch in batches]


def summed(
    add: Callable[[Item, np.ndarray], Result], batches: Sequence[Item], size: int, threaded: bool = True
) -> tuple[np.ndarray, list[Result]]:
    """Have each batch `add` its share to a vector. Also give what each call returned, in no special order."""
    threads = max(min(torch.get_num_threads(), len(batches) // OPTIONS.thread_batches), 1) if threaded else 1

    def own_sum(thread: int) -> tuple[np.ndarray, list[Result]]:
        total = np.zeros(size)
        return total, [add(batch, total) for batch in batches[thread::threads]]

    (total, results), *others = in_threads(own_sum, range(threads))
    for other, more in others:
        add_scaled(total, 1.0, other)
        results += more
    return total, results


@dataclass(frozen=True, eq=False)
class Batch:
    """E elements of one block, with J points each. An axis of J has length 1 where the elements are affine."""

    block: Block
    rule: FixedRule
    elements: np.ndarray  # (E,)
    labels: np.ndarray  # (E,) their cells, or on the boundary the numbers of their facets
    coordinates: np.ndarray  # (E, J, D) the points, or where the elements are affine their frames (E, 1 + d, D)
    affine: bool
    inverse_jacobians: np.ndarray  # (E, d, D, J) the gradients of the local coordinates
    determinants: np.ndarray  # (E, J) the measure in space for a unit of the rule's

    @property
    def rows(self) -> np.ndarray:
        """The elements' rows in their block, (E,)."""
        return self.elements - self.block.start

    @property
    def on_boundary(self) -> bool:
        return self.rule.facet is not None

    @property
    def space_dim(self) -> int:
        return self.inverse_jacobians.shape[2]

    @property
    def n_points(self) -> int:
        return len(self.elements) * len(self.rule)

    @property
    def x(self) -> np.ndarray:
        """The points, (E, J, D)."""
        if self.affine:
            return self.coordinates[:, :1] + self.rule.nodes @ self.coordinates[:, 1:]
        return self.coordinates

    @property
    def weights(self) -> np.ndarray:
        """The rule's weights in space, (E, J)."""
        return self.determinants * self.rule.weights

    @property
    def normals(self) -> Tensor | None:
        """The outward unit normals (E J, D), or None in the domain."""
        if self.rule.facet is None:
            return None
        local_normal = self.rule.shape.halfspaces[0][self.rule.facet]
        outward = np.einsum("i,eikj->ejk", local_normal, self.inverse_jacobians)
        outward /= np.linalg.norm(outward, axis=2, keepdims=True).clip(min=1e-300)
        at_each_point = np.broadcast_to(outward, (len(outward), len(self.rule), self.space_dim))
        return torch.tensor(at_each_point).flatten(0, 1)

    def arguments(self) -> tuple[Tensor, np.ndarray, Tensor | None]:
        """Give the points, their labels and their normals, as a term's `coefficients` takes them."""
        return torch.from_numpy(self.x).flatten(0, 1), np.repeat(self.labels, len(self.rule)), self.normals

    def coefficients(self, term: Term) -> Coefficients:
        """Evaluate a term's data at the points."""
        return term.coefficients(*self.arguments())

    def in_space(self, local: np.ndarray) -> Tensor:
        """Turn local jets into jets (m, 1 + D, E J)."""
        count, components, _, points = local.shape
        jets = np.empty((components, 1 + self.space_dim, count, points))
        jets[:, 0] = local[:, :, 0].transpose(1, 0, 2)
        if self.inverse_jacobians.shape[3] == 1:
            jets[:, 1:] = (self.inverse_jacobians[:, None, :, :, 0].mT @ local[:, :, 1:]).transpose(1, 2, 0, 3)
        else:
            np.einsum("eikj,emij->mkej", self.inverse_jacobians, local[:, :, 1:], out=jets[:, 1:])
        return torch.from_numpy(jets).flatten(2)

    def pulled_back(self, forms: np.ndarray) -> np.ndarray:
        """Turn linear forms (r, 1 + D, E, J) on jets into forms (E, r, 1 + d, J) on local jets."""
        points = max(forms.shape[3], self.inverse_jacobians.shape[3])
        local = np.empty((len(self.elements), len(forms), 1 + self.inverse_jacobians.shape[1], points))
        local[:, :, 0] = forms[:, 0].transpose(1, 0, 2)
        if self.inverse_jacobians.shape[3] == 1:
            on_gradients = np.ascontiguousarray(forms[:, 1:].transpose(2, 0, 1, 3))
            local[:, :, 1:] = self.inverse_jacobians[:, None, :, :, 0] @ on_gradients
        else:
            np.einsum("eikj,rkej->erij", self.inverse_jacobians, forms[:, 1:], out=local[:, :, 1:])
        return local


def domain_batches(formulation: Formulation, subdivision: Subdivision, degree: int) -> Iterator[Batch]:
    """Cover the domain, with rules of a degree."""
    for block in subdivision.blocks:
        elements = block.start + np.arange(len(block))
        points = rule(block.element.shape, degree)
        yield from _batches(formulation, subdivision, block, points, elements, subdivision.problem_cells[elements])


def boundary_batches(
    formulation: Formulation, subdivision: Subdivision, degree: int, chosen: np.ndarray
) -> Iterator[Batch]:
    """Cover the `chosen` (F,) facets of the boundary, with rules of a degree."""
    facets = np.flatnonzero(chosen)
    of_cells = formulation.mesh._topology.sides.take(formulation.domain.boundary_sides[facets])
    sides, among = subdivision.sides_on(of_cells)
    for block, facet, where, rows in sides.by_facet(subdivision.blocks):
        points = rule(block.element.shape, degree, facet)
        yield from _batches(formulation, subdivision, block, points, block.start + rows, facets[among[where]])


def _batches(
    formulation: Formulation,
    subdivision: Subdivision,
    block: Block,
    points: FixedRule,
    elements: np.ndarray,
    labels: np.ndarray,
) -> Iterator[Batch]:
    """Cut some of a block's elements into batches, each with cells of one type that are all affine or all not."""
    mesh = subdivision.mesh
    size = max(OPTIONS.batch_points // (len(points) * formulation.components), 1)
    affine_at_once = size * max(OPTIONS.maps // size, 1)  # their maps are small, so several batches' are made together
    groups = []
    for parent, where, rows in by_block(mesh._blocks, subdivision.cells[elements]):
        is_affine = mesh._geometry.is_affine(parent)[rows]
        for affine, at_once in ((True, affine_at_once), (False, size)):
            members = where[is_affine == affine]
            groups += [(parent, affine, members[some]) for some in chunks(len(members), at_once)]

    def batches(group: tuple[Block, bool, np.ndarray]) -> list[Batch]:
        parent, affine, members = group
        own, own_labels = elements[members], labels[members]
        x, inverses, determinants = _maps(subdivision, parent, own, points, affine)
        return [
            Batch(block, points, own[some], own_labels[some], x[some], affine, inverses[some], determinants[some])
            for some in chunks(len(own), size)
        ]

    return chain.from_iterable(over_batches(batches, groups))


def _maps(
    subdivision: Subdivision, parent: Block, elements: np.ndarray, points: FixedRule, affine: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a batch's coordinates, inverse Jacobians and determinants, for elements in cells of the block `parent`."""
    geometry, shape = subdivision.mesh._geometry, points.shape
    rows = subdivision.cells[elements] - parent.start
    local = shape.centroid[None] if affine else points.nodes
    if subdivision.simplices is None:
        x, tangents = geometry.evaluate(parent, rows, torch.from_numpy(local))
    else:
        frames = subdivision.frames(elements)
        x, tangents = geometry.evaluate(parent, rows, torch.from_numpy(frames[:, :1] + local @ frames[:, 1:]))
        tangents = torch.from_numpy(frames[:, None, 1:]) @ tangents
    if affine:
        origins = x - torch.from_numpy(local) @ tangents[:, 0]
        x = torch.cat([origins, tangents[:, 0]], 1)
    inverse_jacobians = dual_basis(tangents).permute(0, 2, 3, 1).contiguous()
    if points.facet is not None:
        tangents = torch.from_numpy(shape.facet_frames[points.facet, 1:]) @ tangents
    determinants = stretch(tangents.movedim((2, 3), (0, 1))).contiguous()
    return x.contiguous().numpy(), inverse_jacobians.numpy(), determinants.numpy()


def jets_by_element(jets: np.ndarray, count: int) -> np.ndarray:
    """Turn jets (E J, m, 1 + d), at the same J points in each of `count` elements, into local jets."""
    return np.moveaxis(jets.reshape(count, -1, *jets.shape[1:]), 1, 3)


@cache
def sampling_nodes(points: FixedRule) -> np.ndarray:
    """Give the local points at which `consistent_jets` needs a function: the rule's, then those of each facet."""
    facets = [rule(points.shape, points.degree, facet).nodes for facet in range(len(points.shape.facets))]
    return np.concatenate([points.nodes, *facets])


def consistent_jets(basis: Lagrange, points: FixedRule, samples: np.ndarray) -> np.ndarray:
    """Give local jets at the rule's nodes, from those at `sampling_nodes`, with which the rule integrates by parts.

    A function that is not a polynomial is integrated inexactly against the flux, which is large, and so appears to
    lower the energy. A polynomial is added to its gradient to make Green's formula hold for the whole basis. Only the
    flux's residual and jumps then meet the rule's error. This is Chen, Hillman and Rüter's consistent integration.
    """
    from_values, from_slopes = _green(basis, points)
    jets = samples[..., : len(points)].copy()
    values = samples[:, :, 0] - samples[:, :, 0, :1]
    jets[:, :, 1:] = np.tensordot(values, from_values, 1) + np.tensordot(jets[:, :, 1:], from_slopes, 1)
    return jets


@cache
def _green(basis: Lagrange, points: FixedRule) -> tuple[np.ndarray, np.ndarray]:
    """Give what the corrected derivatives take from all S values, (S, d, J), and from the rule's derivatives, (J, J).

    Green's formula gives a derivative's moments against the basis from values alone: ∫ φ ∇v = ∮ φ v n - ∫ v ∇φ. The
    derivative's projection on the basis is swapped for the polynomial that has those moments.
    """
    shape, inside = points.shape, table(basis, points)
    weighted = inside * points.weights[:, None]
    moments = [-weighted[1:]]
    for facet, (normal, frame) in enumerate(zip(shape.halfspaces[0], shape.facet_frames, strict=True)):
        on_facet = rule(shape, points.degree, facet)
        area = np.sqrt(np.linalg.det(frame[1:] @ frame[1:].T))
        moments.append(area * normal[:, None, None] * table(basis, on_facet)[0] * on_facet.weights[:, None])
    mass = inside[0].T @ weighted[0]
    from_moments = np.linalg.solve(mass, inside[0].T)  # (n, J) to their polynomial at the rule's nodes
    from_values = (np.concatenate(moments, 1) @ from_moments).transpose(1, 0, 2)
    return np.ascontiguousarray(from_values), np.eye(len(points)) - weighted[0] @ from_moments
