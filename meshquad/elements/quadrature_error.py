"""What the elements' fixed rule misses, found from random nodes.

Data such as a small source or a small loaded patch may slip between the rule's nodes. The solve and its estimate would
miss them alike. So the data's total in each cell is also taken by `integrate`.

The rule also misses energy where the trial function's gradient is infinite. Let Z be the trial function less its
interpolant. Consistent integration gets Z's products with the elements right, so only Z's own energy is in doubt. That
is small and positive, and a plain unbiased estimate of it is good enough.
"""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from ..integration import integrate
from ..mesh.maps import stretch
from ..mesh.parts import with_cell_numbers
from ..problems import Formulation, Term
from ..rules import Seed
from ..support.errors import MeshquadWarning, filtering
from .batches import boundary_batches, domain_batches
from .effort import COSTS, Effort
from .estimator import Level
from .stiffness import LEAST_VARIATION
from .subdivision import Marks, Subdivision, bisect

NODES = 40_000
# Barycentric coordinates are drawn from Dirichlet's distributions with these parameters. The first is uniform, and
# the others crowd ever closer to the edges and vertices, where a singularity may be.
CONCENTRATIONS = np.array([1.0, 1.0, 0.4, 0.08])
CLOSEST = 1e-13  # to a facet, in barycentric coordinates: nodes that are closer count as zero
SIGNIFICANT = 2.5  # standard errors
NEGLIGIBLE = 0.01  # of the energy of the level's own error: a smaller Z is not worth the nodes
UNSAMPLED_DOUBT = 10  # without nodes, Z's squared norm over this stands for the standard error

SEARCH_POINTS = (1, 200_000, 400_000, 600_000)  # by dimension, in the first look at the data
SEARCH_BUDGET = 5  # first looks, in the whole search
POINTS_PER_CELL, FEWEST_POINTS = 8, 100  # for that budget, a first look counts as no less
SEARCH_RTOL = 1e-8
DOUBT = 4  # standard errors: a smaller gap in a cell may be the search's own
ERROR_PER_SHARE = 3  # a missed load is concentrated, and so has more energy than its share of an even one

# Which elements of a cell are to blame for its gap.
SEEN_SHARE = 1e-3  # of the gap: if a second rule changes some element's total by more, the feature has been seen
BLAMED_SHARE = 0.05  # of the cell's greatest such change, from which an element is then blamed
# Which cells are refined, by their share of the worst one's error. Between these two, the goal decides.
ALWAYS_MARKED, NEVER_MARKED = 0.1, 0.01


def missed_energy(level: Level, generator: np.random.Generator) -> tuple[float, float]:
    """Estimate the energy ½ a(Z, Z) that the rule misses, and its standard error. Both are zero if none shows."""
    if level.trial_gap is None or not level.trial_gap.squares.any():
        return 0.0, 0.0
    values, squares = level.trial_gap
    subdivision, formulation = level.space.subdivision, level.space.formulation
    if subdivision.collapsed or squares.sum() < NEGLIGIBLE * level.norm**2 * level.indicators.sum():
        return 0.0, float(squares.sum()) / UNSAMPLED_DOUBT

    # Simplices are drawn in proportion to the energy that the rule sees in them.
    simplices, origins = bisect(subdivision, Marks.none(subdivision))
    chances = (squares / np.bincount(origins))[origins] / squares.sum()
    chosen = generator.choice(len(chances), NODES, p=chances)
    barycentric = _draw_barycentric(generator, formulation.mesh.dim)
    kept = barycentric.min(1) > CLOSEST
    located, tangents = simplices.place(chosen[kept], barycentric[kept, 1:])

    u, term = level.approximation, formulation.terms.domain
    jets = u.share * replace(u, values=values, share=1.0).jets(located)  # of Z's share in u
    with torch.no_grad():
        about = jets if formulation.terms.quadratic else u.jets(located)
        root = term.root(term.coefficients(located.x, located.cells), about)
    determinants = stretch(torch.from_numpy(tangents).permute(1, 2, 0))
    integrand = (root * jets).sum((1, 2)).square().sum(0) * determinants

    samples = np.zeros(NODES)
    probabilities = _probability_density(barycentric[kept]) * chances[chosen[kept]]
    samples[kept] = np.nan_to_num(integrand.numpy(), posinf=0) / probabilities
    missed = (samples.mean() - squares.sum()) / 2
    stderr = samples.std() / NODES**0.5 / 2
    if missed > SIGNIFICANT * stderr:
        return missed, stderr
    return 0.0, 0.0


