"""Variance against points, for several rules on one integrand."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..mesh import Mesh, checked_mesh, detached
from ..quadrature import Quadrature
from ..quadrature.quadrature import nodes_on_cells
from ..rules import MONTE_CARLO, Seed, Stream, canonical_name, named_degree
from ..support.errors import MeshquadError, warn, whole_number
from ..support.functions import Data
from .variance import default_draws, variance_of

_FITTED_SPAN = 17  # the slope is fitted over this factor in points, at the fine end
_LEAST_DEFAULT_POINTS, _MOST_DEFAULT_POINTS = 20_000, 1_000_000  # the bounds on the default of max_points
_CLUSTER_SIZES = (1000, 2000, 4000, 8000, 16_000, 32_000)  # on a mesh that is too fine to refine
_MONTE_CARLO_SIZES = 6
_MONTE_CARLO_SPAN = 16  # its sizes cover about this factor in points, or more


class RuleVariance(NamedTuple):
    """The variance of one rule at K sizes.

    Attributes
    ----------
    points : ndarray (K,)
        The nodes in a draw.
    variance : ndarray (K,)
        The variance of one draw, or 0 if it is only rounding.
    stderr : ndarray (K,)
        The standard error of that variance.
    fitted_slope : float
        The slope of log variance against log points. It is NaN without two variances above 0.
    predicted_slope : float
        The slope for a smooth integrand: -1 - (2 degree + 2) / dimension, or -1 for Monte Carlo.
    """

    points: np.ndarray
    variance: np.ndarray
    stderr: np.ndarray
    fitted_slope: float
    predicted_slope: float


def compare_rules(
    integrand: Data,
    mesh: Mesh | Sequence[Mesh],
    rules: Sequence[str] = ("MC", "P0", "P1", "P2", "P3"),
    *,
    max_points: int | None = None,
    draws: int | None = None,
    seed: Seed = None,
) -> dict[str, RuleVariance]:
    """Measure how the variance of each rule falls as a mesh is refined.

    Parameters
    ----------
    integrand : formula or function
        As in `integrate`. For an array or a complex number, the variances of the entries are added.
    mesh : Mesh or list of Mesh
        Each rule goes once on each cell of the mesh, then of its refinements. A list of ever finer meshes takes the
        place of the refinements. A mesh that is too fine to refine gets ever more nodes on clusters of its cells.
    rules : list of str or Rule
        The rules to compare.
    max_points : int, optional
        The most nodes in a draw, though one size is always measured. By default it allows two refinements, but lies
        between 20,000 and a million.
    draws : int, optional
        The draws at each size. By default between 10 and 1,000, with fewer where the nodes are many.
    seed : int, optional
        Makes the result repeatable.

    Returns
    -------
    dict
        For each rule's name, a named tuple. Its arrays `points`, `variance` and `stderr` give, for each size, the nodes
        in a draw, the variance of a draw, and the standard error of that. `fitted_slope` is the slope of log variance
        against log points, and `predicted_slope` is the one for a smooth integrand. `plot_comparison` draws them.

    Examples
    --------
    On an interval, the variance of a rule of degree p falls as the points to the power -(2p + 3).

    >>> import meshquad as mq
    >>> results = mq.compare_rules("exp(x)", mq.box(8), ["MC", "P1"], max_points=256, seed=0)
    >>> {name: round(result.fitted_slope) for name, result in results.items()}
    {'MC': -1, 'P1': -5}
    """
    ladder = _Ladder(mesh)
    if not isinstance(rules, list | tuple) or not rules:
        raise MeshquadError(f'rules must be a list of names, such as ["MC", "P2"], not {rules!r}.')
    names = list(dict.fromkeys(map(canonical_name, rules)))
    stream = Stream(seed)
    if draws is not None:
        draws = whole_number("draws", draws, least=3)
    largest = max(nodes_on_cells(ladder.coarsest, name) for name in names)
    if max_points is None:
        twice_refined = 4**ladder.coarsest.dim * largest
        max_points = int(np.clip(twice_refined, _LEAST_DEFAULT_POINTS, _MOST_DEFAULT_POINTS))
    max_points = whole_number("max_points", max_points)

    results = {}
    for number, name in enumerate(names):
        rows = []
        for level, (level_mesh, points) in enumerate(ladder.levels(name, max_points)):
            quadrature = Quadrature(level_mesh, name, points=points, seed=stream.child(number, level).seed)
            measured = variance_of(integrand, quadrature, draws or default_draws(quadrature))
            rows.append((quadrature.n_points, *measured))
        if not quadrature.unbiased:
            warn(f'The rule "{name}" is not unbiased, and its variance leaves out that part of its error.')
        if len(rows) == 1:
            warn(f'The rule "{name}" has no slope, since a second size would have more than {max_points:,} points.')
        sizes, variance, stderr = map(np.array, zip(*rows, strict=True))
        fitted = _fitted_slope(sizes, variance)
        predicted = -1.0 if name == MONTE_CARLO else -1 - (2 * quadrature.degree + 2) / ladder.coarsest.dim
        results[name] = RuleVariance(sizes, variance, stderr, fitted, predicted)
    return results


class _Ladder:
    """Ever finer meshes: those of a list, or the refinements of one mesh, which are made once for all the rules."""

    def __init__(self, mesh: Mesh | Sequence[Mesh]) -> None:
        self._may_refine = not isinstance(mesh, list | tuple)
        given = mesh if isinstance(mesh, list | tuple) else [mesh]
        self._meshes = meshes = [detached(checked_mesh(each)) for each in given]
        if not meshes or not all(each.dim and each.n_cells for each in meshes):
            raise MeshquadError("Comparing rules needs a mesh of lines, faces or solids, with at least one cell.")
        if any(a.dim != b.dim or a.n_cells >= b.n_cells for a, b in itertools.pairwise(meshes)):
            raise MeshquadError("The meshes must have one dimension, and each must have more cells than the last.")
        self.coarsest = meshes[0]

    def levels(self, rule: str, max_points: int) -> Iterator[tuple[Mesh, int | None]]:
        """Yield the mesh and the `points` of a `Quadrature`, for each size at which to measure a rule."""
        if rule == MONTE_CARLO:  # whose nodes need no cells
            fewest = min(self.coarsest.n_cells, max_points // _MONTE_CARLO_SPAN + 1)
            sizes = np.geomspace(fewest, max_points, _MONTE_CARLO_SIZES).round().astype(int)
            for size in np.unique(sizes).tolist():
                yield self.coarsest, size
            return
        growth, full = 2**self.coarsest.dim, nodes_on_cells(self.coarsest, rule)
        most = min(max_points, full // 2, _CLUSTER_SIZES[-1])
        if self._may_refine and growth * full > max_points and named_degree(rule) is not None:
            levels = [(self.coarsest, size) for size in _CLUSTER_SIZES if size <= most]
            if len(levels) > 1:
                yield from levels
                return
        for mesh in self._meshes:
            if mesh is self.coarsest or nodes_on_cells(mesh, rule) <= max_points:
                yield mesh, None
        while self._may_refine and growth * nodes_on_cells(self._meshes[-1], rule) <= max_points:
            self._meshes.append(self._meshes[-1].refined())
            yield self._meshes[-1], None


def _fitted_slope(points: np.ndarray, variance: np.ndarray) -> float:
    """Fit log variance against log points, over the finest sizes and at least two of them."""
    points, variance = points[variance > 0], variance[variance > 0]
    if len(points) < 2:
        return math.nan
    fine = points >= min(points[-2], points[-1] / _FITTED_SPAN)
    return float(np.polyfit(np.log(points[fine]), np.log(variance[fine]), 1)[0])
