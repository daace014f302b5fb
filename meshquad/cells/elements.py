"""Cell types under meshio's names and node order, with their shape functions."""

import itertools
import string
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from .shapes import SHAPES, Shape


@dataclass(frozen=True, eq=False, repr=False)
class Element:
    """A Lagrange or serendipity element. Each word of `extra` is a node: the mean of the vertices that it lists."""

    name: str
    shape: Shape
    order: int = 1
    extra: str = ""
    serendipity: bool = False

    def __repr__(self) -> str:
        return f"Element({self.name})"

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return _named, (self.name,)

    @property
    def always_affine(self) -> bool:
        return len(self.nodes) == self.shape.dim + 1

    @cached_property
    def nodes(self) -> np.ndarray:
        """The nodes' reference coordinates (n, d), the vertices first."""
        vertices = self.shape.vertices
        return np.array([*vertices, *(vertices[list(map(int, word))].mean(0) for word in self.extra.split())])

    @cached_property
    def facets(self) -> tuple[tuple["Element", np.ndarray], ...]:
        """For each facet, its own cell type and which of this cell's nodes make it."""
        found = []
        for shape, frame in zip(self.shape.facet_shapes, self.shape.facet_frames, strict=True):
            element = element_like(self, shape)
            gaps = (frame[0] + element.nodes @ frame[1:])[:, None] - self.nodes
            found.append((element, np.abs(gaps).sum(2).argmin(1)))
        return tuple(found)

    def basis(self, reference: Tensor) -> Tensor:
        """Evaluate the shape functions and then their derivatives (..., 1 + d, n), at points (..., d)."""
        terms = self._terms(reference.movedim(-1, 0))
        # In memory the points come last, which is the fast order for whatever uses them.
        flat = terms.reshape(*terms.shape[:2], reference.shape[:-1].numel())
        basis = self._inverse_vandermonde.to(reference).T @ flat
        return basis.view(terms.shape).movedim((0, 1), (-2, -1))

    def values(self, reference: np.ndarray) -> np.ndarray:
        """Evaluate the shape functions (..., n) at points (..., d)."""
        return self.basis(torch.tensor(reference, dtype=torch.float64))[..., 0, :].numpy()

    @cached_property
    def _powers(self) -> list[tuple[int, ...]]:
        """The exponents of the monomials that span the element's space."""
        shape, order = self.shape, self.order
        splits = np.cumsum(shape.factors)[:-1]
        found = []
        for powers in itertools.product(range(order + 1), repeat=shape.dim):
            degrees = [int(part.sum()) for part in np.split(np.array(powers[: sum(shape.factors)]), splits)]
            fits = max(degrees) + (powers[-1] if shape.cone else 0) <= order
            superlinear = sum(degree for degree in degrees if degree > 1)
            if fits and not (self.serendipity and superlinear > order):
                found.append(powers)
        return found

    @cached_property
    def _inverse_vandermonde(self) -> Tensor:
        inverse = torch.linalg.inv(self._terms(torch.from_numpy(self.nodes).T)[0].T)
        # At low orders the entries are multiples of 1/16, and rounding to them makes the map exact at the nodes.
        rounded = (inverse * 16).round() / 16
        return rounded if torch.allclose(rounded, inverse, rtol=0, atol=1e-9) else inverse

    def _terms(self, reference: Tensor) -> Tensor:
        """Evaluate the space's monomials and their derivatives (1 + d, n, ...), at points (d, ...)."""
        if self.shape.dim == 0:
            return reference.new_ones(1, 1, *reference.shape[1:])
        if self.shape.cone:
            return _pyramid_terms(reference, self._powers)
        # About the middle of the cell, high powers lose far fewer digits.
        return _monomials(reference - 0.5 if self.name in HIGH_ORDER else reference, self._powers)


