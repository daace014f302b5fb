"""The result of a solve."""

from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..io import write
from ..mesh import Mesh
from ..mesh.blocks import in_space
from ..mesh.groups import Key
from ..mesh.parts import region
from ..mesh.refine import checked_refinements
from ..problems import Problem
from ..problems.data import Solved
from ..problems.values import with_time
from ..quadrature.mapped import LocatedPoints
from ..ritz.trial import Trial
from ..support.files import PathLike
from ..support.functions import Data
from ..support.ranks import ALONE, Ranks
from .evaluation import DifferentiableEvaluator, Errors, Evaluator, errors_against
from .report import Report
from .storage import History, Stored, write_solution

_SMOOTH_CELLS = 4000  # about how many cells an export needs to look smooth


class Solution(Solved):
    """A trained network with its finite elements, which can be evaluated anywhere in its mesh.

    `solve`, `assess`, `evolve`, `eigenmodes` and `load` make them. Call one on points for u.

    Attributes
    ----------
    error_estimate : float
        Of the relative error in the energy norm, found without the true solution.
    cell_errors : ndarray (C,) or None
        Each cell's part of that: their squares add up to its square. A file of version 1 has none.
    network_error : float
        The same estimate for the network alone.
    error_without_network : float or None
        The same with the network set to zero, if a cutoff or modes come from finite elements.
    l2_error_estimate : float or None
        From `assess`, the relative error in L².
    dirichlet_miss : float or None
        From `assess`, the root mean square of u less its Dirichlet data, over that of the true u in the domain.
    converged : bool
        Whether the estimate surely met `tol`, or if none was given is under 3 %. If not, `solve` has warned.
    energy_stderr : float
        How far the quadrature of `energy` may be off.
    trial : Trial
        The network alone, with what makes it meet the Dirichlet data. Training it on leaves the solution as it is.
    elements : dict or None
        Their "count", "degree" and "unknowns", and the "network_share": the network's factor in the sum, from 0 to 1.
        None if the solution is the network alone.
    steps : int
        How many steps the network took.
    history : ndarray (steps,)
        The network's energy on the draw of each step.
    stop_reason : str
        Why the solve ended.

    Examples
    --------
    Here u = x (1 - x), and half of the source leaves through each end:

    >>> import meshquad as mq
    >>> solution = mq.solve(mq.Poisson(mq.box(4), source=2, dirichlet=0), tol=1e-3, seed=0)
    >>> round(solution([0.5]).item(), 3), round(solution.gradient([0.25]).item(), 2)
    (0.25, 0.5)
    >>> round(solution.fluxes["left"], 2)
    -1.0
    >>> solution.errors("x * (1 - x)").h1_error < 1e-3
    True
    """

    def __init__(
        self,
        trial: Trial,
        evaluator: Evaluator,
        report: Report,
        history: History,
        ranks: Ranks = ALONE,
        gradients: DifferentiableEvaluator | None = None,
    ) -> None:
        self._evaluator = evaluator
        self._report = report
        self._history = history
        self._ranks = ranks
        self._gradients = gradients

        self.trial = trial
        self.error_estimate = report.error_estimate
        self.cell_errors = history.cell_errors
        self.network_error = report.network_error
        self.error_without_network = report.error_without_network
        self.l2_error_estimate = report.l2_error_estimate
        self.dirichlet_miss = report.dirichlet_miss
        self.converged = report.converged
        self.energy_stderr = report.energy_stderr
        self.elements = report.elements
        self.steps = report.steps
        self.history = history.energies
        self.stop_reason = report.stop_reason

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_gradients": None}  # a copy is cut off from the parameters

    @property
    def problem(self) -> Problem:
        """The problem that was solved. That of a state or a mode is the steady one whose energy it minimises."""
        return self.trial.problem

    @property
    def mesh(self) -> Mesh:
        """The problem's mesh, as it was at the solve."""
        return self._evaluator.formulation.mesh

    @property
    def time(self) -> float | None:
        """The time of a state from `evolve`, and otherwise None."""
        origin = self._evaluator.formulation.origin
        return None if origin is None else origin.time

    @property
    def eigenvalue(self) -> float | None:
        """The eigenvalue of a mode from `eigenmodes`, and otherwise None."""
        origin = self._evaluator.formulation.origin
        return None if origin is None else origin.eigenvalue

    @property
    def energy(self) -> Any:
        """The least energy: a float, or a tensor if it carries gradients to the data's parameters."""
        if self._gradients is None:
            return self._report.energy
        return self._gradients.energy(self._report.energy)

    @property
    def fluxes(self) -> dict[Key, Any]:
        """By named boundary, the integral of k ∂u/∂n (the flow into the body), or of the traction on the body.

        Each is a float, or for a vector a list of its components, or a tensor if it carries gradients.
        """
        if self._gradients is None:
            return self._report.fluxes
        return self._gradients.fluxes(self._report.fluxes)

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", NOT CONVERGED"
        alone = "" if self.elements is None else f" (the network alone {self.network_error:.1e})"
        if self.elements is None and self.error_without_network is not None:
            alone = f" (without the network {self.error_without_network:.1e})"
        return (
            f"<Solution{verdict}: energy {self._report.energy:.8g} "
            f"± {self.energy_stderr:.1g}, relative error about {self.error_estimate:.1e}{alone}; "
            f"stopped after {self.steps} steps, as {self.stop_reason}>"
        )

    def __call__(self, x: Any) -> Tensor:
        """Evaluate u. Autograd and torch.func find its derivatives in x, of any order.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. On a line they may be (N,).

        Returns
        -------
        Tensor (N,), or (N, m) for a vector
            NaN outside the mesh.
        """
        return (self._gradients or self._evaluator).fields(x, ["u"])["u"]

    def gradient(self, x: Any) -> Tensor:
        """Evaluate ∇u. On a surface it is the part along the surface.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. On a line they may be (N,).

        Returns
        -------
        Tensor (N, D), or (N, m, D) for a vector
            NaN outside the mesh.
        """
        return (self._gradients or self._evaluator).fields(x, ["gradient"])["gradient"]

    def fields(self, x: Any) -> dict[str, Tensor]:
        """Evaluate every field. Each has derivatives in x, as u has.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. On a line they may be (N,).

        Returns
        -------
        dict of Tensor
            "u" and "gradient". `Poisson` adds "heat_flux" (N, D), and `Elasticity` adds "stress" (N, 3, 3) and
            "von_mises" (N,). All are NaN outside the mesh.
        """
        return (self._gradients or self._evaluator).fields(x, self._evaluator.names)

    @cached_property
    def range(self) -> tuple[float, float]:
        """The least and greatest of u, or of its length, at the points of `to_mesh()`."""
        u = self._display.point_data["u"]
        if u.ndim > 1:
            u = np.linalg.norm(u, axis=1)
        return float(u.min()), float(u.max())

    def summary(self) -> dict[str, Any]:
        """Gather the scalar results, in a form that JSON can hold.

        Returns
        -------
        dict
            By name: `energy`, `energy_stderr`, `error_estimate`, `network_error`, `converged`, `steps`, `stop_reason`,
            `fluxes`, `elements` and `range`; and those of `error_without_network`, `l2_error_estimate` and
            `dirichlet_miss` that it has.
        """
        figures = {key: each for key, each in asdict(self._report).items() if each is not None or key == "elements"}
        return figures | {"range": list(self.range)}

    def errors(self, exact: Data) -> Errors:
        """Measure the errors against a known solution.

        Parameters
        ----------
        exact : formula or function
            Of points (N, D). For a state from `evolve`, it may use the time t.

        Returns
        -------
        h1_error, l2_error : float
            A named tuple of ‖∇(u - exact)‖ / ‖∇exact‖ and ‖u - exact‖ / ‖exact‖. Where a divisor is zero, that error
            is absolute.
        """
        return errors_against(self._evaluator, with_time(exact, "exact", self.time))

    def to_mesh(self, refine: int | None = None) -> Mesh:
        """Make a mesh that holds the `fields` as point data.

        Parameters
        ----------
        refine : int, optional
            How many times to refine the mesh first. By default, to about 4,000 cells, so that it looks smooth.

        Returns
        -------
        Mesh
            With the groups and the cell data of the problem's mesh.
        """
        mesh = smooth_mesh(self.mesh, refine)
        evaluator = self._evaluator
        if mesh.n_cells > self.mesh.n_cells:
            fields = evaluator.fields(mesh.points, evaluator.names)
        else:  # the cells are the problem's own, so the points need no search
            fields = evaluator.at(_located_nodes(mesh), averaged=True)
        mesh.point_data.update({name: values.numpy() for name, values in fields.items()})
        return mesh

    def export(self, path: PathLike, *, refine: int | None = None) -> None:
        """Write the fields to a mesh file, for a viewer such as ParaView.

        Vectors on a line or in the plane are padded with zeros to the three components that viewers ask for.

        Parameters
        ----------
        path : path
            Its suffix, such as .vtu, gives the format.
        refine : int, optional
            As in `to_mesh`.
        """

        def write_fields() -> None:
            mesh = self._display if refine is None else self.to_mesh(refine)
            vectors = {name: each for name, each in mesh.point_data.items() if each.shape == mesh.points.shape}
            write(mesh, path, point_data={name: in_space(each) for name, each in vectors.items()})

        self._write_once(path, write_fields)

    def save(self, path: PathLike) -> None:
        """Write one file, from which `load` restores the solution with its mesh and problem.

        Parameters
        ----------
        path : path
            By custom it ends in .mq. An earlier file is replaced only once the new one is whole.
        """
        self._write_once(path, lambda: write_solution(path, self._stored, stored_of))

    @property
    def _stored(self) -> Stored:
        own = self._evaluator
        return Stored(self.trial, own.function, asdict(self._report), self._history, own.shift, own.approximation)

    def _write_once(self, path: PathLike, write: Callable[[], None]) -> None:
        """Have one of the ranks write a file. The energy tells this solution from others that went to the same path."""
        self._ranks.write_once(f"{self._report.energy!r}/{path}", write)

    @cached_property
    def _display(self) -> Mesh:
        return self.to_mesh()