def _draw_barycentric(generator: np.random.Generator, dim: int) -> np.ndarray:
    """Draw points (NODES, d + 1) of a simplex, from an even mixture of the Dirichlet distributions."""
    concentrations = generator.choice(CONCENTRATIONS, (NODES, 1))
    gammas = generator.gamma(concentrations, size=(NODES, dim + 1)).clip(min=1e-300)
    return gammas / gammas.sum(1, keepdims=True)


def _probability_density(barycentric: np.ndarray) -> np.ndarray:
    """Evaluate that mixture's density, (N,), at points (N, d + 1)."""
    vertices = barycentric.shape[1]
    log_factors = gammaln(vertices * CONCENTRATIONS) - vertices * gammaln(CONCENTRATIONS)
    return np.exp(log_factors + np.log(barycentric).sum(1, keepdims=True) * (CONCENTRATIONS - 1)).mean(1)


class _Search(NamedTuple):
    """What `integrate` found of one term."""

    term: Term
    on_boundary: bool
    totals: np.ndarray  # (cells or facets, K)
    doubt: np.ndarray  # (K,)


class MissedData(NamedTuple):
    """What the fixed rule gets wrong of the data, as the relative error that this causes."""

    error: float
    suspects: np.ndarray  # (E,) the error of the cell that each element may be to blame for

    def marks(self, subdivision: Subdivision, goal: float) -> Marks:
        """Mark the suspects of the worst cells, which would have to be right for the error to meet the goal."""
        worst = self.suspects.max()
        marked = self.suspects >= min(goal, ALWAYS_MARKED * worst)
        marked &= self.suspects >= NEVER_MARKED * worst
        marks = Marks.none(subdivision)
        marks.elements[marked] = subdivision.mesh.dim  # which halves their size
        return marks


