"""Integrals over a mesh, with an error bar: the call, and the checks on its arguments."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from ..mesh import Mesh, checked_mesh
from ..quadrature.patches import Patches, half_shape, whole_cells
from ..rules import MONTE_CARLO, Seed, Stream, canonical_name, rule_for
from ..support.errors import MeshquadError, positive_number, warn, whole_number
from ..support.functions import Data
from ..support.ranks import Ranks, together
from . import strategies
from .estimate import Estimate, from_sums, shortcoming
from .gradients import DifferentiatedIntegrand, watch_gradient
from .progress import counting
from .search import OPTIONS as SEARCH
from .search import Search
from .strategies import StrategySelector
from .sums import FreshDraws, Sums, Tolerance, fingerprint, shared_sums


@dataclass(frozen=True)
class IntegrateOptions:
    """The default budget, and the limits on the arguments."""

    budget: int = 20_000_000
    """The evaluations allowed by default."""
    budget_per_cell: int = 400
    """So many more are allowed for each cell."""
    budget_per_search_node: int = 6
    """And so many for each node of the search, to cover its pilots, its answer and bisection's rounding up."""
    max_search_nodes: int = 30_000_000
    """A search with more nodes takes minutes, and needs `max_points` to say that this is meant."""
    min_budget_per_rank: int = 20_000
    """A smaller budget is not worth dividing among the ranks."""
    reference_share: float = 0.25
    """The unbiased integral that a biased rule is measured against has this share of the tolerance."""
    max_rounding: float = 0.02
    """Refuse coordinates that are rounded by more than this share of a cell, since the error bar cannot see that
    error."""
    max_hint_distance: float = 0.5
    """Warn of hints that lie further from the mesh than this share of its width."""


OPTIONS = IntegrateOptions()


def checked_tolerance(name: str, value: object, most: float = np.finfo(float).max) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= most:
        raise MeshquadError(f"{name} must be a number, 0 or more, such as 1e-6, not {value!r}.")
    return float(value)


