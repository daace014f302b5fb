"""A problem without its loads, which is what has eigenmodes."""

from collections.abc import Callable, Mapping

from ..support.errors import MeshquadError, listing
from ..support.functions import Data
from .elasticity import Elasticity
from .poisson import Poisson
from .problem import Problem, formulation_of, restated
from .values import TIME


def unloaded(problem: Problem) -> Problem:
    """State a problem again with zero for its sources, loads and fixed values. Each condition keeps its boundary."""
    formulation = formulation_of(problem)
    if not isinstance(problem, Poisson | Elasticity):
        raise MeshquadError(f"eigenmodes needs a Poisson or an Elasticity problem, not {type(problem).__name__}.")
    if not formulation.terms.quadratic:
        raise MeshquadError("Radiation is not linear, so the problem has no eigenmodes. Use robin in its place.")
    vector = [0.0] * formulation.components
    zeros: dict[str, Callable[[Data], Data]] = {
        **dict.fromkeys(("source", "dirichlet", "neumann", "power", "pressure"), lambda value: 0.0),
        **dict.fromkeys(("body_force", "traction", "force"), lambda value: vector),
        "robin": lambda pair: (pair[0], 0.0),
        "displacement": _held,
    }
    given = {key: data for key, data in formulation.statement.arguments.items() if data is not None}
    changes = {key: _by_group(zeros[key], data) for key, data in given.items() if key in zeros}
    changes |= {key: None for key in ("expansion", "temperature") if key in given}
    free = restated(problem, **changes)
    if timed := formulation_of(free).statement.users.get(TIME):
        raise MeshquadError(f"The time t is in {listing(timed)}, but eigenmodes needs data that do not change.")
    return free


def _by_group(zero: Callable[[Data], Data], data: Data) -> Data:
    """Put `zero` of a datum in its place, or of each group's."""
    return {key: zero(value) for key, value in data.items()} if isinstance(data, Mapping) else zero(data)


def _held(displacement: Data) -> Data:
    """Give zero for each component that is fixed."""
    if isinstance(displacement, Mapping):
        return {axis: None if value is None else 0.0 for axis, value in displacement.items()}
    if isinstance(displacement, list | tuple):
        return [None if value is None else 0.0 for value in displacement]
    return 0
