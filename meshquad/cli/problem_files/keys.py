"""The keys of a problem file: its own, and those that come from the signatures of Python functions."""

import inspect
from collections.abc import Callable

from ...mesh import Mesh

VERSION = 1

MESH_KEYS = ("format", "size", "order", "unit")
GROUP_KEYS = {"regions": Mesh.with_regions, "boundaries": Mesh.with_boundaries}
OWN_KEYS = ("version", "problem", "mesh", *MESH_KEYS, *GROUP_KEYS, "exact", "probes", "solver")
SOLUTION_KEYS = ("temperature", "initial")  # which may name a saved solution
PYTHON_ONLY = ("model", "callback", "dtype", "checkpoint", "resume", "distributed", "differentiable")

Parameters = dict[str, inspect.Parameter]


def parameters_of(function: Callable[..., object]) -> Parameters:
    """List the arguments after the first that a file can give."""
    found = {}
    for parameter in list(inspect.signature(function).parameters.values())[1:]:
        takes_keyword = parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        if takes_keyword and parameter.name not in PYTHON_ONLY and not parameter.name.startswith("_"):
            found[parameter.name] = parameter
    return found
