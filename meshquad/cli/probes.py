"""Points at which a problem file asks for the solution."""

from typing import Any

import numpy as np

from ..problems import formulation_of
from ..ritz.trial.points import locate
from ..support.errors import MeshquadError
from ..support.functions import format_point
from .printing import shown


def checked_probes(problem: Any, probes: object) -> dict[str, list[float]]:
    """Give the points by name, or refuse them now, so that a slip does not wait for the end of a long run."""
    formulation = formulation_of(problem)
    mesh = formulation.mesh
    space = mesh.points.shape[1]
    if isinstance(probes, list):
        is_one_point = space > 1 and probes and not isinstance(probes[0], list)
        points = [probes] if is_one_point else probes
        probes = {str(number): point for number, point in enumerate(points, 1)}
    if not isinstance(probes, dict):
        raise MeshquadError("probes is a section: write [probes], with lines like tip = [0.6, 0.2] under it.")
    found = {}
    for name, given in probes.items():
        point = given if isinstance(given, list) else [given]
        if not space <= len(point) <= 3 or not all(type(each) in (int, float) for each in point):
            raise MeshquadError(f'The probe "{name}" must be a list of {space} coordinates, not {given!r}.')
        if not locate(formulation, np.array([point], float)).inside[0]:
            raise MeshquadError(
                f'The probe "{name}", at {format_point(np.array(point, float))}, is outside {mesh.name}.'
            )
        found[name] = [float(each) for each in point]
    return found


def probed(solution: Any, probes: dict[str, list[float]]) -> dict[str, dict[str, Any]]:
    """Give each probe's "point", and every field there."""
    return {
        name: {"point": point} | {field: values[0].tolist() for field, values in solution.fields([point]).items()}
        for name, point in probes.items()
    }


def for_people(readings: dict[str, dict[str, Any]]) -> dict[str, str]:
    """Put each probe on one line, without the gradient."""
    lines = {}
    for name, fields in readings.items():
        parts = [f"{field} = {shown(value)}" for field, value in fields.items() if field not in ("point", "gradient")]
        lines[f"{name} at {format_point(np.array(fields['point']))}"] = ", ".join(parts)
    return lines
