"""Lagrange bases of any degree on the reference cells, from Basix (Scroggs and others), and rules to go with them."""

import itertools
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..cells import Shape, gauss_rule, linear_element

_BASIX_NAMES = {
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}
_SYMMETRIC_UP_TO = {"triangle": 30, "tetra": 15}  # the degrees for which Xiao and Gimbutas give a rule
_SHEAR = np.array([[1, 0, 0], [0, 1, 0], [-0.5, -0.5, 1]])  # Basix's pyramid has its apex above a corner


@dataclass(frozen=True, eq=False)
class Lagrange:
    """The nodal basis of a degree on a shape. Its nodes are Gauss-Lobatto points, unless `equispaced`."""

    shape: Shape
    degree: int
    equispaced: bool

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def _definition(self) -> tuple[np.ndarray, np.ndarray]:
        """Basix's nodes, and the basis in its orthonormal polynomials. Its object complains if kept until exit."""
        import basix

        variant = basix.LagrangeVariant.equispaced if self.equispaced else basix.LagrangeVariant.gll_warped
        element = basix.create_element(basix.ElementFamily.P, _cell_type(self.shape), self.degree, variant)
        return np.array(element.points), np.array(element.coefficient_matrix)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The local coordinates of the nodes, (n, d)."""
        nodes = self._definition[0]
        return nodes @ np.linalg.inv(_SHEAR) if self.shape.cone else nodes

    @cached_property
    def lattice(self) -> np.ndarray:
        """Whole numbers (n, V) that name each node on a face by that face's vertices, alike in all cells with it.

        They are the vertex functions at the node's place in the equispaced lattice, times the degree squared.
        """
        places = lagrange(self.shape, self.degree, True).nodes
        return np.rint(linear_element(self.shape).values(places) * self.degree**2).astype(np.uint64)

    @cached_property
    def on_facet(self) -> np.ndarray:
        """Whether each node lies on each facet, (F, n)."""
        normals, offsets = self.shape.halfspaces
        return np.abs(normals @ self.nodes.T - offsets[:, None]) < 1e-9

    def values(self, local: np.ndarray) -> np.ndarray:
        """Evaluate the functions, (N, n), at points (N, d)."""
        return self._tabulate(0, local)[0]

    def jets(self, local: np.ndarray) -> np.ndarray:
        """Evaluate the functions and then their derivatives, (1 + d, N, n), at points (N, d)."""
        table = self._tabulate(1, local)
        if self.shape.cone:
            table[1:] = np.tensordot(_SHEAR, table[1:], 1)
        return table

    def derivatives(self, local: np.ndarray, order: int) -> np.ndarray:
        """Evaluate the functions' derivatives of an order, (N, n, d, d, ...), at points (N, d)."""
        import basix

        dim = self.shape.dim
        table = self._tabulate(order, local)
        columns = []
        for axes in itertools.product(range(dim), repeat=order):
            powers = [axes.count(axis) for axis in range(dim)]
            columns.append(table[basix.index(*powers)])
        found = np.stack(columns, 2).reshape(len(local), len(self), *[dim] * order)
        if self.shape.cone:
            for _ in range(order):
                found = np.tensordot(found, _SHEAR, (2, 1))
        return found

    def _tabulate(self, order: int, local: np.ndarray) -> np.ndarray:
        """Evaluate all derivatives up to an order, (k, N, n), in Basix's own order and along its own axes."""
        from basix import PolysetType, polynomials

        if self.shape.cone:
            below_apex = 1 - 1e-12  # the gradient has no limit at the apex, so it is taken along the axis
            local = np.where(local[:, 2:] > below_apex, (0.5, 0.5, below_apex), local) @ _SHEAR
        local = np.ascontiguousarray(local, np.float64)
        kind = _cell_type(self.shape)
        orthonormal = polynomials.tabulate_polynomial_set(kind, PolysetType.standard, self.degree, order, local)
        return orthonormal.mT @ self._definition[1].T


@cache
def lagrange(shape: Shape, degree: int, equispaced: bool) -> Lagrange:
    """Give the one shared instance of a basis, by which its tables are cached."""
    return Lagrange(shape, degree, equispaced)


@dataclass(frozen=True, eq=False)
class FixedRule:
    """A fixed rule with positive weights, in a reference cell or on one of its facets."""

    shape: Shape
    degree: int
    facet: int | None
    nodes: np.ndarray  # (J, d)
    weights: np.ndarray  # (J,) which add up to the measure of the cell, or of the facet's own reference cell

    def __len__(self) -> int:
        return len(self.weights)


@cache
def rule(shape: Shape, degree: int, facet: int | None = None) -> FixedRule:
    """Give the rule of a degree. Those on facets are symmetric, so two cells that share a facet share the nodes."""
    if facet is not None:
        own = rule(shape.facet_shapes[facet], degree)
        frame = shape.facet_frames[facet]
        return FixedRule(shape, degree, facet, frame[0] + own.nodes @ frame[1:], own.weights)
    if degree <= _SYMMETRIC_UP_TO.get(shape.name, -1):
        import basix

        nodes, weights = basix.make_quadrature(_cell_type(shape), degree, basix.QuadratureType.xiao_gimbutas)
        return FixedRule(shape, degree, None, np.array(nodes), np.array(weights))
    nodes, shares = gauss_rule(shape, degree)
    return FixedRule(shape, degree, None, nodes, shares * shape.measure)


@cache
def table(basis: Lagrange, points: FixedRule) -> np.ndarray:
    """Tabulate the basis at a rule's nodes, (1 + d, J, n)."""
    return basis.jets(points.nodes)


def _cell_type(shape: Shape) -> Any:
    import basix

    return getattr(basix.CellType, _BASIX_NAMES[shape.name])
