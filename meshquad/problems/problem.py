"""The common part of the public problems, and the ways to state one again."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..mesh import Mesh, checked_mesh
from ..quadrature.mapped import points_of
from ..support.devices import cpu_default_methods
from ..support.errors import MeshquadError, MeshquadWarning, concerning, filtering, listing, printable
from .data import copied, key_of
from .domain import Domain
from .family import Member, Parameters, describe_member, member_arguments
from .formulation import Formulation
from .terms import coefficients_on
from .values import TIME, Values


@cpu_default_methods
class Problem:
    """The common part of Poisson, Elasticity and Energy.

    Parameters
    ----------
    mesh : Mesh
    arguments : dict
        The keywords that the subclass has been given, which its `_formulate` reads. With "parameters" it is a family.
    time : float, optional
        If given, this is one instant of a problem in time, and needs no steady state.
    """

    def __init__(self, mesh: Mesh, arguments: dict[str, Any], time: float | None = None) -> None:
        arguments = {key: dict(each) if isinstance(each, Mapping) else each for key, each in arguments.items()}
        if "parameters" in arguments:
            self._formulation = self._family(mesh, arguments)
        else:
            self._formulation = self._formulate(mesh, arguments, Values({} if time is None else {TIME: time}))
        self._state = self._formulation.data_state()

    @staticmethod
    def _formulate(mesh: Mesh, arguments: dict[str, Any], values: Values) -> Formulation:
        """Check the user's data and attach them to the mesh, with these values of the parameters or the time."""
        raise NotImplementedError

    @property
    def mesh(self) -> Mesh:
        """The mesh as it is now, without gradients."""
        return formulation_of(self).mesh

    def __repr__(self) -> str:
        family = f", for all {listing(self.parameters)}" if self.parameters else ""
        return f"<{type(self).__name__} on {printable(self._formulation.mesh.name)}{family}>"

    @property
    def parameters(self) -> dict[str, Any]:
        """The ranges of a family's parameters, by name. An ordinary problem has none."""
        return dict(self._formulation.statement.arguments.get("parameters", {}))

    def at(self, **values: Any) -> "Problem":
        """Give one member of a family.

        Parameters
        ----------
        **values
            A number for each parameter.

        Returns
        -------
        Poisson, Elasticity or Energy
            An ordinary problem.
        """
        formulation = self._formulation
        if formulation.parameters is None:
            raise MeshquadError("This problem is no family. State one with parameters=.")
        members, is_batch = formulation.parameters.members(values)
        if is_batch:
            raise MeshquadError("One problem has one number for each parameter, and not a batch.")
        return _member(_kind_of(self), formulation.domain, formulation.statement.arguments, members[0])

    def _family(self, mesh: Mesh, arguments: dict[str, Any]) -> Formulation:
        """Formulate a family at the middle of its ranges, and try its data at their ends."""
        with concerning("parameters"):
            parameters = Parameters.checked(arguments["parameters"], checked_mesh(mesh))
        ranges = {name: (*each[:2], "log")[: 2 + each.logarithmic] for name, each in parameters.ranges.items()}
        ones = torch.ones(len(parameters), dtype=torch.float64)
        middle = self._formulate(mesh, arguments | {"parameters": ranges}, Values(parameters.unscaled(0 * ones)))
        if unused := [name for name in ranges if name not in middle.statement.users]:
            raise MeshquadError(
                f'No datum uses the parameter "{unused[0]}". Name it in a formula, or as an argument of a function.',
                key=("parameters", unused[0]),
            )
        if middle.constraints.floating or middle.statement.refusal is not None:
            cause = "A family needs data that fix the level of u, such as dirichlet, robin or reaction."
            raise MeshquadError(middle.statement.refusal or cause)
        for member in map(parameters.unscaled, (-ones, ones)):  # so that a conductivity of 0, say, shows now
            try:
                probe = middle.domain.probe
                coefficients_on(
                    middle.domain.moved_term(middle.terms.domain.at(member), points_of(probe), member), probe
                )
            except MeshquadError as error:
                raise MeshquadError(f"With {describe_member(member)}: {error}", key=error._key) from None
        member_of = partial(_member, _kind_of(self), middle.domain, arguments)
        return replace(middle, parameters=parameters, member_of=member_of)


