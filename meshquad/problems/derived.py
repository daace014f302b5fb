"""The problem whose minimum is a state in time or an eigenmode, once the elements have found what it depends on."""

import copy
from dataclasses import replace

from ..support.functions import Data
from .formulation import Origin
from .inertia import Field, with_inertia
from .problem import Problem, formulation_of, reformulate
from .transient import Capacity


def derived_problem(steady: Problem, origin: Origin, capacity: Data = None) -> Problem:
    """Add the origin's terms to a steady problem's energy. The mass is the `capacity`, or else the problem's own."""
    formulation = formulation_of(steady)
    mass: Field = formulation.mass
    arguments = formulation.statement.arguments
    if capacity is not None:
        mass = Capacity.of(formulation, capacity)
        arguments = arguments | {"capacity": capacity}
    inertial = with_inertia(formulation, mass, origin.shift, origin.known)
    problem = copy.copy(steady)
    reformulate(
        problem, replace(inertial, origin=origin, statement=formulation.statement._replace(arguments=arguments))
    )
    return problem