def _monomials(points: Tensor, powers: list[tuple[int, ...]]) -> Tensor:
    dim, columns = len(points), points.contiguous()
    table = {(0,) * dim: torch.ones_like(columns[0])}

    def monomial(power: tuple[int, ...]) -> Tensor:
        if power not in table:
            axis = next(i for i, each in enumerate(power) if each)
            table[power] = monomial(_lower(power, axis)) * columns[axis]
        return table[power]

    zero = torch.zeros_like(columns[0])
    rows = [monomial(power) for power in powers]
    for axis in range(dim):
        rows += [power[axis] * monomial(_lower(power, axis)) if power[axis] else zero for power in powers]
    return torch.stack(rows).unflatten(0, (1 + dim, len(powers)))


def _lower(power: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return (*power[:axis], power[axis] - 1, *power[axis + 1 :])


def _pyramid_terms(points: Tensor, powers: list[tuple[int, ...]]) -> Tensor:
    """Evaluate Bergot, Cohen and Duruflé's rational space: u^i v^j t^(max(i, j) + k), for t = 1 - z, u = (x - ½)/t."""
    t = 1 - points[2]
    safe = t.clamp(min=1e-14)
    u = ((points[0] - 0.5) / safe).clamp(-1, 1)
    v = ((points[1] - 0.5) / safe).clamp(-1, 1)
    terms = []
    for i, j, k in powers:
        m = max(i, j) + k
        lower = t ** max(m - 1, 0)
        along_x = i * u ** max(i - 1, 0) * v**j * lower
        along_y = j * u**i * v ** max(j - 1, 0) * lower
        terms.append(torch.stack([u**i * v**j * t**m, along_x, along_y, (i + j - m) * u**i * v**j * lower]))
    return torch.stack(terms, 1)


_QUAD_EDGES = "01 12 23 30"
_HEXAHEDRON_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
_WEDGE_EDGES = "01 12 20 34 45 53 03 14 25"
_PYRAMID_EDGES = "01 12 23 30 04 14 24 34"
# These have gmsh's node order, which meshio keeps. The length of a word is the cell's order.
HIGH_ORDER = {
    "line5": "0001 0011 0111",
    "triangle15": "0001 0011 0111 1112 1122 1222 0222 0022 0002 0012 0112 0122",
    "quad12": "001 011 112 122 223 233 033 003",
    "quad25": (
        "0001 0011 0111 1112 1122 1222 2223 2233 2333 0333 0033 0003 0002 0112 0222 0233 0012 0122 0223 0023 0022"
    ),
    "tetra35": (
        "0001 0011 0111 1112 1122 1222 0222 0022 0002 0333 0033 0003 2333 2233 2223 1333 1133 1113 0012 0122 0112 "
        "0013 0113 0133 0023 0233 0223 1233 1123 1223 0123"
    ),
    "hexahedron32": "001 011 003 033 004 044 112 122 115 155 223 233 226 266 337 377 445 455 447 477 556 566 667 677",
    "hexahedron64": (
        "001 011 003 033 004 044 112 122 115 155 223 233 226 266 337 377 445 455 447 477 556 566 667 677 002 023 022 "
        "012 005 015 055 045 007 047 077 037 116 126 166 156 227 237 277 267 446 456 466 467 006 016 026 027 046 056 "
        "066 067"
    ),
    "hexahedron125": (
        "0001 0011 0111 0003 0033 0333 0004 0044 0444 1112 1122 1222 1115 1155 1555 2223 2233 2333 2226 2266 2666 "
        "3337 3377 3777 4445 4455 4555 4447 4477 4777 5556 5566 5666 6667 6677 6777 0002 0233 0222 0112 0023 0223 "
        "0122 0012 0022 0005 0115 0555 0445 0015 0155 0455 0045 0055 0007 0447 0777 0337 0047 0477 0377 0037 0077 "
        "1116 1226 1666 1556 1126 1266 1566 1156 1166 2227 2337 2777 2667 2237 2377 2677 2267 2277 4446 4556 4666 "
        "4677 4456 4566 4667 4467 4466 0006 0116 0226 0237 0446 0556 0666 0677 0016 0027 0046 0126 0156 0227 0266 "
        "0277 0456 0467 0566 0667 0026 0056 0067 0166 0267 0466 0066"
    ),
    "wedge40": (
        "001 011 002 022 003 033 112 122 114 144 225 255 334 344 335 355 445 455 012 345 004 014 044 034 005 035 055 "
        "025 115 125 155 145 015 045"
    ),
    "wedge75": (
        "0001 0011 0111 0002 0022 0222 0003 0033 0333 1112 1122 1222 1114 1144 1444 2225 2255 2555 3334 3344 3444 "
        "3335 3355 3555 4445 4455 4555 0012 0122 0112 3345 3445 3455 0004 0114 0444 0334 0014 0144 0344 0034 0044 "
        "0005 0335 0555 0225 0035 0355 0255 0025 0055 1115 1225 1555 1445 1125 1255 1455 1145 1155 0015 0345 0045 "
        "0115 0445 0145 0125 0455 0155"
    ),
    "pyramid30": "001 011 003 033 004 044 112 122 114 144 223 233 224 244 334 344 014 034 124 234 002 023 022 012 024",
    "pyramid55": (
        "0001 0011 0111 0003 0033 0333 0004 0044 0444 1112 1122 1222 1114 1144 1444 2223 2233 2333 2224 2244 2444 "
        "3334 3344 3444 0014 0114 0144 0334 0034 0344 1124 1224 1244 2234 2334 2344 0002 0233 0222 0112 0023 0223 "
        "0122 0012 0022 0024 0124 0224 0234 0244"
    ),
}
_CUBIC_SERENDIPITY = ("quad12", "hexahedron32")

ELEMENTS = {
    element.name: element
    for element in (
        *(Element(name, shape) for name, shape in SHAPES.items()),
        Element("line3", SHAPES["line"], 2, "01"),
        Element("line4", SHAPES["line"], 3, "001 011"),
        Element("triangle6", SHAPES["triangle"], 2, "01 12 20"),
        Element("triangle10", SHAPES["triangle"], 3, "001 011 112 122 220 200 012"),
        Element("quad8", SHAPES["quad"], 2, _QUAD_EDGES, serendipity=True),
        Element("quad9", SHAPES["quad"], 2, _QUAD_EDGES + " 02"),
        Element("quad16", SHAPES["quad"], 3, "001 011 112 122 223 233 330 300 002 113 022 133"),
        Element("tetra10", SHAPES["tetra"], 2, "01 12 20 03 13 23"),
        Element("tetra20", SHAPES["tetra"], 3, "001 011 112 122 220 200 330 300 332 322 331 311 012 013 023 123"),
        Element("hexahedron20", SHAPES["hexahedron"], 2, _HEXAHEDRON_EDGES, serendipity=True),
        Element("hexahedron27", SHAPES["hexahedron"], 2, _HEXAHEDRON_EDGES + " 07 16 05 27 02 46 06"),
        Element("wedge15", SHAPES["wedge"], 2, _WEDGE_EDGES, serendipity=True),
        Element("wedge18", SHAPES["wedge"], 2, _WEDGE_EDGES + " 04 15 23"),
        Element("pyramid13", SHAPES["pyramid"], 2, _PYRAMID_EDGES, serendipity=True),
        Element("pyramid14", SHAPES["pyramid"], 2, _PYRAMID_EDGES + " 02"),
        *(
            Element(name, SHAPES[name.rstrip(string.digits)], extra.index(" "), extra, name in _CUBIC_SERENDIPITY)
            for name, extra in HIGH_ORDER.items()
        ),
    )
}


def linear_element(shape: Shape) -> Element:
    return ELEMENTS[shape.name]


def element_like(element: Element, shape: Shape) -> Element:
    """Find the cell type on `shape` that fits against `element`: of the same order, and serendipity if that is."""
    order = element.order if shape.dim else 1
    fitting = [each for each in ELEMENTS.values() if each.shape is shape and each.order == order]
    return min(fitting, key=lambda each: each.serendipity != element.serendipity)


def _named(name: str) -> Element:
    return ELEMENTS[name]