def formulation_of(problem: object) -> Formulation:
    """Give a problem's formulation on its mesh as that is now, or refuse what is not a problem."""
    if not isinstance(problem, Problem):
        raise MeshquadError(f"Expected a problem such as Poisson(mesh, ...), not {type(problem).__name__}.")
    last = problem._formulation
    source = last.domain.source
    if last.domain.moves and source.points is not last.mesh.points and (source.points != last.mesh.points).any():
        problem._formulation = _made_again(problem, source, last.statement.arguments)._formulation
    return problem._formulation


def steady_formulation(problem: object) -> Formulation:
    """Give a problem's formulation, or refuse one that has no single steady solution."""
    formulation = formulation_of(problem)
    if formulation.statement.refusal is not None:
        timed = formulation.statement.users.get(TIME)
        raise MeshquadError(formulation.statement.refusal, key=key_of(timed[0]) if timed else ())
    return formulation


def frozen(problem: Problem, family: bool = False) -> Problem:
    """Give the problem as it is now, with copies of its learnable points, tensors and modules. It may be itself.

    Unless the caller takes a `family`, one is refused.
    """
    formulation = formulation_of(problem)
    if formulation.parameters is not None and not family:
        raise MeshquadError("This takes one problem, and not a family. Give a member, as family.at(...).")
    if formulation.origin is not None:  # it was made from a frozen one
        return problem
    arguments = copied(formulation.statement.arguments, {})
    if not formulation.data_state().matches(problem._state):  # the new data may call for new warnings
        return stated(_kind_of(problem), formulation.mesh, arguments)
    if arguments is formulation.statement.arguments and not formulation.domain.moves:
        return problem
    return _made_again(problem, formulation.mesh, arguments)


def restated(problem: Problem, **changes: Any) -> Problem:
    """Make a problem again, with some other arguments, and without repeating its warnings."""
    formulation = formulation_of(problem)
    return _made_again(problem, formulation.mesh, formulation.statement.arguments | changes)


def at_instant(problem: Problem, time: float) -> Problem:
    """State a problem again with its data at one time. It need have no steady state."""
    formulation = formulation_of(problem)
    return _made_again(problem, formulation.mesh, formulation.statement.arguments, time)


def stated(kind: type[Problem], mesh: Mesh, arguments: dict[str, Any], time: float | None = None) -> Problem:
    """Make a problem of some class from the arguments that a formulation has kept, perhaps at one `time`."""
    problem = kind.__new__(kind)
    Problem.__init__(problem, mesh, arguments, time)
    return problem


def reformulate(problem: Problem, formulation: Formulation) -> None:
    """Put another formulation inside a problem."""
    problem._formulation = formulation


def _member(kind: type[Problem], domain: Domain, arguments: dict[str, Any], member: Member) -> Problem:
    own = member_arguments({key: each for key, each in arguments.items() if key not in ("parameters", "morph")}, member)
    with filtering("ignore", category=MeshquadWarning):  # they were given for the family
        return stated(kind, domain.source if domain.morph is None else domain.morph.mesh(member), own)


def _made_again(problem: Problem, mesh: Mesh, arguments: dict[str, Any], time: float | None = None) -> Problem:
    with filtering("ignore", category=MeshquadWarning):  # they were given when it was first made
        return stated(_kind_of(problem), mesh, arguments, time)


def _kind_of(problem: Problem) -> Any:
    """Find the class that takes the formulation's `arguments`. A user's subclass of Poisson may take others."""
    return next(each for each in type(problem).__mro__ if Problem in each.__bases__)


def restore_materials(problem: Problem, materials: np.ndarray) -> None:
    """Number a loaded problem's materials as they were stored, since its network has an output for each."""
    problem._formulation = replace(problem._formulation, materials=materials)
