"""The energy's gradient on one draw, with most of its noise taken out.

For any field σ that is smooth in each material, ∫ σ·∇v + (div σ) v equals its terms on the wall and the interfaces.
Taking the one from the gradient and adding the other changes no mean. With σ the network's own flux, what is left is
the residual of the equation and of its boundary conditions, which vanishes at a solution, and the noise with it.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mesh import Mesh
from ..mesh.blocks import chunks
from ..mesh.maps import dual_basis
from ..quadrature import Quadrature
from ..rules import Stream
from .layout import body_quadrature, facet_quadrature
from .loss import Part
from .network import NetworkJets
from .places import Places, in_parent, places_at, places_of
from .trial import Trial

_AT_ONCE = 4096


class Evaluated(NamedTuple):
    part: Part
    jets: Tensor


class Gradient(NamedTuple):
    vector: Tensor  # (P,)
    energy: float  # on the same draw, without the null form
    evaluated: list[Evaluated]


class Residual:
    """Draws the gradient of the energy in the trial function's parameters."""

    def __init__(self, trial: Trial, rule: str, points: int, null_form: bool) -> None:
        self.trial, self.null_form = trial, null_form
        problem, stream = trial.problem, Stream(0)
        self._body = body_quadrature(trial, rule, points, stream)
        self.n_points = self._body.n_points
        chosen = problem._fixed.min(0) == 0 if null_form else problem._loaded
        self._wall = facet_quadrature(trial, problem._boundary, chosen, rule, self.n_points, stream)
        self._seams = self._seam_quadrature(rule, stream) if null_form else None

    def _seam_quadrature(self, rule: str, stream: Stream) -> Quadrature | None:
        """Over the facets across which σ jumps: between materials, and on a surface wherever it has a crease."""
        problem = self.trial.problem
        mesh, topology = problem.mesh, problem.mesh._topology
        pairs = topology.neighbours
        if mesh.dim == mesh.points.shape[1]:
            pairs = pairs[:, np.not_equal(*problem._regions[topology.sides.cell[pairs]])]
        if not pairs.size:
            return None
        seams = problem._facets(pairs[1])
        partners = np.zeros(len(topology.labels), int)
        partners[pairs[1]] = pairs[0]
        self._beyond = topology.sides.take(partners[problem._positions(seams)])
        return facet_quadrature(self.trial, seams, np.ones(seams.n_cells, bool), rule, self.n_points, stream)

    def gradient(self, stream: Stream, null_alone: bool = False) -> Gradient:
        """With `null_alone`, only the terms whose mean must be zero."""
        trial, problem = self.trial, self.trial.problem
        vectors, energy, evaluated = [], 0.0, []
        for quadrature in filter(None, (self._body, self._wall, self._seams)):
            draw = quadrature._draw(None, stream, normals=quadrature is not self._body)
            for rows in chunks(len(draw.weights), _AT_ONCE):
                places = own = places_of(draw).take(rows)
                normals = None if draw.normals is None else draw.normals[rows]
                weights = draw.weights[rows].to(trial._device)
                if normals is not None:
                    places = in_parent(problem.mesh, quadrature.mesh, own)
                stencil = trial._stencil(places)
                outputs, tape = trial._model.run(stencil.inputs)
                jets = stencil.apply(outputs)
                cotangent = torch.zeros_like(jets)
                term = problem._body if normals is None else problem._wall if quadrature is self._wall else None
                if term is not None and not null_alone:
                    data = {k: v.to(trial._device) for k, v in term.coefficients(own.x, own.cells, normals).items()}
                    cotangent = term.derivative(data, jets)
                    energy += float(term.density(data, jets) @ weights)
                    evaluated.append(Evaluated(Part(term, stencil, data, weights), jets))
                if self.null_form:
                    flux = problem._flux(places.x, places.cells, stencil.smooth(outputs))
                    if normals is None:
                        cotangent = cotangent - torch.cat([self._divergence(places, flux)[:, None], flux], 1)
                    else:
                        cotangent[:, 0] += (flux * normals.T.to(flux)).sum(1)
                    if quadrature is self._seams:
                        cotangent[:, 0] += self._flux_beyond(quadrature.mesh, own, places)
                vectors.append(trial._model.pull(tape, stencil.transpose((cotangent * weights)[:, :, None])[:, :, 0]))
        return Gradient(torch.stack(vectors).sum(0), energy, evaluated)

    def _flux(self, places: Places) -> Tensor:
        """(m, D, N) of the network alone."""
        stencil = self.trial._stencil(places, corrected=False)
        return self.trial.problem._flux(
            places.x, places.cells, stencil.smooth(self.trial._model.run(stencil.inputs)[0])
        )

    def _divergence(self, places: Places, flux: Tensor) -> Tensor:
        """(m, N), by a difference that is good to about seven digits and needs nothing of the model or the data."""
        problem = self.trial.problem
        mesh, (low, high) = problem.mesh, problem._extent
        step = problem._length * np.sqrt(1e-16 * (4 + np.abs([low, high]).max() / problem._length))
        total = torch.zeros_like(flux[:, 0])
        if mesh.dim == places.x.shape[1]:
            for axis, middle in enumerate((low + high) / 2):
                x = places.x.clone()
                x[:, axis] += torch.where(x[:, axis] < middle, step, -step)
                change = self._flux(places._replace(x=x))[:, axis] - flux[:, axis]
                total += change / (x[:, axis] - places.x[:, axis]).to(change)
            return total
        tangents = mesh._geometry.at(places.cells, places.reference)[1]
        for axis, dual in enumerate(dual_basis(tangents).permute(1, 2, 0)):
            steps, reference = step / tangents[:, axis].norm(dim=1).clamp(min=1e-300), places.reference.clone()
            reference[:, axis] += steps
            total += ((self._flux(places_at(mesh, places.cells, reference)) - flux) * (dual / steps).to(flux)).sum(1)
        return total

    def _flux_beyond(self, seams: Mesh, own: Places, places: Places) -> Tensor:
        """(m, N): the flux out of the cells on the other side of the seams."""
        mesh, sides = self.trial.problem.mesh, self._beyond.take(own.cells)
        reference, across = mesh._locator._invert(places.x.numpy(), sides.cell)[0], np.empty((len(own.x), mesh.dim))
        for block, facet, where, _ in sides.by_facet(mesh._blocks):
            across[where] = block.element.shape.halfspaces[0][facet]
        normals = (torch.from_numpy(across)[:, :, None] * dual_basis(mesh._geometry.at(sides.cell, reference)[1])).sum(
            1
        )
        flux = self._flux(Places(sides.cell, reference, places.x))
        return (flux * torch.nn.functional.normalize(normals, eps=1e-300).T.to(flux)).sum(1)


def null_form_holds(trial: Trial, stream: Stream) -> bool:
    """Whether the null form's mean is zero. It is not if σ jumps within a material, as it does with a ReLU network or
    a conductivity with a step in its formula, and using it would then bias the solution.
    """
    problem = trial.problem
    if isinstance(trial._model, NetworkJets) and problem._smooth_flux:
        return True
    residual = Residual(trial, "P2", 3000 * problem.mesh.dim, True)
    draws = torch.stack([residual.gradient(stream, null_alone=True).vector for _ in range(8)])
    size = Residual(trial, "P1", 1000, False).gradient(stream).vector.square().sum()
    return bool(draws.mean(0).square().sum() <= 30 * draws.var(0).sum() / len(draws) + 1e-12 * size)
