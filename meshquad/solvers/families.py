"""One trained network for a family of problems, and its error on members that the training did not choose."""

import copy
import time
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..elements.effort import INTERRUPTED
from ..io import write
from ..mesh import Mesh
from ..problems import Problem, formulation_of
from ..problems.family import Member, describe_member
from ..problems.problem import restore_materials
from ..ritz import Trial
from ..ritz.network.family import FamilyNetwork
from ..ritz.trial import TrialFunction, function_of
from ..ritz.trial.trial import derivatives_of
from ..rules import Stream
from ..support.errors import MeshquadWarning, filtering, warn
from ..support.files import PathLike, write_collection
from ..support.ranks import ALONE, Ranks
from .assess import assessed
from .progress import Stage
from .report import acceptable_error
from .solution import Solution, smooth_mesh, stored_of
from .storage import History, Stored, write_solution


@dataclass(frozen=True)
class MeasuringOptions:
    members: dict[int, int] = field(default_factory=lambda: {1: 8, 2: 7, 3: 3})
    """By dimension, how many random members are measured."""
    corners: dict[int, int] = field(default_factory=lambda: {1: 4, 2: 4, 3: 2})
    """And how many corners of the ranges: the lowest, the highest, and then random ones."""
    effort: float = 0.5
    """Of the elements that measure one member."""


OPTIONS = MeasuringOptions()


@dataclass(frozen=True)
class FamilyReport:
    """The attributes of a `FamilySolution` by the same names."""

    errors: list[dict[str, Any]]
    converged: bool
    steps: int
    stop_reason: str
    error_without_network: float | None


