"""What the elements' fixed rule misses, found from random nodes.

Data such as a small source or a small loaded patch may slip between the rule's nodes. The solve and its estimate would
miss them alike. So the data's total in each cell is also taken by `integrate`.

The rule also misses energy where the trial function's gradient is infinite. Let Z be the trial function less its
interpolant. Consistent integration gets Z's products with the elements right, so only Z's own energy is uncertain.
That is small and positive, and a plain unbiased estimate of it is good enough.
"""

import math
from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class QuadratureErrorOptions:
    """The random nodes that check the fixed rule: on the trial function's energy, and then on the data."""

    nodes: int = 40_000
    """The nodes for the energy of Z."""
    concentrations: tuple[float, ...] = (1.0, 1.0, 0.4, 0.08)
    """Their barycentric coordinates come from Dirichlet's distributions with these parameters. The first is uniform,
    and the last crowds towards the edges and vertices, where a singularity may be."""
    significance: float = 2.5
    """Missed energy counts only if it is over so many standard errors."""
    negligible_share: float = 0.01
    """No nodes are drawn if Z has less than this share of the energy of the level's own error."""
    search_nodes: tuple[int, ...] = (1, 200_000, 400_000, 600_000)
    """The nodes of the search of the data, by dimension from 0 up."""
    search_budget: int = 5
    """The whole integration may take this many times as many."""
    min_nodes_per_cell: int = 8
    """For that budget, the search counts as having at least so many nodes for each cell."""
    search_rtol: float = 1e-8
    """The tolerance of that integration."""
    gap_errors: float = 4
    """A gap in a cell's total that is within so many standard errors may be the integration's own."""
    concentration_factor: float = 3
    """The relative error of u over the share of the load that is missed, since such a load is concentrated."""
    seen_share: float = 1e-3
    """The rule has met the feature if a second rule changes some element's total by this share of the gap."""
    changed_share: float = 0.05
    """The elements to refine are then those with this share of the cell's greatest such change."""
    always_marked: float = 0.1
    """Refine every cell with this share of the worst one's error."""
    never_marked: float = 0.01
    """Refine none with less than this share. Between the two, the goal decides."""


OPTIONS = QuadratureErrorOptions()


def missed_energy(level: Level, generator: np.random.Generator) -> tuple[float, float]:
    """Estimate the energy ½ a(Z, Z) that the rule misses, and its standard error. Both are zero if none shows."""
    if level.trial_gap is None or not level.trial_gap.squares.any():
        return 0.0, 0.0
    values, squares = level.trial_gap
    subdivision, formulation = level.space.subdivision, level.space.formulation
    if subdivision.collapsed or squares.sum() < OPTIONS.negligible_share * level.norm**2 * level.indicators.sum():
        return 0.0, float(squares.sum()) / 10  # a guess at what the rule misses of Z

    # Simplices are drawn in proportion to the energy that the rule sees in them.
    simplices, origins = bisect(subdivision, Marks.none(subdivision))
    chances = (squares / np.bincount(origins))[origins] / squares.sum()
    chosen = generator.choice(len(chances), OPTIONS.nodes, p=chances)
    barycentric = _draw_barycentric(generator, formulation.mesh.dim)
    kept = barycentric.min(1) > 1e-13  # nodes that are closer to a facet count as zero
    located, tangents = simplices.place(chosen[kept], barycentric[kept, 1:])

    u, term = level.approximation, formulation.terms.domain
    jets = u.share * replace(u, values=values, share=1.0).jets(located)  # of Z's share in u
    with torch.no_grad():
        about = jets if formulation.terms.quadratic else u.jets(located)
        root = term.root(term.coefficients(located.x, located.cells), about)
    determinants = stretch(torch.from_numpy(tangents).permute(1, 2, 0))
    integrand = (root * jets).sum((1, 2)).square().sum(0) * determinants

    samples = np.zeros(OPTIONS.nodes)
    probabilities = _probability_density(barycentric[kept]) * chances[chosen[kept]]
    samples[kept] = np.nan_to_num(integrand.numpy(), posinf=0) / probabilities
    missed = (samples.mean() - squares.sum()) / 2
    stderr = samples.std() / OPTIONS.nodes**0.5 / 2
    if missed > OPTIONS.significance * stderr:
        return missed, stderr
    return 0.0, 0.0


def _draw_barycentric(generator: np.random.Generator, dim: int) -> np.ndarray:
    """Draw points (N, d + 1) of a simplex, from an even mixture of the Dirichlet distributions."""
    concentrations = generator.choice(OPTIONS.concentrations, (OPTIONS.nodes, 1))
    gammas = generator.gamma(concentrations, size=(OPTIONS.nodes, dim + 1)).clip(min=1e-300)
    return gammas / gammas.sum(1, keepdims=True)


