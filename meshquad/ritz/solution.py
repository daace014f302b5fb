"""The result of a solve."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..devices import cpu_default, cpu_default_methods
from ..errors import MeshquadError
from ..files import PathLike
from ..functions import Data, PointFunction
from ..io import write
from ..mesh import Mesh, MeshCore, core_of, mesh_of
from ..mesh.groups import Key
from ..mesh.maps import dual_basis
from ..mesh.parts import region
from ..problems import Formulation, Problem
from ..problems.clock import with_time
from ..problems.datum import Solved
from ..quadrature.located import LocatedPoints, points_of
from ..ranks import ALONE, Ranks
from ..rules import Stream
from .differentiable import Gradients
from .evaluation import Evaluator
from .report import Report
from .storage import History, Stored, blaming, read_solution, write_solution
from .training.nodes import domain_quadrature
from .trial import Trial

_SMOOTH_CELLS = 4000  # the least number of cells in an export


class Errors(NamedTuple):
    """‖∇(u - exact)‖ / ‖∇exact‖ and ‖u - exact‖ / ‖exact‖."""

    h1_error: float
    l2_error: float


@cpu_default_methods
class Solution(Solved):
    """A trained network with its finite elements, which can be evaluated anywhere in its mesh.

    `solve`, `evolve`, `eigenmodes` and `load` make them.

    Attributes
    ----------
    energy_stderr : float
        How far the quadrature of `energy` may be off.
    error_estimate : float
        Of the relative error in the energy norm, found without the true solution.
    cell_errors : ndarray (C,) or None
        Each cell's part of that: their squares add up to its square. A file of version 1 has none.
    network_error : float
        The same for the network alone, which is `trial`.
    converged : bool
        Whether the estimate surely met `tol`, or if none was given is under 3 %. If not, `solve` has warned.
    elements : dict or None
        Their "count", "degree" and "unknowns", and the "network_share": the network's factor in the sum, from 0 to 1.
    steps, history : int, ndarray
        How many steps the network took, and its energy on the draw of each.
    stop_reason : str
    """

    def __init__(
        self,
        trial: Trial,
        evaluator: Evaluator,
        report: Report,
        history: History,
        ranks: Ranks = ALONE,
        gradients: Gradients | None = None,
    ) -> None:
        self.trial, self._evaluator, self._history, self._report = trial, evaluator, history, report
        self._ranks, self._gradients = ranks, gradients
        self.history, self.energy_stderr = history.energies, report.energy_stderr
        self.error_estimate, self.network_error = report.error_estimate, report.network_error
        self.converged, self.elements, self.cell_errors = report.converged, report.elements, history.cell_errors
        self.steps, self.stop_reason = report.steps, report.stop_reason

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_gradients": None}  # a copy is cut off from the parameters

    @property
    def problem(self) -> Problem:
        return self.trial.problem

    @property
    def mesh(self) -> Mesh:
        return self._evaluator.formulation.mesh

    @property
    def time(self) -> float | None:
        """That of a state from `evolve`, and otherwise None."""
        origin = self._evaluator.formulation.origin
        return None if origin is None else origin.time

    @property
    def eigenvalue(self) -> float | None:
        """That of a mode from `eigenmodes`, and otherwise None."""
        origin = self._evaluator.formulation.origin
        return None if origin is None else origin.eigenvalue

    @property
    def energy(self) -> Any:
        """The least energy: a float, or with `differentiable=True` a tensor."""
        return self._report.energy if self._gradients is None else self._gradients.energy(self._report.energy)

    @property
    def fluxes(self) -> dict[Key, Any]:
        """By named boundary, the integral of k ∂u/∂n (the flow into the body), or of the traction on the body."""
        return self._report.fluxes if self._gradients is None else self._gradients.fluxes(self._report.fluxes)

    def __repr__(self) -> str:
        alone = "" if self.elements is None else f" (the network alone {self.network_error:.1e})"
        return (
            f"<Solution{'' if self.converged else ', NOT CONVERGED'}: energy {self._report.energy:.8g} "
            f"± {self.energy_stderr:.1g}, relative error about {self.error_estimate:.1e}{alone}; "
            f"stopped after {self.steps} steps, as {self.stop_reason}>"
        )

    def __call__(self, x: Any) -> Tensor:
        """u at points (N, D) or at a `Draw`: (N,), or (N, m) for a vector. Outside the mesh it is NaN.

        Autograd and torch.func find its derivatives in x, of any order, and those of every other field.
        """
        return (self._gradients or self._evaluator).fields(x, ["u"])["u"]

    def gradient(self, x: Any) -> Tensor:
        """∇u at points (N, D): (N, D), or (N, m, D) for a vector. On a surface it is the part along the surface."""
        return (self._gradients or self._evaluator).fields(x, ["gradient"])["gradient"]

    def fields(self, x: Any) -> dict[str, Tensor]:
        """Every field at points (N, D): "u", "gradient", and those that the problem adds."""
        return (self._gradients or self._evaluator).fields(x, self._evaluator.names)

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
        """The relative H¹ (seminorm) and L² errors against a formula or function. Where that is zero, absolute.

        For a state from `evolve`, it may use the time t.
        """
        formulation, exact = self._evaluator.formulation, with_time(exact, "exact", self.time)
        function = PointFunction(exact, "exact", () if formulation.scalar else (formulation.components,))
        draw = domain_quadrature(self._evaluator.function, "gauss5", 60_000, Stream(0)).draw()
        located = points_of(draw)
        truth = exact_jets(formulation, function, located)
        gap = self._evaluator.jets(located) - truth
        gaps, sizes = ((jets.square() @ draw.weights).sum(0) for jets in (gap, truth))
        return Errors(*(float((gaps[i].sum() / (sizes[i].sum() or 1)).sqrt()) for i in (slice(1, None), slice(1))))

    def to_mesh(self, refine: int | None = None) -> Mesh:
        """The mesh with the fields as point data, refined `refine` times: by default, until it looks smooth."""
        if refine is None:
            refine = max(0, int(np.log2(_SMOOTH_CELLS / self.mesh.n_cells) / self.mesh.dim + 0.5))
        own = self.mesh
        tagged = mesh_of(
            MeshCore(core_of(own).geometry.points, own.cells, core_of(own).groups.copy, {}, own.cell_data, own.name)
        )
        mesh = tagged.refined(refine)
        mesh = mesh_of(region(core_of(mesh), np.arange(mesh.n_cells), own.name))  # drops the points that no cell uses
        evaluator = self._evaluator
        fields = evaluator.fields(mesh.points, evaluator.names) if refine else evaluator.at(_located_nodes(mesh), True)
        mesh.point_data.update({name: values.numpy() for name, values in fields.items()})
        return mesh

    def export(self, path: PathLike, *, refine: int | None = None) -> None:
        """Write `to_mesh(refine)` to a file such as .vtu, for ParaView."""
        self._write(path, lambda: write(self._display if refine is None else self.to_mesh(refine), path))

    def save(self, path: PathLike) -> None:
        """Write one file, from which `load` restores the solution with its mesh and problem."""
        self._write(path, lambda: write_solution(path, self._stored, _stored_of))

    @property
    def _stored(self) -> Stored:
        own = self._evaluator
        return Stored(self.trial, own.function, asdict(self._report), self._history, own.shift, own.approximation)

    def _write(self, path: PathLike, write: Callable[[], None]) -> None:
        """The energy tells this solution from others that went to the same path."""
        self._ranks.write_once(f"{self._report.energy!r}/{path}", write)

    @cached_property
    def _display(self) -> Mesh:
        return self.to_mesh()

    def _fields(self, cells: np.ndarray, reference: Tensor, part: str | None = None) -> dict[str, np.ndarray]:
        return self._evaluator.in_cells(cells, reference, part)


def evaluator_of(solution: Solution) -> Evaluator:
    """Give the evaluator inside a solution, which also takes points that are located already."""
    return solution._evaluator


def history_of(solution: Solution) -> History:
    """Give the record of a solution's training."""
    return solution._history


