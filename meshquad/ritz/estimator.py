"""How far a solution is from the true one, found without knowing that.

The error e solves a(e, v) = residual(v) for every v that is zero where u is fixed. Solving this in a finite element
space gives a function whose energy norm approaches that of e from below.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import coo_array, csr_matrix, diags
from scipy.sparse.linalg import splu
from torch import Tensor

from ..elements import Batch, Space
from ..mesh.groups import Key
from ..problems import Coefficients, Term
from ..ranks import Ranks
from .network.backpropagation import Backpropagation
from .trial import TrialFunction
from .trial.correction import BoundaryCorrection

_MOST_DIRECT = {1: math.inf, 2: 200_000, 3: 8000}  # unknowns; beyond this, multigrid
CACHE_BYTES = 1 << 28  # bytes


class Assessment(NamedTuple):
    error: float  # relative, in the energy norm
    mean: np.ndarray  # (m,) of u
    residual: np.ndarray  # (nodes, m)
    correction: np.ndarray  # (nodes, m) the estimate of u less the true solution


class _Prepared(NamedTuple):
    term: Term
    batch: Batch
    data: Coefficients
    correction: BoundaryCorrection


class Estimator:
    """Assesses a trial function at its present parameters."""

    def __init__(self, function: TrialFunction, ranks: Ranks) -> None:
        self.function, self.space, self._ranks, self._passes = (
            function,
            _space_for(function),
            ranks,
            Backpropagation.of(function.model),
        )
        self._kept: list[_Prepared] | None = None
        self._free = ~self.space.fixed.ravel()
        self._known: dict[bytes, Assessment] = {}
        self._stiffness: csr_matrix | None = None
        self._solve: Callable[[np.ndarray], np.ndarray]

    def assess(self) -> Assessment:
        """The latest and the best assessment are kept, since a run ends with one of those."""
        key = b"".join(each.cpu().numpy().tobytes() for each in self.function.model.module.state_dict().values())
        if key not in self._known or not self.function.formulation.quadratic:
            self._known = dict(sorted(self._known.items(), key=lambda pair: pair[1].error)[:1]) | {key: self._assess()}
        return self._known[key]

    def _assess(self) -> Assessment:
        formulation, space = self.function.formulation, self.space
        if self._stiffness is None or not formulation.quadratic:
            self._stiffness = self._assemble()
            self._solve = self._solver(self._stiffness)
        probes, weights = formulation.few_probes
        residual, level = np.zeros(space.fixed.shape), self.function.jets(probes)[:, 0] @ weights / weights.sum()
        square = volume = 0.0
        total = torch.zeros(formulation.components, dtype=torch.float64)
        for term, batch, data, prepared in self._prepared():
            jets = prepared.apply(self._passes.look(prepared.inputs)).to(total)
            _scatter(residual, batch, term.derivative(data, jets))
            # Measuring u from its own level keeps a solution at 300 K from looking better than one at 0.
            root = term.root(data, jets)
            jets[:, 0] -= level[:, None]
            square += float((root * jets).sum((1, 2)).square().sum(0) @ batch.weights)
            if batch.facets is None:
                total += (jets[:, 0] + level[:, None]) @ batch.weights
                volume += float(batch.weights.sum())
        sums = self._ranks.total(torch.from_numpy(np.r_[square, volume, total.numpy(), residual.ravel()])).numpy()
        (square, volume), mean, residual = sums[:2], sums[2 : 2 + len(total)] / sums[1], sums[2 + len(total) :]
        residual = residual.reshape(space.fixed.shape)
        if formulation.floating:
            residual -= residual.mean(0)
        correction = np.zeros(residual.size)
        correction[self._free] = self._solve(residual.ravel()[self._free])
        scales = formulation.scales
        # A constant u has no energy to compare with, but its rounding has.
        least = 1e-14 * float(scales.level.square().sum()) * scales.stiffness * volume / formulation.length**2
        error = math.sqrt(abs(correction @ residual.ravel()) / max(square, least, 1e-300))
        error = float(self._ranks.first(total.new_tensor(error)))
        return Assessment(error, mean, residual, correction.reshape(residual.shape))

    def _prepared(self) -> Iterator[_Prepared]:
        """This rank's batches. They are the same at each assessment, and are kept if they are not too large."""
        if self._kept is not None:
            yield from self._kept
            return
        kept: list[_Prepared] = []
        size = 0
        batches = self._terms(True, self.function.formulation.loaded)
        for term, batch in itertools.islice(batches, self._ranks.rank, None, self._ranks.size):
            prepared = _Prepared(term, batch, _coefficients(term, batch), self.function.prepare(batch.points))
            size += prepared.correction.nbytes + batch.basis.nbytes
            kept = [*kept, prepared] if size <= CACHE_BYTES else []
            yield prepared
        self._kept = kept if size <= CACHE_BYTES else None

    def fluxes(self, assessment: Assessment) -> dict[Key, np.ndarray]:
        """(m,) the integral of the flux through each named part of the boundary: k ∂u/∂n, or the traction.

        Where u is free, the boundary condition gives it. Where u is fixed, the network's flux is corrected by the
        reactions of the finite element nodes, so that the fluxes balance the source.
        """
        formulation, space = self.function.formulation, self.space
        assert self._stiffness is not None
        reactions = assessment.residual - (self._stiffness @ assessment.correction.ravel()).reshape(space.fixed.shape)
        spread, count = np.zeros(space.fixed.shape), formulation.boundary.n_cells
        by_facet, shares = np.zeros((count, formulation.components)), []
        for batch in space.boundary(np.ones(count, bool)):
            assert batch.facets is not None and batch.normals is not None
            jets, fixed = self.function.jets(batch.points), torch.from_numpy(formulation.fixed[:, batch.facets])
            flux = (formulation.flux(batch.points.x, batch.points.cells, jets) * batch.normals.T).sum(1) * fixed
            _scatter(reactions, batch, -flux[:, None])
            if formulation.boundary_term is not None:
                jets -= torch.einsum(
                    "cjkn,cnm->mkcj", batch.basis, torch.from_numpy(assessment.correction[batch.nodes])
                ).flatten(2)
                given = -formulation.boundary_term.derivative(
                    formulation.boundary_term.coefficients(batch.points.x, batch.facets, batch.normals), jets
                )
                flux = flux + given[:, 0] * torch.from_numpy(formulation.loaded[batch.facets])
            np.add.at(by_facet, batch.facets, (flux * batch.weights).T.numpy())
            facets = batch.facets[:: batch.basis.shape[1]]
            sizes = (batch.basis[:, :, 0].square() * batch.weights.view(len(facets), -1, 1)).sum(1).numpy()
            shares.append((facets, batch.nodes, sizes[:, :, None] * formulation.fixed[:, facets].T[:, None]))
            np.add.at(spread, batch.nodes, shares[-1][2])
        reactions = reactions * space.fixed / np.maximum(spread, 1e-300) * (spread > 0)
        for facets, nodes, sizes in shares:
            np.add.at(by_facet, facets, (sizes * reactions[nodes]).sum(1))
        return {key: by_facet[facets].sum(0) for key, facets in formulation.named_boundaries().items()}

    def _terms(self, exact: bool, facets: np.ndarray) -> Iterator[tuple[Term, Batch]]:
        formulation = self.function.formulation
        yield from ((formulation.domain_term, batch) for batch in self.space.domain(exact))
        if formulation.boundary_term is not None and facets.any():
            yield from ((formulation.boundary_term, batch) for batch in self.space.boundary(facets))

    def _assemble(self) -> csr_matrix:
        formulation, size = self.function.formulation, self.space.fixed.size
        total, waiting = csr_matrix((size, size)), []
        for term, batch in self._terms(False, formulation.stiff_boundary):
            data, x = _coefficients(term, batch), batch.points.x
            blank = x.new_zeros(formulation.components, 1 + x.shape[1], len(x))
            jets = blank if formulation.quadratic else self.function.jets(batch.points)
            root = (term.root(data, jets) * batch.weights.sqrt()).unflatten(3, batch.basis.shape[:2])
            rows = torch.einsum("rmkcj,cjkn->cjrnm", root, batch.basis).flatten(3).flatten(1, 2)
            index = (batch.nodes[:, :, None] * len(jets) + np.arange(len(jets))).reshape(len(rows), -1).astype(np.int32)
            pairs = np.repeat(index, index.shape[1], 1).ravel(), np.tile(index, index.shape[1]).ravel()
            waiting.append(((rows.mT @ rows).numpy().ravel(), *pairs))
            if sum(len(each[0]) for each in waiting) > 5_000_000:
                total, waiting = total + _summed(waiting, size), []
        return total + _summed(waiting, size) if waiting else total

    def _solver(self, stiffness: csr_matrix) -> Callable[[np.ndarray], np.ndarray]:
        formulation, free = self.function.formulation, self._free
        matrix = csr_matrix(stiffness[free][:, free])
        diagonal = matrix.diagonal()
        # The slight shift serves a floating body, and the nodes of flat cells.
        matrix = csr_matrix(matrix + diags(np.where(diagonal > 0, 1e-13 * diagonal, diagonal.max(initial=1))))
        if matrix.shape[0] <= _MOST_DIRECT[formulation.mesh.dim]:
            options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
            return splu(matrix.tocsc(), **options).solve
        from pyamg import smoothed_aggregation_solver

        x = (self.space.points - self.space.points.mean(0)) / formulation.length
        motions = formulation.cheap_motions(x).reshape(len(free), -1)[free]
        # Local weights keep PyAMG from drawing on NumPy's global random numbers.
        smooth = ("jacobi", {"weighting": "local"})
        levels = smoothed_aggregation_solver(matrix, motions, smooth=smooth, improve_candidates=None, max_coarse=300)
        return lambda load: levels.solve(load, tol=1e-5, maxiter=400, accel="cg")


def _space_for(function: TrialFunction) -> Space:
    n_parameters = sum(each.numel() for each in function.model.parameters)
    fixed_faces = [(each.faces, each.mask.numpy() > 0) for each in function.fixed_values]
    corners = [each.origin for each in function.singularities if 0 < each.terms[0][1] < 1.1]
    return Space(function.formulation, n_parameters, fixed_faces, corners)


def _coefficients(term: Term, batch: Batch) -> Coefficients:
    return term.coefficients(
        batch.points.x, batch.points.cells if batch.facets is None else batch.facets, batch.normals
    )


def _summed(entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]], size: int) -> csr_matrix:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return csr_matrix(coo_array((values, (rows, columns)), shape=(size, size)))


def _scatter(target: np.ndarray, batch: Batch, cotangent: Tensor) -> None:
    """Add to `target` (nodes, m) the integral of `cotangent` (m, K, C J) against the first K jets of each function."""
    weighted = (cotangent * batch.weights).permute(2, 1, 0).reshape(len(batch.nodes), -1, len(cotangent))
    np.add.at(target, batch.nodes, (batch.basis[:, :, : cotangent.shape[1]].flatten(1, 2).mT @ weighted).numpy())
