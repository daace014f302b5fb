"""The energy's second variation on one draw, as JᵀJ in the trial function's parameters."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..mesh.blocks import chunks
from ..rules import Stream
from .layout import body_quadrature, facet_quadrature
from .loss import sliced
from .places import in_parent, places_of
from .stencil import Stencil
from .trial import Trial

_ENTRIES_AT_ONCE = 1 << 20  # of J, so that its rows are made in cache


class _Piece(NamedTuple):
    stencil: Stencil
    root: Tensor  # (R, m, 1 + D, N), with the weights' square roots
    jets: Tensor
    step: int  # J holds the rows of this many nodes together


class Linearisation:
    """J (P, rows), whose columns are the derivatives of √w·∇u and its like, and the matrix J Jᵀ."""

    def __init__(self, trial: Trial, pieces: list[_Piece], jacobian: Tensor) -> None:
        self._model, self._pieces, self.jacobian = trial._model, pieces, jacobian
        self.matrix = gram(jacobian)

    @property
    def values(self) -> Tensor:
        """(m, N) u at the body's first nodes."""
        return self._pieces[0].jets[:, 0]

    def change(self) -> Tensor:
        """(rows,) how √w·∇u has changed since J was made."""
        changes = []
        for stencil, root, jets, step in self._pieces:
            change = (root * (stencil.apply(self._model.run(stencil.inputs)[0]) - jets)).sum((1, 2))
            changes += [part.flatten() for part in change.split(step, 1)]
        return torch.cat(changes)


def gram(jacobian: Tensor) -> Tensor:
    if jacobian.device.type != "cpu":
        return jacobian @ jacobian.T
    # NumPy sees that the product is symmetric and computes half of it; torch does not.
    rows = jacobian.numpy()
    return torch.from_numpy(rows @ rows.T)


class Metric:
    """Draws linearisations from about `points` nodes. Its rule has positive weights, so that JᵀJ is positive too."""

    def __init__(self, trial: Trial, points: int) -> None:
        self.trial, problem, stream = trial, trial.problem, Stream(0)
        self._body = body_quadrature(trial, "P0", points, stream)
        self.n_points = self._body.n_points
        self._wall = facet_quadrature(trial, problem._boundary, problem._stiff_wall, "P0", self._body.n_points, stream)

    def draw(self, stream: Stream) -> Linearisation:
        trial, problem, model = self.trial, self.trial.problem, self.trial._model
        size = sum(parameter.numel() for parameter in model.parameters)
        pieces, work = [], []
        for quadrature, term in ((self._body, problem._body), (self._wall, problem._wall)):
            if quadrature is None or term is None:
                continue
            draw = quadrature._draw(None, stream, normals=quadrature is self._wall)
            own = places_of(draw)
            stencil = trial._stencil(own if draw.normals is None else in_parent(problem.mesh, quadrature.mesh, own))
            data = {k: v.to(trial._device) for k, v in term.coefficients(own.x, own.cells, draw.normals).items()}
            step = max(_ENTRIES_AT_ONCE // (size * problem._rank), 256)
            roots, jets = [], []
            for part, rows in zip(stencil.split(step), chunks(stencil.count, step), strict=True):
                outputs, tape = model.run(part.inputs)
                jets.append(part.apply(outputs))
                roots.append(self._root(term, sliced(data, rows), jets[-1]) * draw.weights[rows].sqrt().to(outputs))
                work += [(part, tape, roots[-1])] if len(roots[-1]) else []
            pieces.append(_Piece(stencil, torch.cat(roots, 3), torch.cat(jets, 2), step))
        jacobian = pieces[0].jets.new_empty(size, sum(len(piece.root) * piece.stencil.count for piece in pieces))
        start = 0
        for part, tape, root in work:
            rows_ = part.gather(model.rows(tape, part.transpose(root.permute(1, 2, 0, 3))))
            stop = start + len(root) * part.count
            jacobian[:, start:stop].unflatten(1, (len(root), part.count)).copy_(rows_)
            start = stop
        return Linearisation(trial, pieces, jacobian)

    def _root(self, term: Any, data: dict[str, Tensor], jets: Tensor) -> Tensor:
        problem = self.trial.problem
        root = term.root(data, jets).expand(-1, *jets.shape)
        if not (problem._floating and term is problem._body):
            return root
        # A constant costs a floating body no energy. A little stiffness keeps the noise from pushing it about.
        anchor = torch.zeros_like(root[:1])
        anchor[0, :, 0] = 0.03 * problem._scales().stiffness ** 0.5 / problem._length
        return torch.cat([root, anchor])
