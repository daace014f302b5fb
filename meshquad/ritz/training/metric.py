"""The energy's second variation on one draw, as JᵀJ in the trial function's parameters.

On the CPU its dense algebra is NumPy's and SciPy's, which are up to twice as fast as torch's.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from ...mesh.blocks import chunks
from ...problems import Coefficients, Term
from ...quadrature.mapped import LocatedPoints, in_parent, points_of
from ...rules import Stream
from ...support.ranks import Ranks
from ...support.threads import in_threads, one_blas_thread, with_helpers
from ..network import Network, passes_of
from ..network.backpropagation import Backpropagation
from ..network.models import Model, count_parameters
from ..trial import TrialFunction
from ..trial.correction import BoundaryCorrection
from .nodes import nodes_in_domain, nodes_on_facets

_LEAST_COLUMNS = 1000  # for each thread
_LEAST_ENTRIES = 1 << 20  # that repay the waking of threads

ENTRIES_AT_ONCE = 1 << 19  # of J for each row of the root, so that its rows are made in cache
LEAST_NODES_AT_ONCE = 256
ANCHOR = 0.03  # the stiffness of a floating body's constant has this root, over that of a motion across the body


def product(a: Tensor, b: Tensor) -> Tensor:
    if not a.is_cpu:
        return a @ b
    with np.errstate(all="ignore"):  # callers report what is not finite
        return torch.from_numpy(a.numpy() @ b.numpy())


def matrix_times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Multiply a vector by a large matrix, whose rows the threads share."""
    if not matrix.is_cpu or matrix.numel() < _LEAST_ENTRIES:
        return product(matrix, vector)
    return torch.cat(with_helpers(lambda rows: product(rows, vector), matrix.chunk(torch.get_num_threads())))