class FamilySolution:
    """One network for all the members of a family. `solve` and `load` make them. Call one on points and values for u.

    Attributes
    ----------
    error_estimate, worst_error : float
        The median and the greatest relative error, in the energy norm, over the members that were measured.
    errors : list of dict
        Each of those members' "values" and "error". They are random ones, and corners of the ranges.
    error_without_network : float or None
        The median with the network set to zero, if a cutoff or modes come from finite elements.
    converged : bool
        Whether the worst error surely met `tol`, or if none was given is under 3 %. If not, `solve` has warned.
    trial : Trial
        The family's trial function. Training it on leaves this solution as it is.
    steps : int
    history : ndarray (steps,)
        The mean energy of each step's members.
    stop_reason : str

    Examples
    --------
    Here u = x (1 - x) / 2k:

    >>> import meshquad as mq
    >>> family = mq.Poisson(mq.box(4), conductivity="k", source=1, dirichlet=0, parameters={"k": (1, 4)})
    >>> answer = mq.solve(family, seed=0)
    >>> answer([0.5], k=[1, 2]).round(decimals=4).tolist()
    [[0.125], [0.0625]]
    """

    def __init__(
        self, trial: Trial, function: TrialFunction, report: FamilyReport, history: np.ndarray, ranks: Ranks = ALONE
    ) -> None:
        self._function, self._report, self._ranks = function.snapshot(), report, ranks
        self._function.model.module.requires_grad_(False)
        self._solved = trial.problem  # with its data as they were
        self.trial = trial
        self.errors = report.errors
        self.error_estimate = float(np.median([each["error"] for each in report.errors]))
        self.worst_error = float(np.max([each["error"] for each in report.errors]))
        self.error_without_network = report.error_without_network
        self.converged = report.converged
        self.steps = report.steps
        self.history = history
        self.stop_reason = report.stop_reason

    @property
    def problem(self) -> Problem:
        """The family that was solved."""
        return self.trial.problem

    @property
    def mesh(self) -> Mesh:
        """The family's mesh."""
        return self._function.formulation.mesh

    def __repr__(self) -> str:
        verdict = "" if self.converged else ", NOT CONVERGED"
        return (
            f"<FamilySolution{verdict} for {', '.join(self.problem.parameters)}: relative error about "
            f"{self.error_estimate:.1e}, and at worst {self.worst_error:.1e}; stopped after {self.steps} steps>"
        )

    def __call__(self, x: Any, **values: Any) -> Tensor:
        """Evaluate u. Autograd finds its derivatives in x and in the values.

        Parameters
        ----------
        x : array (N, D) or Draw
            The points. On a line they may be (N,).
        **values
            For each parameter, a number within its range, or a tensor (M,) for M members.

        Returns
        -------
        Tensor (N,), or (N, m) for a vector
            NaN outside the mesh. A batch has its M members along a further first axis.
        """
        return derivatives_of(self._function, x, 0, values)[0]

    def gradient(self, x: Any, **values: Any) -> Tensor:
        """Evaluate ∇u.

        Parameters
        ----------
        x : array (N, D) or Draw
        **values
            As for u.

        Returns
        -------
        Tensor (N, D), or (N, m, D) for a vector
        """
        return derivatives_of(self._function, x, 1, values)[1]

    def at(self, **values: Any) -> Solution:
        """Give one member, with its own error as `assess` measures it.

        Parameters
        ----------
        **values
            A number for each parameter.

        Returns
        -------
        Solution
        """
        return _member_solution(self._solved, self._function, values, effort=1.0)

    def export(self, path: PathLike, /, **values: Any) -> None:
        """Write u and its gradient for some members, as a series that ParaView plays.

        Parameters
        ----------
        path : path
            A .pvd file. Beside it goes a numbered .vtu file for each member.
        **values
            As for u.
        """
        parameters, mesh = self._function.formulation.parameters, smooth_mesh(self.mesh)
        assert parameters is not None

        def write_member(member: Member, file: Path) -> None:
            u, gradient = derivatives_of(self._function, mesh.points, 1, dict(member))
            # At a singular corner the gradient is infinite.
            mesh.point_data.update(
                u=u.detach().cpu().numpy(), gradient=gradient.detach().nan_to_num(0, 0, 0).cpu().numpy()
            )
            write(mesh, file)

        frames = [
            (float(number), partial(write_member, each)) for number, each in enumerate(parameters.members(values)[0])
        ]
        self._ranks.write_once(f"{self.worst_error!r}/{path}", lambda: write_collection(path, frames))

    def summary(self) -> dict[str, Any]:
        """Gather the scalar results, in a form that JSON can hold.

        Returns
        -------
        dict
            By name: `error_estimate`, `worst_error`, `errors`, `converged`, `steps`, `stop_reason` and
            `error_without_network`.
        """
        return {"error_estimate": self.error_estimate, "worst_error": self.worst_error} | asdict(self._report)

    def save(self, path: PathLike) -> None:
        """Write one file, from which `load` restores it with its mesh and its family.

        Parameters
        ----------
        path : path
            By custom it ends in .mq. An earlier file is replaced only once the new one is whole.
        """
        report: dict[str, Any] = asdict(self._report) | {"fluxes": {}}
        stored = Stored(self.trial, self._function, report, History(self.history, {}, None), 0.0, None)
        self._ranks.write_once(f"{self.worst_error!r}/{path}", lambda: write_solution(path, stored, stored_of))


def restored_family(stored: Stored) -> FamilySolution:
    report = FamilyReport(**{key: each for key, each in stored.report.items() if key != "fluxes"})
    return FamilySolution(stored.trial, stored.function, report, stored.history.energies)


class _AtMember(nn.Module):
    """A user's model of a family, with the last of its inputs held at one member's."""

    scaled: Tensor

    def __init__(self, model: nn.Module, scaled: Tensor) -> None:
        super().__init__()
        self.model = model
        self.register_buffer("scaled", scaled)

    def forward(self, x: Tensor) -> Tensor:
        return self.model(torch.cat([x, self.scaled.expand(len(x), -1)], 1))


