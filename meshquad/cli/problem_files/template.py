"""A problem file to start from, with comments, and with a line for each group of a mesh."""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...mesh import Mesh
from ..describe import bounds_of
from .keys import VERSION

_MEASURES = ("count", "length", "area", "volume")
_ROUNDING = 1e-9  # of a part's largest coordinate: one that is smaller is written as 0

_TEXT = """\
# Steady heat flow, or any problem of the form -div(k grad u) + c u = f.
# The values here are only a start. To use a line, take the # off its front.
# A value is a number, or a formula in x, y and z in quotes, such as "20 + sin(pi*x)".
version = {version}

# The mesh, relative to this file. All data must use its unit of length: it spans {span}.
{mesh}

source = 1  # f, the heat made in a unit of {measure}
reaction = {reaction}  # c
conductivity = 1  # k
{regions}{boundaries}{naming}
# Points at which to report the solution, as in tip = [0.6, 0.2].
[probes]

[solver]
seed = 0
# tol = 0.01  # stop at this relative error, for a quicker answer
"""
_REGIONS = """
# For a value in each region, write lines like these in place of the one above. So too for source and reaction.
{lines}
"""
_BOUNDARIES = """
# Name a boundary in one section at most. One that no section names is insulated.

# The value of u.
[dirichlet]
{dirichlet}

# The flow into the body, k du/dn.
[neumann]
{neumann}

# Exchange with the surroundings, k du/dn = h (ambient - u), as [h, ambient].
[robin]
{robin}
"""
_NAMING = """
# To name a part of the boundary, give a test that the centres of its facets pass. [regions] does the same for cells.
[boundaries]
# least_x = "x < {limit}"
"""
_WHOLE_BOUNDARY = """
# The mesh names no part of its boundary, so one condition holds on all of it. Keep one of these,
# or name some parts below and write a line for each, such as dirichlet.least_x = 100.
dirichlet = 0  # the value of u
# robin = [10, 20]  # k du/dn = h (ambient - u), as [h, ambient]
"""


def problem_template(mesh: Mesh, keys: Mapping[str, Any]) -> str:
    """Write a problem that can be solved as it stands. `keys` are "mesh" and whatever else it takes to load it."""
    bounds = bounds_of(mesh)
    if mesh.boundary().n_cells:
        reaction = 0
        naming = _NAMING.format(limit=_just_above(*bounds[0]))
        boundaries = _boundary_sections(mesh) or _WHOLE_BOUNDARY
    else:
        reaction = 1  # with no boundary, nothing else fixes the level of u
        naming = boundaries = ""
    return _TEXT.format(
        version=VERSION,
        span=" by ".join(f"{high - low:.4g}" for low, high in bounds),
        mesh="\n".join(f"{key} = {_value(each)}" for key, each in keys.items()),
        measure=_MEASURES[mesh.dim],
        reaction=reaction,
        regions=_region_lines(mesh),
        boundaries=boundaries,
        naming=naming,
    )


def _region_lines(mesh: Mesh) -> str:
    regions = {_key(key): mesh.group(key, mesh.dim) for key, dims in mesh.groups.items() if mesh.dim in dims}
    if not regions:
        return ""
    lines = [f"# conductivity.{key} = 1  # {_described(region)}" for key, region in regions.items()]
    return _REGIONS.format(lines="\n".join(lines))


def _boundary_sections(mesh: Mesh) -> str:
    """Write a commented line for each named boundary under each condition, but hold the first at zero."""
    boundaries = {}
    for key, dims in mesh.groups.items():
        if mesh.dim - 1 in dims:
            part = mesh.group(key, mesh.dim - 1)
            if part._sides is not None:  # it lies on the boundary
                boundaries[_key(key)] = _described(part)
    if not boundaries:
        return ""
    return _BOUNDARIES.format(
        dirichlet="\n".join(f"# {key} = 0  # {facts}" for key, facts in boundaries.items()).removeprefix("# "),
        neumann="\n".join(f"# {key} = 1" for key in boundaries),
        robin="\n".join(f"# {key} = [10, 20]" for key in boundaries),
    )


def _described(part: Mesh) -> str:
    """Give a part's measure and extent, which is enough to tell which face a number stands for."""
    bounds = bounds_of(part)
    bounds[np.abs(bounds) < _ROUNDING * np.abs(bounds).max()] = 0
    facts = [f"{_MEASURES[part.dim]} {part.measure:.4g}"]
    for axis, ends in zip("xyz", bounds, strict=False):
        low, high = (f"{end:.4g}" for end in ends)
        facts.append(f"{axis} {low}" if low == high else f"{axis} {low} to {high}")
    return ", ".join(facts)


def _just_above(low: float, high: float) -> str:
    """Write a little more than the `low` end of a range, in as few digits as that takes."""
    margin = 10.0 ** np.floor(np.log10((high - low) or 1) - 4)
    return f"{(np.floor(low / margin + 0.5) + 1) * margin:.12g}"


def _value(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    return _quoted(value) if isinstance(value, str) else str(value)


def _key(key: object) -> str:
    return str(key) if re.fullmatch(r"[A-Za-z0-9_-]+", str(key)) else _quoted(str(key))


def _quoted(text: str) -> str:
    """Write a TOML string, in which nothing can end the line or act on a terminal."""
    plain = json.dumps(text, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in plain)
