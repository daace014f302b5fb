"""What `meshquad solve` prints of a solution."""

from typing import Any

import numpy as np

from ..problems import formulation_of
from ..quadrature import Quadrature
from ..solvers import Solution
from ..support.errors import MeshquadError, warn
from ..support.functions import PointFunction
from .printing import shown
from .probes import for_people, probed

_MOST_FLUXES = 8  # that are printed for people, unless more groups have a condition
_ROUNDING = 1e-12  # of the range of u: an end that is smaller is printed as 0


def summary_of(solution: Solution, exact: object, probes: dict[str, list[float]], as_json: bool) -> dict[str, Any]:
    """Give the solution's own summary, its errors if there is an `exact` solution, and its values at the `probes`."""
    fields = solution.summary()
    if exact is not None:
        try:
            fields |= solution.errors(exact)._asdict()
        except MeshquadError as error:
            warn(f"The solution is saved, but its errors are not known. {error}")
    if not as_json:
        fields |= _shortened(fields, solution.problem)
    if probes:
        readings = probed(solution, probes)
        fields["probes"] = readings if as_json else for_people(readings)
    return fields


def check_exact(problem: Any, exact: object) -> None:
    """Try the formula now, so that a slip in it does not wait for the end of a long run."""
    formulation = formulation_of(problem)
    function = PointFunction(exact, "the exact solution", () if formulation.scalar else (formulation.components,))
    function(Quadrature(problem.mesh, "P0", seed=0, points=1000).sample()[0])


def _shortened(fields: dict[str, Any], problem: Any) -> dict[str, Any]:
    """Give the fields that people get in a shorter form. One that is None is not printed."""
    low, high = fields["range"]
    short = {
        "energy": f"{shown(fields['energy'])} ± {shown(fields['energy_stderr'], 1)}",
        "energy_stderr": None,
        "error_estimate": shown(fields["error_estimate"], 2),
        "network_error": shown(fields["network_error"], 2),
        "fluxes": _main_fluxes(fields["fluxes"], problem),
        "range": shown([0.0 if abs(end) < _ROUNDING * (high - low) else end for end in (low, high)]),
    }
    elements = fields["elements"]
    if elements is not None:
        short["elements"] = (
            f"{elements['count']:,} of degree {elements['degree']}, with {elements['unknowns']:,} unknowns; "
            f"the network's share is {elements['network_share']:.2f}"
        )
    return short


def _main_fluxes(fluxes: dict[Any, Any], problem: Any) -> dict[Any, Any]:
    """Keep, of many fluxes, those of the groups that have a condition, or else the largest."""
    if len(fluxes) <= _MOST_FLUXES:
        return fluxes
    with_condition = formulation_of(problem).statement.condition_groups
    keys = [key for key in fluxes if key in with_condition]
    if not keys:
        keys = sorted(fluxes, key=lambda key: -np.abs(fluxes[key]).max())
    kept = {key: fluxes[key] for key in keys[: max(_MOST_FLUXES, len(with_condition))]}
    left_out = len(fluxes) - len(kept)
    if left_out:
        kept["..."] = f"{left_out} more in --json"
    return kept
