"""Evaluating a cutoff or the modes at every step's fresh nodes, several times sooner than from their nodal values.

On a simplex with barycentric coordinates λ, a polynomial of degree p is Σ c λ₀^α₀ ⋯ λ_d^α_d over all |α| = p. Those
products are Bernstein's basis but for their scales, so few digits are lost. The coefficients c are found once, for the
function on each element and for the map of each cell.
"""

import itertools
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from ...elements.functions import ElementFunction
from ...quadrature.mapped import LocatedPoints
from ...support.kernels import doubles, integers, kernel

MOST_COEFFICIENTS = 1 << 23  # that are kept for one function and its mesh


class _Polynomials(NamedTuple):
    """k polynomials on each of E simplices. Leaving out their first values keeps the digits of a tiny one's slopes."""

    firsts: np.ndarray  # (E, k)
    coefficients: np.ndarray  # (E, k, n)
    powers: np.ndarray  # (n, 4) the α, padded with zeros

    @classmethod
    def through(cls, nodes: np.ndarray, degree: int, values: np.ndarray) -> Self:
        """Interpolate `values` (E, n, k) at `nodes` (n, d) of the reference simplex."""
        size = 1 + nodes.shape[1]
        powers = np.array([each for each in itertools.product(range(degree + 1), repeat=size) if sum(each) == degree])
        vandermonde = (np.c_[1 - nodes.sum(1), nodes][:, None] ** powers).prod(2)
        coefficients = np.tensordot(values - values[:, :1], np.linalg.inv(vandermonde), (1, 1))
        return cls(doubles(values[:, 0]), doubles(coefficients), integers(np.pad(powers, ((0, 0), (0, 4 - size)))))

    def jets(self, simplices: np.ndarray, local: np.ndarray) -> np.ndarray:
        """Give the values and local derivatives (k, 1 + d, N) at one point (N, d) of each of the `simplices`."""
        if len(simplices) and not 0 <= simplices.min() <= simplices.max() < len(self.firsts):
            raise IndexError("These points are not in this mesh.")  # the kernel checks nothing
        jets = np.empty((self.firsts.shape[1], 1 + local.shape[1], len(local)))
        _evaluate(*self, integers(simplices), doubles(local), jets)
        return jets


_forms: WeakKeyDictionary[ElementFunction, tuple[_Polynomials, _Polynomials] | None] = WeakKeyDictionary()


def element_jets(function: ElementFunction, located: LocatedPoints) -> Tensor:
    """Give `function.jets(located)`, by the kernels if the mesh is of one kind of simplex and is not too large."""
    if function not in _forms:
        _forms[function] = _forms_of(function)
    if (forms := _forms[function]) is None:
        return function.jets(located)
    subdivision = function.space.subdivision
    elements, local = subdivision.find(located)
    jets = forms[0].jets(elements, local)
    dim = local.shape[1]
    corners = np.eye(1 + dim, dim, -1)[None] if subdivision.simplices is None else subdivision.simplices.corners
    _into_space(forms[1].jets(located.cells, located.reference.numpy()), doubles(corners), integers(elements), jets)
    return torch.from_numpy(jets)


def _forms_of(function: ElementFunction) -> tuple[_Polynomials, _Polynomials] | None:
    """Give the polynomials of the function and of the cells' maps, if the kernels can take them."""
    space = function.space
    mesh = space.subdivision.mesh
    cells, *others = mesh._blocks
    if others or space.subdivision.uncollapsed or not cells.element.shape.is_simplex or mesh.dim < mesh.points.shape[1]:
        return None
    ((block, nodes),) = space.nodes.items()
    if nodes.size * function.values.shape[1] + cells.cells.size * mesh.dim > MOST_COEFFICIENTS:
        return None
    return (
        _Polynomials.through(space.bases[block].nodes, space.degree, function.values[nodes]),
        _Polynomials.through(cells.element.nodes, cells.element.order, mesh.points[cells.cells]),
    )


