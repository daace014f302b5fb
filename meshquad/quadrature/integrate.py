"""Integrals over a mesh, with an error bar."""

import math
import numbers
from dataclasses import replace

import numpy as np
import torch

from ..cells import cuts
from ..errors import MeshquadError, warn, whole_number
from ..functions import Data
from ..mesh import Mesh, checked_mesh
from ..rules import MONTE_CARLO, Seed, Stream, canonical_name, rule_for
from . import plain
from .estimate import Estimate, from_sums
from .integrand import Integrand
from .patches import whole_cells
from .progress import counting
from .routes import Router
from .sums import Drawer, Sums
from .tolerance import Tolerance

_BUDGET, _BUDGET_A_CELL = 20_000_000, 400


def integrate(
    integrand: Data,
    mesh: Mesh,
    *,
    rtol: float = 1e-6,
    atol: float = 0.0,
    rule: str | None = None,
    seed: Seed = None,
    per_cell: bool = False,
    min_points: int | None = None,
    max_points: int | None = None,
    progress: bool | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
) -> Estimate:
    """Integrate until each entry's 95 % interval reaches no further than max(atol, rtol |value|) from the value.

    `integrand` is a number, a formula, the name of data stored in the mesh, or a torch or NumPy function of points
    (N, D) with values (N, ...). A function gets a boundary's outward normals as a second argument, and stored data
    as keyword-only arguments, if it asks for them.

    The degree is chosen patch by patch unless `rule` fixes it. The first look at the integrand has at least about
    `min_points` nodes: raise it to find a narrow peak. `max_points` is the budget, by default 20 million evaluations
    and 400 more a cell. `progress` shows a bar on long runs, by default only in a terminal. `dtype` and `device` are
    those of the points that the integrand gets.
    """
    mesh, rule = checked_mesh(mesh), None if rule is None else canonical_name(rule)
    stream = Stream(seed)
    device = Stream(0, dtype, device).device
    function = Integrand(integrand, mesh, dtype, device)
    tolerance = Tolerance(_tolerance("rtol", rtol), _tolerance("atol", atol), function)
    least = 250 * mesh.dim if min_points is None else _count("min_points", min_points, 1)
    limit = _BUDGET + _BUDGET_A_CELL * mesh.n_cells + 8 * least
    if max_points is not None:
        limit = _count("max_points", max_points, 100)
    with counting(progress, limit) as function.on_progress:
        sums = _sums(Drawer(function, stream.child(0), bool(per_cell)), rule, tolerance, least, limit, stream.child(1))
    if not np.isfinite([sums.value, sums.stderr]).all():
        raise MeshquadError("The integral is too large for floating point. Scale the integrand down.")
    sums.floor = sums.floor + _far_from_origin(mesh) * sums.mass
    short = sums.half_width > tolerance.allowed(sums.value, sums.stderr, sums.mass)
    estimate = from_sums(sums, function, not short.any(), bool(per_cell), device)
    if short.any():
        cause = _cause(sums, short, estimate.n_points, limit)
        warn(f"The integral did not reach its tolerance: it is {_brief(estimate)}. {cause}")
    return estimate


def _sums(drawer: Drawer, rule: str | None, tolerance: Tolerance, least: int, limit: int, stream: Stream) -> Sums:
    mesh = drawer.integrand.mesh
    sets = whole_cells(mesh._geometry)
    if not sets:
        drawer.integrand.learn_shape()
        return Sums.zero(drawer.integrand.width)
    if mesh.dim == 0:
        return plain.at_points(drawer, sets)
    if rule == MONTE_CARLO:
        return plain.monte_carlo(drawer, sets, tolerance, least, limit, stream)
    shapes = {shape for patches in sets for shape in (patches.shape, cuts(patches.shape)[0].children[0].shape)}
    if rule is None or all([rule_for(rule, shape).unbiased for shape in shapes]):  # noqa: C419
        return Router(drawer, sets, rule, tolerance, limit, stream).sums(least)
    warn(f'The rule "{rule}" is biased, so its error bar comes from a comparison with an unbiased rule.')
    tighter = replace(tolerance, rtol=tolerance.rtol / 4, atol=tolerance.atol / 4)
    reference = Router(drawer, sets, None, tighter, limit // 2, stream).sums(least)
    return plain.against(reference, drawer, rule, sets, tolerance, limit)


def _far_from_origin(mesh: Mesh) -> float:
    """The relative error in the measure of a mesh whose coordinates are rounded."""
    if not mesh.dim or not mesh.n_cells:
        return 0.0
    low, high = np.array([(column.min(), column.max()) for column in mesh.points.T]).T
    return float(np.finfo(float).eps * np.abs([low, high]).max() / (high - low).max())


def _cause(sums: Sums, short: np.ndarray, spent: int, limit: int) -> str:
    if (sums.floor >= sums.sigma)[short].all() or spent < limit / 10:
        return "Rounding limits it: the tolerance is too fine, or the integrand too singular, and perhaps divergent."
    return f"Its budget of {limit:,} evaluations ran out: raise max_points or rtol, or give atol if it may be zero."


def _brief(estimate: Estimate) -> str:
    text = str(estimate)
    return text if len(text) <= 200 else text[:197] + "..."


def _tolerance(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise MeshquadError(f"{name} must be a number, 0 or more, such as 1e-6, not {value!r}.")
    return float(value)


def _count(name: str, value: object, least: int) -> int:
    """Budgets are usually written as 1e8."""
    return whole_number(name, int(value) if isinstance(value, float) and value.is_integer() else value, least)
