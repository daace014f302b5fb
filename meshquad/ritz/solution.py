"""The result of a solve."""

from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..elements import Approximation
from ..errors import MeshquadError
from ..files import PathLike
from ..functions import Data, PointFunction
from ..io import write
from ..mesh import Mesh
from ..mesh.blocks import by_block
from ..mesh.maps import dual_basis
from ..mesh.parts import region
from ..problems import Formulation, Problem
from ..problems.data import real_values
from ..quadrature.located import LocatedPoints, around_vertices, points_at, points_of
from ..ranks import ALONE, Ranks
from ..rules import Stream
from .report import Report
from .storage import History, Stored, read_solution, write_solution
from .training.nodes import domain_quadrature
from .trial import Trial, function_of

_SMOOTH_CELLS = 4000  # the least number of cells in an export
_INSET = 0.03  # of the way to the centroid


class Errors(NamedTuple):
    """‖∇(u - exact)‖ / ‖∇exact‖ and ‖u - exact‖ / ‖exact‖."""

    h1_error: float
    l2_error: float


class Solution:
    """A trained network with its finite elements, which can be evaluated anywhere in its mesh.

    `solve` and `load` make one.

    Attributes
    ----------
    energy, energy_stderr : float
        The energy, and how far its quadrature may be off.
    error_estimate : float
        Of the relative error in the energy norm, found without the true solution.
    network_error : float
        The same for the network alone, which is `trial`.
    converged : bool
        Whether the estimate surely met `tol`, or if none was given is under 3 %. If not, `solve` has warned.
    elements : dict or None
        Their "count", "degree" and "unknowns", and the "network_share": the network's factor in the sum, from 0 to 1.
    steps, history : int, ndarray
        How many steps the network took, and its energy on the draw of each.
    stop_reason : str
    fluxes : dict
        By named boundary, the integral of k ∂u/∂n (the flow into the body), or of the traction on the body.
    """

    def __init__(
        self,
        trial: Trial,
        report: Report,
        history: History,
        shift: float,
        ranks: Ranks = ALONE,
        approximation: Approximation | None = None,
    ) -> None:
        self.trial, self._history, self._report, self._shift, self._ranks = trial, history, report, shift, ranks
        self._function, self._approximation = function_of(trial), approximation
        self.history = history.energies
        self.energy, self.energy_stderr = report.energy, report.energy_stderr
        self.error_estimate, self.network_error = report.error_estimate, report.network_error
        self.converged, self.elements = report.converged, report.elements
        self.steps, self.stop_reason, self.fluxes = report.steps, report.stop_reason, report.fluxes

    @property
    def problem(self) -> Problem:
        return self.trial.problem

    @property
    def mesh(self) -> Mesh:
        return self.problem.mesh

    def __repr__(self) -> str:
        alone = "" if self.elements is None else f" (the network alone {self.network_error:.1e})"
        return (
            f"<Solution{'' if self.converged else ', NOT CONVERGED'}: energy {self.energy:.8g} "
            f"± {self.energy_stderr:.1g}, relative error about {self.error_estimate:.1e}{alone}; "
            f"stopped after {self.steps} steps, as {self.stop_reason}>"
        )

    def __call__(self, x: Any) -> Tensor:
        """u at points (N, D), a tensor or an array: (N,), or (N, m) for a vector. Outside the mesh it is NaN."""
        fields = self.fields(x)
        if isinstance(x, Tensor) and x.requires_grad:
            moved = (x - x.detach()).to(fields["u"]).reshape(len(x), -1)[:, : self.mesh.points.shape[1]]
            return fields["u"] + torch.einsum("n...d,nd->n...", fields["gradient"], moved)
        return fields["u"]

    def gradient(self, x: Any) -> Tensor:
        """∇u at points (N, D): (N, D), or (N, m, D) for a vector. On a surface it is the part along the surface."""
        return self.fields(x)["gradient"]

    def fields(self, x: Any) -> dict[str, Tensor]:
        """Every field at points (N, D): "u", "gradient", and those that the problem adds."""
        located, inside = self._function.locate(x)
        found = {}
        for name, values in self._at(located, averaged=True).items():
            found[name] = values.new_full((len(inside), *values.shape[1:]), torch.nan)
            found[name][torch.from_numpy(inside)] = values
        return {name: values.to(x.device) for name, values in found.items()} if isinstance(x, Tensor) else found

    @cached_property
    def range(self) -> tuple[float, float]:
        """The least and greatest of u, or of its length, at the points of `to_mesh()`."""
        u = self._display.point_data["u"]
        u = u if u.ndim == 1 else np.linalg.norm(u, axis=1)
        return float(u.min()), float(u.max())

    def summary(self) -> dict[str, Any]:
        """The scalar results, by their attribute names."""
        return asdict(self._report) | {"range": list(self.range)}

    def errors(self, exact: Data) -> Errors:
        """The relative H¹ (seminorm) and L² errors against a formula or function. Where that is zero, absolute."""
        formulation = self._function.formulation
        function = PointFunction(exact, "exact", () if formulation.scalar else (formulation.components,))
        draw = domain_quadrature(self._function, "gauss5", 60_000, Stream(0)).draw()
        located = points_of(draw)
        truth = exact_jets(formulation, function, located)
        gaps, sizes = ((jets.square() @ draw.weights).sum(0) for jets in (self._jets(located) - truth, truth))
        return Errors(*(float((gaps[i].sum() / (sizes[i].sum() or 1)).sqrt()) for i in (slice(1, None), slice(1))))

    def to_mesh(self, refine: int | None = None) -> Mesh:
        """The mesh with the fields as point data, refined `refine` times: by default, until it looks smooth."""
        if refine is None:
            refine = max(0, int(np.log2(_SMOOTH_CELLS / self.mesh.n_cells) / self.mesh.dim + 0.5))
        own = self.mesh
        tagged = Mesh._derived(own._geometry.points, own.cells, own._groups.copy, {}, own.cell_data, own.name)
        mesh = tagged.refined(refine)
        mesh = region(mesh, np.arange(mesh.n_cells), own.name)  # drops the points that no cell uses
        fields = self.fields(mesh.points) if refine else self._at(_located_nodes(mesh), averaged=True)
        mesh.point_data.update({name: values.numpy() for name, values in fields.items()})
        return mesh

    def export(self, path: PathLike, *, refine: int | None = None) -> None:
        """Write `to_mesh(refine)` to a file such as .vtu, for ParaView."""
        self._write(path, lambda: write(self._display if refine is None else self.to_mesh(refine), path))

    def save(self, path: PathLike) -> None:
        """Write one file, from which `load` restores the solution with its mesh and problem."""
        stored = Stored(self.trial, asdict(self._report), self._history, self._shift, self._approximation)
        self._write(path, lambda: write_solution(path, stored))

    def _write(self, path: PathLike, write: Callable[[], None]) -> None:
        """The energy tells this solution from others that went to the same path."""
        self._ranks.write_once(f"{self.energy!r}/{path}", write)

    @cached_property
    def _display(self) -> Mesh:
        return self.to_mesh()

    def _jets(self, located: LocatedPoints) -> Tensor:
        jets = (self._approximation or self._function).jets(located)
        jets[:, 0] += self._shift
        return jets

    def _at(self, located: LocatedPoints, averaged: bool = False) -> dict[str, Tensor]:
        """Give the fields. The elements' gradient jumps between cells, so at their vertices it may be `averaged`."""
        formulation = self._function.formulation
        jets = self._finite_jets(located)
        if averaged and self._approximation is not None and self.mesh.dim == self.mesh.points.shape[1]:
            rows, around = around_vertices(self.mesh, located, formulation.materials)
            rows_, counts = torch.from_numpy(rows), torch.from_numpy(np.bincount(rows, minlength=jets.shape[2]))
            sums = torch.zeros_like(jets).index_add_(2, rows_, self._finite_jets(around))
            jets[:, 1:] = torch.where(counts > 0, sums / counts, jets)[:, 1:]
        return formulation.outputs(located.x, located.cells, jets)

    def _finite_jets(self, located: LocatedPoints) -> Tensor:
        """At a corner the network's gradient is infinite. It is taken from just inside, where it is large."""
        jets, corners = self._jets(located), [each for each in self._function.singularities if 0 < each.terms[0][1] < 1]
        if self._approximation is not None and not self._approximation.share:
            corners = []
        rows = np.concatenate([np.zeros(0, int), *(each.is_at(each.plane(located.x.numpy().T)) for each in corners)])
        if len(rows):
            cells, reference = located.cells[rows], located.reference[rows]
            for block, where, _ in by_block(self.mesh._blocks, cells):
                reference[where] += _INSET * (torch.from_numpy(block.element.shape.centroid) - reference[where])
            jets[:, 1:, rows] = self._jets(points_at(self.mesh, cells, reference))[:, 1:]
        return jets

    def _fields(self, cells: np.ndarray, reference: Tensor) -> dict[str, np.ndarray]:
        return {name: values.numpy() for name, values in self._at(points_at(self.mesh, cells, reference)).items()}