@kernel
def _evaluate(
    firsts: np.ndarray,
    coefficients: np.ndarray,
    powers: np.ndarray,
    simplices: np.ndarray,
    local: np.ndarray,
    jets: np.ndarray,
) -> None:
    dim, degree = local.shape[1], powers[0, 0] + powers[0, 1] + powers[0, 2] + powers[0, 3]
    raised, slopes = np.ones((4, degree + 1)), np.zeros((4, degree + 1))  # λ^α and its derivative
    basis = np.empty((len(powers), 4))
    for point in range(len(local)):
        rest = 1.0
        for axis in range(dim, -1, -1):
            weight = local[point, axis - 1] if axis else rest
            rest -= weight
            for power in range(1, degree + 1):
                slopes[axis, power] = power * raised[axis, power - 1]
                raised[axis, power] = weight * raised[axis, power - 1]
        for term in range(len(powers)):
            i, j = np.uint64(powers[term, 0]), np.uint64(powers[term, 1])  # an unsigned index is not tested
            k, m = np.uint64(powers[term, 2]), np.uint64(powers[term, 3])
            front, back = raised[0, i] * raised[1, j], raised[2, k] * raised[3, m]
            in_rest = slopes[0, i] * raised[1, j] * back
            basis[term, 0] = front * back
            basis[term, 1] = raised[0, i] * slopes[1, j] * back - in_rest
            basis[term, 2] = front * slopes[2, k] * raised[3, m] - in_rest
            basis[term, 3] = front * raised[2, k] * slopes[3, m] - in_rest
        own = simplices[point]
        for number in range(len(jets)):
            value = x = y = z = 0.0
            for term in range(len(powers)):
                coefficient = coefficients[own, number, term]
                value += coefficient * basis[term, 0]
                x += coefficient * basis[term, 1]
                y += coefficient * basis[term, 2]
                z += coefficient * basis[term, 3]
            jets[number, 0, point] = firsts[own, number] + value
            for axis in range(dim):
                jets[number, 1 + axis, point] = x if axis == 0 else y if axis == 1 else z


@kernel
def _into_space(maps: np.ndarray, corners: np.ndarray, elements: np.ndarray, jets: np.ndarray) -> None:
    """Turn local derivatives into gradients, by Cramer's rule.

    `maps` (d, 1 + d, N) are the jets of the cells' maps. The `corners` are in the cells, for each element or for all.
    """
    dim = len(maps)
    t, own = np.zeros((3, 3)), np.zeros(3)  # the tangents of the local axes, padded with the identity
    t[1, 1] = t[2, 2] = 1
    for point in range(len(elements)):
        element = elements[point] if len(corners) > 1 else 0
        for i in range(dim):
            for j in range(dim):
                total = 0.0
                for axis in range(dim):
                    total += (corners[element, 1 + i, axis] - corners[element, 0, axis]) * maps[j, 1 + axis, point]
                t[i, j] = total
        a, b, c, d, e, f, g, h, k = t[0, 0], t[0, 1], t[0, 2], t[1, 0], t[1, 1], t[1, 2], t[2, 0], t[2, 1], t[2, 2]
        determinant = a * (e * k - f * h) + b * (f * g - d * k) + c * (d * h - e * g)
        scale = 1 / determinant if determinant else 0.0  # a flat cell has no weight, and gets no gradient
        for number in range(len(jets)):
            for i in range(dim):
                own[i] = scale * jets[number, 1 + i, point]
            x = own[0] * (e * k - f * h) + own[1] * (c * h - b * k) + own[2] * (b * f - c * e)
            y = own[0] * (f * g - d * k) + own[1] * (a * k - c * g) + own[2] * (c * d - a * f)
            z = own[0] * (d * h - e * g) + own[1] * (b * g - a * h) + own[2] * (a * e - b * d)
            for axis in range(dim):
                jets[number, 1 + axis, point] = x if axis == 0 else y if axis == 1 else z
