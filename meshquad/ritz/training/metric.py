"""The energy's second variation on one draw, as JᵀJ in the trial function's parameters."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...mesh.blocks import chunks
from ...problems import Coefficients, Term
from ...quadrature.located import in_parent, points_of
from ...ranks import Ranks
from ...rules import Stream
from ..network.backpropagation import Backpropagation
from ..network.models import Model
from ..network.products import gram
from ..trial import TrialFunction
from ..trial.correction import BoundaryCorrection
from .nodes import domain_quadrature, facet_quadrature

_ENTRIES_AT_ONCE = 1 << 20  # of J, so that its rows are made in cache


class _Piece(NamedTuple):
    correction: BoundaryCorrection
    root: Tensor  # (R, m, 1 + D, N), with the weights' square roots
    jets: Tensor


class Linearisation(NamedTuple):
    """This rank's part of J (P, rows), whose columns are the derivatives of √w·∇u and its like."""

    jacobian: Tensor
    passes: Model | Backpropagation
    pieces: list[_Piece]
    order: Tensor  # (rows,) where each of J's columns stands among the pieces' (R, N) entries

    @property
    def values(self) -> Tensor:
        """(m, N) u at the domain's nodes."""
        return self.pieces[0].jets[:, 0]

    def change(self) -> Tensor:
        """(rows,) how √w·∇u has changed since J was made."""
        changes = [
            (root * (correction.apply(self.passes.look(correction.inputs)) - jets)).sum((1, 2)).flatten()
            for correction, root, jets in self.pieces
        ]
        return torch.cat(changes)[self.order]

    def gram(self, ranks: Ranks) -> Tensor:
        """(P, P) over all the ranks' nodes. They exchange only its lower half."""
        matrix = gram(self.jacobian)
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
        self.function, formulation, stream = function, function.formulation, Stream(0)
        domain = domain_quadrature(function, "P0", points, stream)
        self.n_points = domain.n_points
        boundary = facet_quadrature(
            function, formulation.boundary, formulation.stiff_boundary, "P0", domain.n_points, stream
        )
        self._domain, self._boundary = domain._share(ranks), boundary and boundary._share(ranks)
        self._passes, self._memory = Backpropagation.of(function.model), torch.empty(0)

    def draw(self, stream: Stream) -> Linearisation:
        function, formulation, model = self.function, self.function.formulation, self.function.model
        pieces = []
        for quadrature, term in ((self._domain, formulation.domain_term), (self._boundary, formulation.boundary_term)):
            if quadrature is None or term is None:
                continue
            draw = quadrature._draw(None, stream, normals=quadrature is self._boundary)
            own = points_of(draw)
            correction = function.prepare(
                own if draw.normals is None else in_parent(formulation.mesh, quadrature.mesh, own)
            )
            data = {k: v.to(function.device) for k, v in term.coefficients(own.x, own.cells, draw.normals).items()}
            jets = correction.apply(self._passes.look(correction.inputs))
            pieces.append(_Piece(correction, self._root(term, data, jets) * draw.weights.sqrt().to(jets), jets))
        size = sum(parameter.numel() for parameter in model.parameters)
        count = sum(len(piece.root) * piece.correction.count for piece in pieces)
        if self._memory.shape != (size, count):
            self._memory = pieces[0].jets.new_empty(size, count)
        jacobian, order, start = self._memory, [], 0
        for correction, root, _ in pieces:
            step = max(_ENTRIES_AT_ONCE // (size * len(root) + 1), 256)
            numbers = torch.arange(start, start + len(root) * correction.count, device=root.device).view(
                -1, correction.count
            )
            for whole, rows in (
                zip(correction.split(step), chunks(correction.count, step), strict=True) if len(root) else ()
            ):
                part, points, spans = whole.layered()
                order.append(numbers[:, rows][:, points].flatten())
                target = jacobian[:, start : start + len(order[-1])].unflatten(1, (len(root), part.count))
                cotangents = part.transpose(root[..., rows][..., points].permute(1, 2, 0, 3))
                model.rows(model.run(part.inputs)[1], cotangents, spans, target)
                start += len(order[-1])
        return Linearisation(jacobian, self._passes, pieces, torch.cat(order))

    def _root(self, term: Term, data: Coefficients, jets: Tensor) -> Tensor:
        formulation = self.function.formulation
        root = term.root(data, jets).expand(-1, *jets.shape)
        if not (formulation.floating and term is formulation.domain_term):
            return root
        # A constant costs a floating body no energy. A little stiffness keeps the noise from pushing it about.
        anchor = torch.zeros_like(root[:1])
        anchor[0, :, 0] = 0.03 * formulation.scales.stiffness**0.5 / formulation.length
        return torch.cat([root, anchor])