def load(path: PathLike, *, model: nn.Module | None = None, **functions: Any) -> Solution:
    """Read a solution that `Solution.save` wrote.

    Python code is never stored. Data that were functions must be given again under their own keywords, as in
    `load(path, source=f, dirichlet={"wall": g})`, and so must a `model` of your own, which takes the stored weights.
    """
    try:
        trial, report, history, shift, approximation = read_solution(path, model, functions)
        return Solution(trial, Report(**report), history, shift, ALONE, approximation)
    except (KeyError, TypeError, IndexError) as error:
        raise MeshquadError(f"{path} is damaged: its contents do not fit together ({error!r}).") from error


def _located_nodes(mesh: Mesh) -> LocatedPoints:
    """Each point of the mesh, in one of the cells that use it."""
    cells, reference = np.zeros(len(mesh.points), int), np.zeros((len(mesh.points), mesh.dim))
    for block in mesh._blocks:
        for node, column in zip(block.element.nodes, block.cells.T, strict=True):
            cells[column], reference[column] = block.start + np.arange(len(block)), node
    return LocatedPoints(cells, torch.from_numpy(reference), torch.tensor(mesh.points))


def exact_jets(formulation: Formulation, function: PointFunction, located: LocatedPoints) -> Tensor:
    """(m, 1 + D, N) of a user's function, by central differences within each point's own cell."""
    geometry, count = formulation.mesh._geometry, len(located.cells)
    slopes = []
    for step in 1e-5 * torch.eye(formulation.mesh.dim, dtype=torch.float64):
        ahead, behind = (geometry.at(located.cells, located.reference + sign * step)[0] for sign in (1, -1))
        slopes.append((real_values(function, ahead) - real_values(function, behind)).reshape(count, -1) / 2e-5)
    gradient = torch.stack(slopes, 2) @ dual_basis(geometry.at(located.cells, located.reference)[1])
    return torch.cat([real_values(function, located.x).reshape(count, -1, 1), gradient], 2).permute(1, 2, 0)