def _member_solution(
    family_problem: Problem, function: TrialFunction, values: dict[str, Any], effort: float
) -> Solution:
    """Make one member's trial function on its ordinary problem, and assess it."""
    family, parameters = function.formulation, function.formulation.parameters
    assert parameters is not None
    problem = family_problem.at(**values)
    restore_materials(problem, family.materials)
    (member,), _ = parameters.members(values)
    function = function.at(member)
    with torch.no_grad():
        function.prepare(family.domain.few_probes[0].take(slice(1)))  # which extends this member's Dirichlet data
    module, scaled = function.model.module, parameters.scaled(member).detach()
    module = module.member(scaled) if isinstance(module, FamilyNetwork) else _AtMember(copy.deepcopy(module), scaled)
    options = function.cutoff is not None, None, function.dtype, function.device, function.modes, function.fields
    own = TrialFunction(formulation_of(problem), module.requires_grad_(), None, *options)
    own.depth = function.depth
    return assessed(problem, own, own, effort, Stream(0))


def measured_family(
    trial: Trial,
    energies: list[float],
    reason: str,
    tol: float | None,
    deadline: float,
    stream: Stream,
    stage: Stage,
    ranks: Ranks,
) -> FamilySolution:
    """Measure a trained family's error by finite elements, and warn if it falls short. The ranks share the members."""
    function = function_of(trial).snapshot()
    members = _measured_members(function, stream)
    found = torch.zeros(len(members), 3, dtype=torch.float64)
    for number in range(ranks.rank, len(members), ranks.size):
        if number >= 3 and (reason == INTERRUPTED or time.monotonic() > deadline):
            break
        stage.say(f"measuring member {number + 1} of {len(members)}", at_once=True)
        with filtering("ignore", category=MeshquadWarning):
            solution = _member_solution(trial.problem, function, dict(members[number]), OPTIONS.effort)
        found[number] = torch.tensor([1, solution.error_estimate, solution.error_without_network or 0])
        stage.advance((number + 1) / len(members))
    found = ranks.total(found)
    members, found = [each for each, done in zip(members, found[:, 0], strict=True) if done], found[found[:, 0] > 0]

    worst = int(found[:, 1].argmax())
    converged = reason != INTERRUPTED and bool(found[worst, 1] <= acceptable_error(tol))
    if not converged:
        verdict = "is unfinished" if reason == INTERRUPTED else "is poor" if tol is None else f"may miss tol={tol:g}"
        warn(
            f"The family's solution {verdict}: its relative error is about {found[:, 1].median():.2g}, and "
            f"{found[worst, 1]:.2g} at {describe_member(members[worst])}. "
            "Narrow the ranges, or try modes= or more effort."
        )
    errors = [
        {"values": {name: float(value) for name, value in member.items()}, "error": error}
        for member, error in zip(members, found[:, 1].tolist(), strict=True)
    ]
    without = float(found[:, 2].median()) if function.fields else None
    report = FamilyReport(errors, converged, len(energies), reason, without)
    return FamilySolution(trial, function, report, np.array(energies), ranks)


def _measured_members(function: TrialFunction, stream: Stream) -> list[Member]:
    """Choose corners and random members. The first three are the lowest corner, the highest, and a random one."""
    parameters, dim = function.formulation.parameters, function.formulation.mesh.dim
    assert parameters is not None
    inside = 2 * stream.uniform(OPTIONS.members[dim], len(parameters)) - 1
    ends = torch.tensor([-1.0, 1.0], dtype=torch.float64)[:, None].expand(-1, len(parameters))
    others = (2 * stream.uniform(64, len(parameters)) - 1).sign()
    mixed = [each for each in dict.fromkeys(map(tuple, others.tolist())) if abs(sum(each)) < len(each)]
    corners = torch.tensor(mixed[: OPTIONS.corners[dim] - 2], dtype=torch.float64).view(-1, len(parameters))
    return [parameters.unscaled(each, as_stated=True) for each in torch.cat([ends, inside, corners])]
