"""The energy of a trial function on a fresh draw."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import warn, whole_number
from ..mesh.blocks import chunks
from ..problems import Coefficients, Term
from ..quadrature import Quadrature
from ..quadrature.located import in_parent, points_of
from ..ranks import ALONE, Ranks
from ..rules import Seed, Stream, canonical_name
from ..threads import one_blas_thread
from .layout import body_quadrature, facet_quadrature
from .models import Model, split_like
from .stencil import Stencil
from .sweep import Sweep
from .trial import Trial, checked_trial

_NODES_AT_ONCE = 1 << 15


class Part(NamedTuple):
    """Some nodes of one draw, in the body or on the wall, ready for any parameters."""

    term: Term
    stencil: Stencil
    data: Coefficients
    weights: Tensor  # (N,)


class RitzLoss:
    """The problem's energy at `trial`. Each call takes a fresh draw, and gives a scalar that autograd can follow.

    `rule`, `points` and `seed` are those of a `Quadrature` over the body. The wall gets nodes to match.
    """

    def __init__(self, trial: Trial, rule: str = "P2", *, points: int | None = None, seed: Seed = None) -> None:
        self._prepare(trial, _body(trial, rule, points), Stream(seed), ALONE)

    @classmethod
    def _among(cls, ranks: Ranks, trial: Trial, rule: str, points: int | None, stream: Stream) -> "RitzLoss":
        """The loss whose draws the ranks share. It serves `backward`, which sums over them."""
        loss = cls.__new__(cls)
        loss._prepare(trial, _body(trial, rule, points), stream.of_rank(ranks), ranks)
        return loss

    @classmethod
    def _over(cls, trial: Trial, quadrature: Quadrature) -> "RitzLoss":
        """The loss on the nodes of a quadrature over the problem's mesh, whose random numbers move on."""
        loss, key = cls.__new__(cls), quadrature._stream.uniform(2, dtype=torch.float64) * 2**31
        loss._prepare(trial, quadrature, quadrature._stream.child(*key.long().tolist()), ALONE)
        return loss

    def _prepare(self, trial: Trial, body: Quadrature, stream: Stream, ranks: Ranks) -> None:
        self.trial, self.rule, self._stream, self._ranks = trial, body.rule, stream, ranks
        wall = facet_quadrature(
            trial, trial._formulation.boundary, trial._formulation.loaded, self.rule, body.n_points, stream
        )
        self._body, self._wall = body._share(ranks), wall and wall._share(ranks)
        warn_of_control(self._body)
        # Preparing a small draw costs only torch's overhead, so many are prepared at once.
        self._batch = int(np.clip(_NODES_AT_ONCE // self.n_points, 1, 256))
        self._drawn = 0
        self._stock: tuple[int, list[list[Part]]] = (-1, [])
        self._passes: Model | Sweep = Sweep.of(trial._model)

    @property
    def n_points(self) -> int:
        """The number of nodes in the body in one draw."""
        return self._body.n_points

    @one_blas_thread()
    def __call__(self) -> Tensor:
        model = self.trial._model
        energies = [
            part.term.density(part.data, part.stencil.apply(model.jets(part.stencil.inputs))) @ part.weights
            for part in self._next()
        ]
        return torch.stack(energies).sum()

    def backward(self, scale: float = 1.0) -> float:
        """Set each parameter's `grad` to that of `scale` × the energy on a fresh draw, and return that energy.

        It does the work of `zero_grad()` and `loss().backward()` in less time and memory.
        """
        model = self.trial._model
        energy, gradient = self._energy_and_gradient()
        gradient = gradient if scale == 1 else gradient.mul_(scale)
        whole = model.parameters[0].shape == gradient.shape and len(model.parameters) == 1
        for parameter, values in zip(
            model.parameters, [gradient] if whole else split_like(model, gradient), strict=True
        ):
            parameter.grad = values
        return energy

    @one_blas_thread()
    def _energy_and_gradient(self) -> tuple[float, Tensor]:
        model, energy, gradients = self._passes, 0.0, []
        for term, stencil, data, weights in self._next():
            outputs, tape = model.run(stencil.inputs)
            jets = stencil.apply(outputs)
            energy += float(term.density(data, jets) @ weights)
            cotangent = (term.derivative(data, jets) * weights)[:, :, None]
            gradients.append(model.pull(tape, stencil.transpose(cotangent)[:, :, 0]))
        gradient = sum(gradients[1:], gradients[0])
        if self._ranks.size == 1:
            return energy, gradient
        sums = self._ranks.total(torch.cat([gradient, gradient.new_tensor([energy])]))
        return float(sums[-1]), sums[:-1]

    def _next(self) -> list[Part]:
        """The next draw. It depends on the seed and its own number alone, so that a run can be resumed."""
        number, place = divmod(self._drawn, self._batch)
        if self._stock[0] != number:
            stream, formulation = self._stream.child(number), self.trial._formulation
            draws = self._parts(self._body, formulation.domain_term, stream)
            if self._wall is not None and formulation.boundary_term is not None:
                draws = [
                    a + b
                    for a, b in zip(draws, self._parts(self._wall, formulation.boundary_term, stream), strict=True)
                ]
            self._stock = number, draws
        self._drawn += 1
        return self._stock[1][place]

    def _parts(self, quadrature: Quadrature, term: Term, stream: Stream) -> list[list[Part]]:
        trial, size = self.trial, quadrature.n_points
        on_wall = quadrature is self._wall
        draw = quadrature._draw(self._batch, stream, normals=on_wall)
        own = points_of(draw)
        places = in_parent(trial._formulation.mesh, quadrature.mesh, own) if on_wall else own
        data = term.coefficients(own.x, own.cells, None if draw.normals is None else draw.normals.flatten(0, 1))
        data = {key: values.to(trial._device, trial._dtype) for key, values in data.items()}
        weights = draw.weights.flatten().to(trial._device, trial._dtype)
        step = size if self._batch > 1 else _NODES_AT_ONCE // 8
        parts = [
            Part(term, stencil, _sliced(data, rows), weights[rows])
            for stencil, rows in zip(trial._stencil(places).split(step), chunks(len(weights), step), strict=True)
        ]
        return [[part] for part in parts] if self._batch > 1 else [parts]


def _body(trial: Trial, rule: str, points: int | None) -> Quadrature:
    points = None if points is None else whole_number("points", points)
    return body_quadrature(checked_trial(trial), canonical_name(rule), points, Stream(0))


def _sliced(data: Coefficients, rows: slice) -> Coefficients:
    return {key: values if values.shape[-1] == 1 else values[..., rows] for key, values in data.items()}


def warn_of_control(quadrature: Quadrature) -> None:
    if not quadrature.unbiased:
        fault = "overfits its fixed nodes" if "gauss" in str(quadrature.rule) else "converges to the wrong answer"
        warn(f'The rule "{quadrature.rule}" is not unbiased: a network trained with it {fault}.')
