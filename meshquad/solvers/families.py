"""One trained network for a family of problems, and its error on members that the training did not choose."""

import copy
import math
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
from ..ritz.trial.cutoff import record_of, restored_fields
from ..ritz.trial.family import Queries
from ..ritz.trial.points import nodes_of
from ..ritz.trial.trial import derivatives_of
from ..rules import Stream
from ..support.derivatives import in_torch_func, needs_graph
from ..support.errors import MeshquadError, MeshquadWarning, filtering, warn
from ..support.files import PathLike, write_collection
from ..support.ranks import ALONE, Ranks
from .assess import assessed, distance_of, measured
from .element_correction import ElementCorrection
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
    first_error: float = 0.02
    """What they aim at before anything is known of the network."""
    first_aim: float = 0.3
    """And afterwards, as a share of the last member's error."""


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
        The median and the greatest relative error of the gradient, in the H¹ seminorm, over the members that were
        measured. The energy norm would weigh the members' own materials, and so differ from one to the next.
    errors : list of dict
        Each of those members' "values", "error" and "energy_error". They are random ones, and corners of the ranges.
    error_without_network : float or None
        The median with the network set to zero, if a cutoff or modes come from finite elements.
    converged : bool
        Whether all those errors surely met `tol`, or if none was given are under 3 %. If not, `solve` has warned.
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
        self._queries = Queries(self._function) if Queries.suit(self._function) else None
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
        """The family's mesh, unmoved."""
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
        return self._derivatives(x, 0, values)[0]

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
        return self._derivatives(x, 1, values)[1]

    def _derivatives(self, x: Any, order: int, values: dict[str, Any]) -> list[Tensor]:
        if self._queries is None or needs_graph(nodes_of(x)) or in_torch_func():
            return derivatives_of(self._function, x, order, values)
        return self._queries(x, order, values)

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
        problem, function = self._member(values)
        return assessed(problem, function, function, 1.0, Stream(0))

    def _member(self, values: dict[str, Any]) -> tuple[Problem, TrialFunction]:
        return _member(self._solved, self._function, values)

    def export(self, path: PathLike, /, **values: Any) -> None:
        """Write u and its gradient for some members, as a series that ParaView plays.

        Parameters
        ----------
        path : path
            A .pvd file. Beside it goes a numbered .vtu file for each member.
        **values
            As for u.
        """
        parameters, morph = self._function.formulation.parameters, self._function.formulation.domain.morph
        assert parameters is not None

        def write_member(member: Member, file: Path) -> None:
            mesh = smooth_mesh(self.mesh if morph is None else morph.mesh(member))
            with torch.no_grad():
                u, gradient = derivatives_of(self._function, mesh.points, 1, dict(member))
            # At a singular corner the gradient is infinite.
            mesh.point_data.update(u=u.cpu().numpy(), gradient=gradient.nan_to_num(0, 0, 0).cpu().numpy())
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


def _member(family: Problem, function: TrialFunction, values: dict[str, Any]) -> tuple[Problem, TrialFunction]:
    """State one member as an ordinary problem, and make its trial function on that."""
    parameters = function.formulation.parameters
    assert parameters is not None
    problem = family.at(**values)
    restore_materials(problem, function.formulation.materials)
    (member,), _ = parameters.members(values)
    function = function.at(member)
    with torch.no_grad():  # this extends the member's Dirichlet data
        function.prepare(function.formulation.domain.few_probes[0].take(slice(1)))
    module, scaled = function.model.module, parameters.scaled(member).detach()
    if isinstance(module, FamilyNetwork):
        module = module.member(scaled)
    else:
        module = _AtMember(copy.deepcopy(module), scaled.to(function.device, function.dtype))
    formulation, fields = formulation_of(problem), function.fields
    if function.formulation.domain.morph is not None:  # they keep their nodal values, and so move with the cells
        fields = restored_fields(record_of(fields), formulation)
    options = function.cutoff is not None, None, function.dtype, function.device, function.modes, fields
    own = TrialFunction(formulation, module.requires_grad_(), None, *options)
    own.depth = function.depth
    return problem, own


def _errors(function: TrialFunction, expected: float, stream: Stream) -> list[float]:
    """Measure a member: in the H¹ seminorm, in the energy norm, and in the first with the network set to zero."""
    start, formulation = function, function.formulation
    # The networks of several shapes cost more than the elements that they save. A nonlinear solve must start from them.
    if isinstance(function.model.module, FamilyNetwork) and formulation.terms.quadratic:
        start = TrialFunction(formulation, None, [1], False, stream.seed, torch.float64, None)
    correction = ElementCorrection(start, OPTIONS.effort, math.inf, stream, ALONE)
    result, distance = measured(function, correction, min(OPTIONS.first_aim * expected, OPTIONS.first_error))
    energy_error = math.hypot(distance.energy, result.error)
    if not math.isfinite(energy_error):
        raise MeshquadError("The model or its gradient is not finite at some points of the mesh.")
    without = 0.0
    if function.fields and result.approximation is not None:
        function.model.scale(0)
        without = distance_of(function, result.approximation.jets, result.norm).gradient
    return [distance.gradient * energy_error / (distance.energy or energy_error or 1), energy_error, without]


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
    found = torch.zeros(len(members), 4, dtype=torch.float64)
    expected = math.inf
    for number in range(ranks.rank, len(members), ranks.size):
        if number >= 3 and (reason == INTERRUPTED or time.monotonic() > deadline):
            break
        stage.say(f"measuring member {number + 1} of {len(members)}", at_once=True)
        with filtering("ignore", category=MeshquadWarning):
            errors = _errors(_member(trial.problem, function, dict(members[number]))[1], expected, stream.child(number))
        found[number], expected = torch.tensor([1, *errors], dtype=torch.float64), errors[1]
        stage.advance((number + 1) / len(members))
    found = ranks.total(found)
    members, found = [each for each, done in zip(members, found[:, 0], strict=True) if done], found[found[:, 0] > 0]

    greater = found[:, 1:3].amax(1)  # a slender solid's stresses can be poor while its gradient is good
    worst = int(greater.argmax())
    converged = reason != INTERRUPTED and bool(greater[worst] <= acceptable_error(tol))
    if not converged:
        verdict = "is unfinished" if reason == INTERRUPTED else "is poor" if tol is None else f"may miss tol={tol:g}"
        warn(
            f"The family's solution {verdict}: its relative error is about {greater.median():.2g}, and "
            f"{greater[worst]:.2g} at {describe_member(members[worst])}. "
            "Narrow the ranges, or try modes= or more effort."
        )
    listed = [
        {"values": {name: float(value) for name, value in member.items()}, "error": error, "energy_error": in_energy}
        for member, (error, in_energy) in zip(members, found[:, 1:3].tolist(), strict=True)
    ]
    without = float(found[:, 3].median()) if function.fields else None
    report = FamilyReport(listed, converged, len(energies), reason, without)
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