def restored_solution(stored: Stored) -> Solution:
    evaluator = Evaluator(stored.function, stored.approximation, stored.shift)
    return Solution(stored.trial, evaluator, Report.checked(stored.report), stored.history)


def stored_of(datum: object) -> Stored | None:
    """Give what a file would hold of a datum, if that is a solution."""
    return datum._stored if isinstance(datum, Solution) else None


def amended(solution: Solution, **changes: Any) -> Solution:
    """Give the same function with some other figures in its report. The cells' errors keep their proportions."""
    report = replace(solution._report, **changes)
    history = solution._history
    if history.cell_errors is not None:
        squares = history.cell_errors**2 if history.cell_errors.any() else solution.mesh.cell_measures
        history = history._replace(cell_errors=report.error_estimate * np.sqrt(squares / squares.sum()))
    return Solution(solution.trial, solution._evaluator, report, history)


def smooth_mesh(mesh: Mesh, times: int | None = None) -> Mesh:
    """Refine a mesh with its groups and cell data, by default until it looks smooth, and drop any unused points."""
    if times is None:
        times = max(0, int(np.log2(_SMOOTH_CELLS / mesh.n_cells) / mesh.dim + 0.5))
    bare = Mesh._unchecked(mesh._geometry.points, mesh.cells, mesh._groups.copy, {}, mesh.cell_data, mesh.name)
    fine = bare.refined(checked_refinements("refine", times, mesh))
    return region(fine, np.arange(fine.n_cells), mesh.name)


def _located_nodes(mesh: Mesh) -> LocatedPoints:
    """Locate each point of the mesh in one of the cells that use it."""
    cells = np.zeros(len(mesh.points), int)
    reference = np.zeros((len(mesh.points), mesh.dim))
    for block in mesh._blocks:
        for node, points in zip(block.element.nodes, block.cells.T, strict=True):
            cells[points] = block.start + np.arange(len(block))
            reference[points] = node
    return LocatedPoints(cells, torch.from_numpy(reference), torch.tensor(mesh.points))