class DataTotals:
    """The totals of the data that vary within a group. They are taken as the energies of K simple functions."""

    search_share = 1.0  # of `SEARCH_POINTS`

    def __init__(self, formulation: Formulation, effort: Effort, seed: Seed) -> None:
        self._formulation, self._effort = formulation, effort
        self._searches = []
        if formulation.terms.varies_in_domain:
            self._searches.append(self._search(formulation.terms.domain, seed, on_boundary=False))
        if (
            formulation.terms.varies_on_boundary
            and formulation.terms.boundary is not None
            and formulation.terms.loaded.any()
        ):
            self._searches.append(self._search(formulation.terms.boundary, seed, on_boundary=True))

    def missed_by(self, subdivision: Subdivision, degree: int) -> MissedData:
        """Compare the totals with those of a fixed rule of a degree."""
        square = 0.0
        suspects = np.zeros(len(subdivision))
        for search in self._searches:
            elements, labels, by_rule = self._by_element(search, subdivision, degree)
            totals = np.zeros_like(search.totals)
            np.add.at(totals, labels, by_rule)
            gaps = (np.abs(totals - search.totals) - search.doubt).max(1).clip(min=0)
            errors = ERROR_PER_SHARE * gaps / self._gross
            if not errors.any():
                continue
            square += float(errors @ errors)

            # Where a second rule explains a fair part of a cell's gap, the elements in which the two differ are to
            # blame. Elsewhere nothing has seen the feature yet, and it may hide in any of the cell's elements.
            _, _, by_second_rule = self._by_element(search, subdivision, degree + 1)
            changes = np.abs(by_rule - by_second_rule).max(1)
            largest = np.zeros(len(errors))
            np.maximum.at(largest, labels, changes)
            seen = ERROR_PER_SHARE * largest / self._gross > SEEN_SHARE * errors
            blamed = ~seen[labels] | (changes >= BLAMED_SHARE * largest[labels])
            np.maximum.at(suspects, elements, errors[labels] * blamed)
        return MissedData(square**0.5, suspects)

    def _search(self, term: Term, seed: Seed, on_boundary: bool) -> _Search:
        """Integrate a term's energies over each cell, or each loaded facet, with random and adapted nodes."""

        def in_domain(x: Tensor, *, cell: Tensor) -> Tensor:
            return self._energies(term, x, cell.long().numpy(), None)

        def on_facets(x: Tensor, normals: Tensor, *, cell: Tensor) -> Tensor:
            facets = cell.long().numpy()
            loaded = torch.from_numpy(self._formulation.terms.loaded[facets, None])
            return self._energies(term, x, facets, normals) * loaded

        mesh = self._formulation.domain.boundary if on_boundary else self._formulation.mesh
        least = math.ceil(self.search_share * SEARCH_POINTS[mesh.dim])
        with torch.no_grad(), filtering("ignore", category=MeshquadWarning):  # a missed tolerance shows in `doubt`
            found = integrate(
                on_facets if on_boundary else in_domain,
                with_cell_numbers(mesh, "cell"),
                rtol=SEARCH_RTOL,
                atol=SEARCH_RTOL * self._probed_gross,
                seed=seed,
                per_cell=True,
                min_points=least,
                max_points=SEARCH_BUDGET * max(least, POINTS_PER_CELL * mesh.n_cells, FEWEST_POINTS),
                progress=False,
                distributed=False,
            )
        assert found.per_cell is not None
        # A total that diverges has an infinite error, which must not excuse the gap.
        doubt = DOUBT * found.stderr.nan_to_num(posinf=0).numpy()
        return _Search(term, on_boundary, found.per_cell.numpy(), doubt)

    def _by_element(
        self, search: _Search, subdivision: Subdivision, degree: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Apply a fixed rule in each element, or on each of their loaded facets.

        Give for each the element, its cell or facet, and its totals (K,).
        """
        formulation, term = self._formulation, search.term
        if search.on_boundary:
            batches = boundary_batches(formulation, subdivision, degree, formulation.terms.loaded)
        else:
            batches = domain_batches(formulation, subdivision, degree)
        found = []
        for batch in batches:
            weights = batch.weights
            energies = self._energies(term, *batch.arguments()).numpy()
            totals = np.einsum("ejk,ej->ek", energies.reshape(*weights.shape, -1), weights)
            found.append((batch.elements, batch.labels, totals))
        elements, labels, totals = map(np.concatenate, zip(*found, strict=True))
        return elements, labels, totals

    def _energies(self, term: Term, x: Tensor, cells: np.ndarray, normals: Tensor | None) -> Tensor:
        """Evaluate the change in the density, (N, K), as u leaves its level for each of the simple functions.

        It is taken from the derivative halfway, since a difference of densities would lose a small change in rounding.
        """
        self._effort.spend(COSTS.density * len(self._simple_jets) * len(x))
        data = term.coefficients(x, cells, normals)
        level = self._simple_jets[0]
        changes = []
        with torch.no_grad():
            for move in self._simple_jets[1:] - level:
                halfway = (level + move / 2)[..., None].expand(-1, -1, len(x))
                changes.append(move.flatten() @ term.derivative(data, halfway).flatten(0, 1))
        return torch.stack(changes).nan_to_num(0, 0, 0).T

    @cached_property
    def _simple_jets(self) -> Tensor:
        """The jets (1 + K, m, 1 + D) of u at its level, then moved from it in each component, and then with a slope."""
        formulation = self._formulation
        components, space_dim = formulation.components, formulation.mesh.points.shape[1]
        level, spread, _ = formulation.scales
        spread = max(spread, LEAST_VARIATION * float(level.abs().max())) or 1.0
        # The slope's entries all differ, so that no symmetry of the data is likely to cancel its energy.
        uneven = 1 + torch.arange(components * space_dim).view(components, space_dim).sin() / 2
        jets = torch.zeros(2 + components, components, 1 + space_dim, dtype=torch.float64)
        jets[:, :, 0] = level
        jets[1:-1, :, 0] += spread * torch.eye(components)
        jets[-1, :, 1:] = spread / formulation.domain.length * uneven
        return jets

    @cached_property
    def _probed_gross(self) -> float:
        """The size of all the totals together, as the problem's own probes show it before any search."""
        formulation = self._formulation
        gross = 0.0
        for term, probe in (
            (formulation.terms.domain, formulation.domain.probe),
            (formulation.terms.boundary, formulation.domain.boundary_probe),
        ):
            if term is not None and len(probe.weights):
                energies = self._energies(term, probe.nodes, probe.cells.numpy(), probe.normals)
                gross += float(energies.abs().sum(1) @ probe.weights)
        return gross

    @cached_property
    def _gross(self) -> float:
        """The size of all the totals together."""
        return max(self._probed_gross, sum(np.abs(each.totals).sum() for each in self._searches), 1e-300)