def gram(rows: Tensor) -> Tensor:
    """rows @ rows.T, on as many threads as torch uses. NumPy sees that it is symmetric, and computes only half."""
    count = min(torch.get_num_threads(), rows.shape[1] // _LEAST_COLUMNS)
    if count < 2 or not rows.is_cpu:
        return product(rows, rows.T)
    with one_blas_thread():
        total, *others = with_helpers(lambda part: product(part, part.T), rows.chunk(count, 1))
    for each in others:
        np.add(total.numpy(), each.numpy(), total.numpy())
    return total


def cholesky(matrix: Tensor, shift: Tensor) -> Tensor | None:
    """Give the lower factor of a symmetric matrix with `shift` added to its diagonal, or None if it has none."""
    shifted = torch.from_numpy(matrix.numpy().copy()) if matrix.is_cpu else matrix.clone()
    shifted.diagonal().add_(shift)
    if not matrix.is_cpu:
        lower, failed = torch.linalg.cholesky_ex(shifted)
        return None if failed else lower
    factor, failed = lapack.dpotrf(shifted.numpy().T, lower=True, overwrite_a=True)
    return None if failed else torch.from_numpy(factor)


def solve_lower(lower: Tensor, vector: Tensor, transposed: bool = False) -> Tensor:
    """Solve a system with a factor from `cholesky`, or with its transpose."""
    if not lower.is_cpu:
        matrix = lower.T if transposed else lower
        return torch.linalg.solve_triangular(matrix, vector[:, None], upper=transposed)[:, 0]
    return torch.from_numpy(blas.dtrsv(lower.numpy(), vector.numpy(), lower=True, trans=int(transposed)))


class TermNodes(NamedTuple):
    """The nodes of one term, in the domain or on the boundary."""

    correction: BoundaryCorrection
    root: Tensor  # (R, m, 1 + D, N), with the weights' square roots
    jets: Tensor


class _Chunk(NamedTuple):
    """Some nodes of a piece, and their columns of J."""

    correction: BoundaryCorrection
    root: Tensor
    numbers: Tensor  # (R, N) among all the pieces' entries
    target: Tensor  # (P, R, N) a view of J


class Linearisation(NamedTuple):
    """This rank's part of J (P, rows), whose columns are the derivatives of √w·∇u and its like."""

    jacobian: Tensor
    unit: float  # of its entries, which keeps their squares in the range of float32
    passes: Model | Backpropagation
    pieces: list[TermNodes]
    order: Tensor  # (rows,) where each of J's columns stands among the pieces' (R, N) entries

    def predicted(self, step: Tensor) -> Tensor:
        """Give the change (rows,) that J predicts for a step (P,)."""
        return self.unit * product(step.to(self.jacobian), self.jacobian).double()

    def transposed_times(self, change: Tensor) -> Tensor:
        """Multiply a `change` (rows,) by J, which gives (P,)."""
        return self.unit**2 * matrix_times(self.jacobian, (change / self.unit).to(self.jacobian)).double()

    def change(self) -> Tensor:
        """Find how √w·∇u, (rows,), has changed since J was made."""
        changes = [
            (root * (correction.apply(self.passes.evaluate(correction.inputs)) - jets)).sum((1, 2)).flatten()
            for correction, root, jets in self.pieces
        ]
        return torch.cat(changes)[self.order]

    def gram(self, ranks: Ranks) -> Tensor:
        """Make JᵀJ, (P, P), over all the ranks' nodes. They exchange only its lower half."""
        matrix = gram(self.jacobian)
        if matrix.dtype == torch.float32:
            matrix = matrix.double().mul_(self.unit**2)
        if ranks.size == 1:
            return matrix
        lower = torch.ones_like(matrix, dtype=torch.bool).tril()
        matrix.masked_scatter_(lower, ranks.total(matrix.masked_select(lower)))
        return torch.where(lower, matrix, matrix.T)


class Metric:
    """Draws linearisations from about `points` nodes. Its rule has positive weights, so that JᵀJ is positive too.

    Each draw takes over the memory of the last, since a fresh J would cost more in page faults than in arithmetic.
    """

    def __init__(self, function: TrialFunction, points: int, ranks: Ranks) -> None:
        self.function = function
        formulation = function.formulation.for_network
        domain = nodes_in_domain(function, "P0", points)
        boundary = nodes_on_facets(function, formulation.domain.boundary, formulation.terms.stiff_boundary, domain)
        self.n_points = domain.n_points
        self._domain = domain.share(ranks)
        self._boundary = boundary and boundary.share(ranks)
        self._passes = passes_of(function.model)
        self._memory = torch.empty(0)

    @property
    def compiled(self) -> bool:
        """Whether kernels make J, which threads may share and which can write it in float32."""
        return isinstance(self._passes, Backpropagation)

    def _pieces(self, stream: Stream) -> list[TermNodes]:
        """Draw the nodes, and evaluate the trial function at them."""
        formulation = self.function.formulation
        draw = self._domain.draw(None, stream)
        located, inside = points_of(draw), formulation.terms.domain
        pieces = [self._piece(inside, located, inside.coefficients(located.x, located.cells), draw.weights)]
        term = formulation.for_network.terms.boundary
        if self._boundary is not None and term is not None:
            draw = self._boundary.draw(None, stream, normals=True)
            drawn = points_of(draw)
            located = in_parent(formulation.mesh, self._boundary.mesh, drawn)
            data = term.coefficients(drawn.x, drawn.cells, draw.normals)
            pieces.append(self._piece(term, located, data, draw.weights))
        return pieces

    def draw(self, stream: Stream, in_float32: bool = False) -> Linearisation:
        """Make J on fresh nodes. In float32 its JᵀJ takes half the time."""
        pieces = self._pieces(stream)
        rows = sum(len(piece.root) * piece.correction.count for piece in pieces)
        shape = count_parameters(self.function.model), rows
        if len(self._memory) != math.prod(shape):
            self._memory = pieces[0].jets.new_empty(math.prod(shape))
        memory = self._memory
        if in_float32:
            memory = memory.view(torch.float32)[: len(memory)]
        return self._linearise(pieces, memory.view(shape))

    def _piece(self, term: Term, located: LocatedPoints, data: Coefficients, weights: Tensor) -> TermNodes:
        correction = self.function.prepare(located)
        data = {key: values.to(self.function.device) for key, values in data.items()}
        jets = correction.apply(self._passes.evaluate(correction.inputs))
        return TermNodes(correction, self._root(term, data, jets) * weights.sqrt().to(jets), jets)

    def _linearise(self, pieces: list[TermNodes], jacobian: Tensor) -> Linearisation:
        """Fill `jacobian` with the pieces' rows."""
        unit = self._unit(pieces[0]) if jacobian.dtype == torch.float32 else 1.0

        def fill(chunk: _Chunk) -> Tensor:
            correction, points, spans = chunk.correction.layered()
            cotangents = correction.transpose(chunk.root[..., points].permute(1, 2, 0, 3) / unit)
            self._passes.jacobian(correction.inputs, cotangents, spans, chunk.target)
            return chunk.numbers[:, points].flatten()

        if self.compiled:
            order = in_threads(fill, _chunks(pieces, jacobian))
        else:  # the user's own model
            order = [fill(chunk) for chunk in _chunks(pieces, jacobian)]
        return Linearisation(jacobian, unit, self._passes, pieces, torch.cat(order))

    def _unit(self, domain: TermNodes) -> float:
        """Guess the size of J's entries."""
        network = self.function.model.module
        spread = float(network.spread.max()) if isinstance(network, Network) else 1.0
        return spread * float(domain.root.abs().max()) / self.function.formulation.domain.length or 1.0

    def _root(self, term: Term, data: Coefficients, jets: Tensor) -> Tensor:
        formulation = self.function.formulation
        root = term.root(data, jets).expand(-1, *jets.shape)
        if not (formulation.constraints.floating and term is formulation.terms.domain):
            return root
        # A constant costs a floating body no energy. A little stiffness keeps the noise from pushing it about.
        anchor = torch.zeros_like(root[:1])
        anchor[0, :, 0] = ANCHOR * formulation.scales.stiffness**0.5 / formulation.domain.length
        return torch.cat([root, anchor])


def _chunks(pieces: list[TermNodes], jacobian: Tensor) -> Iterator[_Chunk]:
    step = max(ENTRIES_AT_ONCE // len(jacobian), LEAST_NODES_AT_ONCE)
    start = 0
    for correction, root, _ in pieces:
        rank = len(root)
        if not rank:
            continue
        numbers = torch.arange(start, start + rank * correction.count, device=root.device).view(rank, -1)
        for some, rows in zip(correction.split(step), chunks(correction.count, step), strict=True):
            end = start + rank * some.count
            target = jacobian[:, start:end].unflatten(1, (rank, some.count))
            yield _Chunk(some, root[..., rows], numbers[:, rows], target)
            start = end