def _probability_density(barycentric: np.ndarray) -> np.ndarray:
    """Evaluate that mixture's density, (N,), at points (N, d + 1)."""
    vertices, concentrations = barycentric.shape[1], np.array(OPTIONS.concentrations)
    log_factors = gammaln(vertices * concentrations) - vertices * gammaln(concentrations)
    return np.exp(log_factors + np.log(barycentric).sum(1, keepdims=True) * (concentrations - 1)).mean(1)


class _Search(NamedTuple):
    """What `integrate` found of one term."""

    term: Term
    on_boundary: bool
    totals: np.ndarray  # (cells or facets, K)
    uncertainty: np.ndarray  # (K,)


class MissedData(NamedTuple):
    """What the fixed rule gets wrong of the data, as the relative error that this causes."""

    error: float
    by_element: np.ndarray  # (E,) that of its cell, for each element that may hold the feature

    def marks(self, subdivision: Subdivision, goal: float) -> Marks:
        """Mark those elements in the worst cells, which would have to be right for the error to meet the goal."""
        worst = self.by_element.max()
        marked = self.by_element >= min(goal, OPTIONS.always_marked * worst)
        marked &= self.by_element >= OPTIONS.never_marked * worst
        marks = Marks.none(subdivision)
        marks.elements[marked] = subdivision.mesh.dim  # which halves their size
        return marks


class DataTotals:
    """The totals of the data that vary within a group. They are taken as the energies of K simple functions."""

    search_share = 1.0  # of the usual nodes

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
        by_element = np.zeros(len(subdivision))
        for search in self._searches:
            elements, labels, by_rule = self._by_element(search, subdivision, degree)
            totals = np.zeros_like(search.totals)
            np.add.at(totals, labels, by_rule)
            gaps = (np.abs(totals - search.totals) - search.uncertainty).max(1).clip(min=0)
            errors = OPTIONS.concentration_factor * gaps / self._size
            if not errors.any():
                continue
            square += float(errors @ errors)

            # Where a second rule explains a fair part of a cell's gap, the feature is in the elements where the two
            # differ. Elsewhere no node has met it yet, and it may lie in any of the cell's elements.
            _, _, by_second_rule = self._by_element(search, subdivision, degree + 1)
            changes = np.abs(by_rule - by_second_rule).max(1)
            largest = np.zeros(len(errors))
            np.maximum.at(largest, labels, changes)
            seen = OPTIONS.concentration_factor * largest / self._size > OPTIONS.seen_share * errors
            may_hold = ~seen[labels] | (changes >= OPTIONS.changed_share * largest[labels])
            np.maximum.at(by_element, elements, errors[labels] * may_hold)
        return MissedData(square**0.5, by_element)

    def _search(self, term: Term, seed: Seed, on_boundary: bool) -> _Search:
        """Integrate a term's energies over each cell, or each loaded facet, with random and adapted nodes."""

        def in_domain(x: Tensor, *, cell: Tensor) -> Tensor:
            return self._energies(term, x, cell.long().numpy(), None)

        def on_facets(x: Tensor, normals: Tensor, *, cell: Tensor) -> Tensor:
            facets = cell.long().numpy()
            loaded = torch.from_numpy(self._formulation.terms.loaded[facets, None])
            return self._energies(term, x, facets, normals) * loaded

        mesh = self._formulation.domain.boundary if on_boundary else self._formulation.mesh
        least = math.ceil(self.search_share * OPTIONS.search_nodes[mesh.dim])
        with (
            torch.no_grad(),
            filtering("ignore", category=MeshquadWarning),
        ):  # a missed tolerance shows in `uncertainty`
            found = integrate(
                on_facets if on_boundary else in_domain,
                with_cell_numbers(mesh, "cell"),
                rtol=OPTIONS.search_rtol,
                atol=OPTIONS.search_rtol * self._probed_size,
                seed=seed,
                per_cell=True,
                min_points=least,
                max_points=OPTIONS.search_budget * max(least, OPTIONS.min_nodes_per_cell * mesh.n_cells, 100),
                progress=False,
                distributed=False,
            )
        assert found.per_cell is not None
        # A total that diverges has an infinite error, which must not excuse the gap.
        uncertainty = OPTIONS.gap_errors * found.stderr.nan_to_num(posinf=0).numpy()
        return _Search(term, on_boundary, found.per_cell.numpy(), uncertainty)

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
    def _probed_size(self) -> float:
        """The size of all the totals together, as the problem's own probes show it before any search."""
        formulation = self._formulation
        size = 0.0
        for term, probe in (
            (formulation.terms.domain, formulation.domain.probe),
            (formulation.terms.boundary, formulation.domain.boundary_probe),
        ):
            if term is not None and len(probe.weights):
                energies = self._energies(term, probe.nodes, probe.cells.numpy(), probe.normals)
                size += float(energies.abs().sum(1) @ probe.weights)
        return size

    @cached_property
    def _size(self) -> float:
        """The size of all the totals together."""
        return max(self._probed_size, sum(np.abs(each.totals).sum() for each in self._searches), 1e-300)