@cpu_default
def load(path: PathLike, *, model: nn.Module | None = None, **functions: Any) -> Solution:
    """Read a solution that `Solution.save` wrote.

    Python code is never stored. Data that were functions must be given again under their own keywords, as in
    `load(path, source=f, dirichlet={"wall": g})`, and so must a `model` of your own, which takes the stored weights.
    """
    with blaming(path):
        return _restored(read_solution(path, model, functions, _restored))


def _restored(stored: Stored) -> Solution:
    evaluator = Evaluator(stored.function, stored.approximation, stored.shift)
    return Solution(stored.trial, evaluator, Report.checked(stored.report), stored.history)


def _stored_of(datum: object) -> Stored | None:
    return datum._stored if isinstance(datum, Solution) else None


def amended(solution: Solution, **changes: Any) -> Solution:
    """Give the same function with some other figures in its report. The cells' errors keep their proportions."""
    report, history = replace(solution._report, **changes), solution._history
    if history.cell_errors is not None:
        squares = history.cell_errors**2 if history.cell_errors.any() else solution.mesh.cell_measures
        history = history._replace(cell_errors=report.error_estimate * np.sqrt(squares / squares.sum()))
    return Solution(solution.trial, solution._evaluator, report, history)


def _located_nodes(mesh: Mesh) -> LocatedPoints:
    """Each point of the mesh, in one of the cells that use it."""
    cells, reference = np.zeros(len(mesh.points), int), np.zeros((len(mesh.points), mesh.dim))
    for block in core_of(mesh).blocks:
        for node, column in zip(block.element.nodes, block.cells.T, strict=True):
            cells[column], reference[column] = block.start + np.arange(len(block)), node
    return LocatedPoints(cells, torch.from_numpy(reference), torch.tensor(mesh.points))


def exact_jets(formulation: Formulation, function: PointFunction, located: LocatedPoints) -> Tensor:
    """(m, 1 + D, N) of a user's function, by central differences within each point's own cell."""
    geometry, count = core_of(formulation.mesh).geometry, len(located.cells)

    def values(x: Tensor) -> Tensor:
        if (found := function(x)).is_complex():
            raise MeshquadError(f"{function.label} is complex, but an energy needs real data.")
        return found.detach()

    slopes = []
    for step in 1e-5 * torch.eye(formulation.mesh.dim, dtype=torch.float64):
        ahead, behind = (geometry.at(located.cells, located.reference + sign * step)[0] for sign in (1, -1))
        slopes.append((values(ahead) - values(behind)).reshape(count, -1) / 2e-5)
    gradient = torch.stack(slopes, 2) @ dual_basis(geometry.at(located.cells, located.reference)[1])
    return torch.cat([values(located.x).reshape(count, -1, 1), gradient], 2).permute(1, 2, 0)