def checked_count(name: str, value: object, least: int) -> int:
    """Check a whole number, which may be written as a float, as budgets like 1e8 usually are."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return whole_number(name, value, least)


def abridged(text: str, most: int) -> str:
    """Cut a text for a message to `most` characters."""
    return text if len(text) <= most else text[: most - 3] + "..."


def search_for(mesh: Mesh, resolution: Any, hints: Any, least: int, dtype: torch.dtype) -> Search:
    """Turn the options of `integrate` into a search. `least` is `min_points`, or 0."""
    low, high = _bounds(mesh)
    rounding = torch.finfo(dtype).eps * float(np.abs([low, high]).max())
    if dtype != torch.float64:
        _check_rounding(mesh, rounding)
    if resolution is None:
        least = max(least, SEARCH.default_nodes)
    elif resolution is False or (isinstance(resolution, float) and resolution == math.inf):
        resolution = None
    else:
        resolution = positive_number("resolution", resolution, "a width such as 1e-3, or False for no search")
    points = _hints(hints, mesh.points.shape[1])
    width = float((high - low).max())
    if (
        len(points)
        and width
        and (np.maximum(low - points, points - high).max(1) > OPTIONS.max_hint_distance * width).all()
    ):
        warn(f"The hints lie far from {mesh.name}, so they do nothing. They are points, in the mesh's own units.")
    return Search(mesh, least, resolution, points, width, rounding)


def _bounds(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    if not mesh.n_cells:
        return np.zeros(1), np.zeros(1)
    low, high = np.array([(column.min(), column.max()) for column in mesh.points.T]).T
    return low, high


def _check_rounding(mesh: Mesh, rounding: float) -> None:
    if not (mesh.dim and mesh.measure):
        return
    cell = float(np.average(mesh.cell_measures ** (1 / mesh.dim), weights=mesh.cell_measures))
    if rounding > OPTIONS.max_rounding * cell:
        raise MeshquadError(
            f"In float32 the coordinates of {mesh.name} are rounded to about {rounding:.2g}, which is too coarse for "
            f"its cells of width {cell:.2g}. Use dtype=torch.float64, or move the mesh nearer to the origin."
        )


def _hints(hints: Any, space: int) -> np.ndarray:
    """Make an array (H, D) of a list of points, of one point, or on a line of a list of numbers."""
    if hints is None:
        return np.zeros((0, space))
    try:
        with torch.no_grad():
            points = np.asarray(hints.tolist() if isinstance(hints, torch.Tensor) else hints, float)
    except (TypeError, ValueError, RuntimeError):
        points = np.array(np.nan)
    if points.ndim < 2 and (space == 1 or points.size in (0, space)):
        points = points.reshape(-1, space)
    if points.ndim != 2 or points.shape[1] != space or not np.isfinite(points).all():
        example = [(0.37, 0.61, 0.5)[:space]] if space > 1 else [0.37]
        given = abridged(repr(hints), 80)
        raise MeshquadError(f"hints must be points in {space}D, such as {example}, not {given}.")
    return points


class _Job(NamedTuple):
    function: DifferentiatedIntegrand
    rule: str | None
    tolerance: Tolerance
    search: Search
    limit: int  # on the count of evaluations
    per_cell: bool


def integrate(
    integrand: Data,
    mesh: Mesh,
    *,
    rtol: float = 1e-6,
    atol: float = 0.0,
    gradient_rtol: float | None = None,
    resolution: float | None = None,
    hints: Any = None,
    rule: str | None = None,
    seed: Seed = None,
    per_cell: bool = False,
    min_points: int | None = None,
    max_points: int | None = None,
    progress: bool | None = None,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
    distributed: bool = True,
) -> Estimate:
    """Integrate over a mesh, until each entry's 95 % interval is within the tolerance.

    Parameters
    ----------
    integrand : number, str or callable
        A formula, the name of data stored in the mesh, or a torch or NumPy function of points (N, D) with values
        (N, ...). A function gets a boundary's outward normals as a second argument, and stored data as keyword-only
        arguments, if it asks for them.
    mesh : Mesh
        The domain: a whole mesh, its `boundary()` or a `group(name)`.
    rtol, atol : float, optional
        The interval is to reach no further than max(atol, rtol |value|) from the value.
    gradient_rtol : float, optional
        The same for the value's gradient, if it has one. By default `rtol`; `math.inf` leaves the gradient unchecked.
    resolution : float or False, optional
        Search for features this wide, in the mesh's units. By default the search has some tens of thousands of
        evenly spread nodes. False turns it off, for a costly integrand.
    hints : array_like (H, D), optional
        Points at which to look for a feature, however narrow.
    rule : str or Rule, optional
        One rule everywhere. By default the degree is chosen patch by patch.
    seed : int, optional
        Makes the run repeatable.
    per_cell : bool, optional
        Whether to give each cell's share too.
    min_points : int, optional
        The fewest nodes in the search.
    max_points : int, optional
        The budget of evaluations, which the search too keeps to. By default 20 million, 400 more a cell, and what
        the search needs.
    progress : bool, optional
        Whether a long run shows a bar. By default it does in a terminal.
    dtype : torch.dtype, optional
        Of the points that the integrand gets: float64 or float32. The sums are in float64.
    device : torch.device or str, optional
        Of those points. The CPU unless given, whatever torch's default device is.
    distributed : bool, optional
        Whether the ranks share the cells under torchrun. They never do if gradients are needed.

    Returns
    -------
    Estimate
        If it has not `converged`, a warning says why.

    Examples
    --------
    The integral of sin(πx) sin(πy) over the unit square is 4/π²:

    >>> import meshquad as mq
    >>> estimate = mq.integrate("sin(pi*x) * sin(pi*y)", mq.box(4, "triangle"), seed=0)
    >>> round(estimate.value, 5), estimate.converged
    (0.40528, True)

    A hint finds a peak that is far too narrow for the search. This one's integral is π:

    >>> peak = "1e12 * exp(-((x - 0.37)^2 + (y - 0.61)^2) / 1e-12)"
    >>> round(mq.integrate(peak, mq.box(4, "quad"), hints=[(0.37, 0.61)], seed=0).value, 4)
    3.1416
    """
    mesh = checked_mesh(mesh)
    if rule is not None:
        rule = canonical_name(rule)
    stream = Stream(seed)
    device = Stream(0, dtype, device).device  # which checks the dtype too
    function = DifferentiatedIntegrand(integrand, mesh, dtype, device)
    rtol, atol = checked_tolerance("rtol", rtol), checked_tolerance("atol", atol)
    gradient_rtol = rtol if gradient_rtol is None else checked_tolerance("gradient_rtol", gradient_rtol, math.inf)
    least = 0 if min_points is None else checked_count("min_points", min_points, 1)
    search = search_for(mesh, resolution, hints, least, dtype)
    if rule == MONTE_CARLO and len(search.hints):
        raise MeshquadError(f'The rule "{rule}" spreads its nodes evenly, so it cannot use hints. Leave the rule out.')
    searching = _search_allowance(search)
    tolerance = Tolerance(rtol, atol, gradient_rtol, function, searching)
    limit = OPTIONS.budget + OPTIONS.budget_per_cell * mesh.n_cells + searching
    if max_points is not None:
        limit = checked_count("max_points", max_points, 100)
    job = _Job(function, rule, tolerance, search, limit, bool(per_cell))
    with (
        together(distributed) as ranks,
        counting(ranks.rank == 0 and progress, limit // ranks.size) as function.on_progress,
    ):
        if ranks.size == 1:
            sums, gradient_warning = _whole(job, stream)
        else:
            sums, gradient_warning = _shared(
                job, ranks, stream, {"seed": repr(seed), "integrand": fingerprint(integrand)}
            )
    if not function.has_gradients:
        gradient_warning = None
    return _result(job, sums, gradient_warning, device)


def _search_allowance(search: Search) -> int:
    """Give the most evaluations that the search should take."""
    mesh, nodes = search.mesh, float(search.nodes)
    if search.resolution is not None and mesh.dim:
        needed = search.nodes_on(whole_cells(mesh._geometry))
        if needed <= OPTIONS.max_search_nodes:
            nodes = needed
    return int(OPTIONS.budget_per_search_node * nodes)


def _result(job: _Job, sums: Sums, gradient_warning: str | None, device: torch.device) -> Estimate:
    """Make the estimate, with a warning if it falls short."""
    function, search = job.function, job.search
    if not np.isfinite([sums.value, sums.stderr]).all():
        raise MeshquadError("The integral is too large for floating point. Scale the integrand down.")
    if search.mesh.dim and search.width:
        # The mesh's own coordinates are rounded too, and its measure with them.
        sums.floor = sums.floor + search.rounding * np.finfo(float).eps / function.eps / search.width * sums.mass
    problem = shortcoming(sums, job.tolerance, search, job.limit, gradient_warning)
    estimate = from_sums(sums, function, problem is None, job.per_cell, device)
    if function.has_gradients:
        unknown = gradient_warning is not None or job.tolerance.gradient_rtol == math.inf
        estimate = replace(estimate, gradient_error=math.inf if unknown else job.tolerance.gradient_error(sums))
    if problem is not None:
        warn(problem.format(abridged(str(estimate), 200)))
    return estimate


def _whole(job: _Job, stream: Stream) -> tuple[Sums, str | None]:
    """Integrate over the whole mesh in this process. Give the sums, and any reason to distrust their gradient."""
    mesh, gradient_warning = job.function.mesh, None
    sets = whole_cells(mesh._geometry)
    if sets and mesh.dim and torch.is_grad_enabled() and job.tolerance.gradient_rtol < math.inf:
        gradient_warning = watch_gradient(job.function, sets, stream.child(4), job.limit)
    return _alone(job, sets, stream), gradient_warning


def _alone(job: _Job, sets: list[Patches], stream: Stream) -> Sums:
    """Integrate over some patches in this process, by the strategy that the rule calls for."""
    function, rule, tolerance, search, limit, per_cell = job
    fresh = FreshDraws(function, stream.child(0), per_cell)
    stream = stream.child(1)
    if not sets:
        function.learn_shape()
        return Sums.zero(function.width)
    if sets[0].shape.dim == 0:
        return strategies.at_points(fresh, sets)
    if rule == MONTE_CARLO:
        return strategies.monte_carlo(fresh, sets, search, tolerance, limit, stream)
    if _unbiased(rule, sets):
        return StrategySelector(fresh, search, rule, tolerance, limit, stream).sums(sets)
    assert rule is not None
    warn(f'The rule "{rule}" is biased, so its error bar comes from a comparison with an unbiased rule.')
    finer = replace(tolerance, share=OPTIONS.reference_share)
    reference = StrategySelector(fresh, search, None, finer, limit // 2, stream).sums(sets)
    return strategies.with_biased_rule(reference, fresh, rule, sets, tolerance, limit)


def _shared(job: _Job, ranks: Ranks, stream: Stream, given: dict[str, object]) -> tuple[Sums, str | None]:
    """Share the cells among the ranks. If they differ in the job or in what was `given`, each works out the whole."""
    function, rule, tolerance, search, limit, per_cell = job
    tolerances = tolerance.rtol, tolerance.atol, tolerance.gradient_rtol
    options = rule, tolerances, search.nodes, search.resolution, hash(tuple(search.hints.flat)), limit, per_cell
    sets = whole_cells(function.mesh._geometry)
    if not ranks.agree("integrate", {"mesh": function.mesh._digest, "options": repr(options)} | given):
        return _whole(job, stream)
    common = stream.common(ranks)
    if not (sets and function.mesh.dim and _unbiased(rule, sets) and limit >= OPTIONS.min_budget_per_rank * ranks.size):
        return _whole(job, common)
    guess, terms = strategies.rough_integral(FreshDraws(function, common.child(2), False), sets, common.child(3))
    facts = {"gradients": function.has_gradients}
    numbers = {"integrand": terms.ravel().tolist()}
    if not ranks.agree("integrate", facts, numbers, rtol=4 * function.eps**0.75):
        return _whole(job, stream)
    if function.has_gradients:  # a rank's graph would hold only its own part
        return _whole(job, common)

    def strategy(own: list[Patches], tolerance: Tolerance, limit: int, number: int) -> Sums:
        return _alone(job._replace(tolerance=tolerance, limit=limit), own, common.of_rank(ranks).child(number))

    return shared_sums(ranks, strategy, sets, tolerance, guess, limit, per_cell), None


def _unbiased(rule: str | None, sets: list[Patches]) -> bool:
    """Say whether the rule is unbiased on the patches and their halves. It is an error if it lacks a shape."""
    if rule is None:
        return True
    shapes = {shape for patches in sets for shape in (patches.shape, half_shape(patches.shape))}
    rules = [rule_for(rule, shape) for shape in shapes]
    return all(each.unbiased for each in rules)
