"""Ways to split a reference cell into smaller affine images of reference cells."""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from .shapes import SHAPES, Shape


class Child(NamedTuple):
    shape: Shape
    frame: np.ndarray  # (1 + d, d), from the child's reference cell into its parent's


class Cut(NamedTuple):
    """A split in two that shortens `edge`, a pair of vertex numbers."""

    edge: tuple[int, ...]
    children: tuple[Child, ...]


# Each word is a vertex of a child: the mean of the parent's vertices that it lists. The tetrahedra are in Bey's
# order, which keeps their shapes from degenerating however often they are split.
_CHILDREN = {
    "line": {"line": ["0 01", "01 1"]},
    "triangle": {"triangle": ["0 01 02", "01 1 12", "02 12 2", "12 02 01"]},
    "tetra": {
        "tetra": [
            *("0 01 02 03", "01 1 12 13", "02 12 2 23", "03 13 23 3"),
            *("01 02 03 13", "01 02 12 13", "02 03 13 23", "02 12 13 23"),
        ]
    },
    "pyramid": {
        "pyramid": [
            *("0 01 02 03 04", "01 1 12 02 14", "02 12 2 23 24", "03 02 23 3 34"),
            *("04 14 24 34 4", "04 34 24 14 02"),
        ],
        "tetra": ["01 04 14 02", "12 14 24 02", "23 24 34 02", "03 34 04 02"],
    },
}


@cache
def regular_children(shape: Shape) -> tuple[Child, ...]:
    """Give the split that halves every edge. Neighbouring cells split their shared faces alike."""
    if shape.name in _CHILDREN:
        return tuple(_child(shape, name, words) for name, rows in _CHILDREN[shape.name].items() for words in rows)
    return tuple(_product(shape, parts) for parts in itertools.product(*map(regular_children, _factors(shape))))


@cache
def cuts(shape: Shape) -> tuple[Cut, ...]:
    """List every way to bisect the cell. The halves need not match their neighbours."""
    if shape.cone:
        return (
            Cut((1, 3), (_child(shape, "tetra", "0 1 2 4"), _child(shape, "tetra", "0 2 3 4"))),
            Cut((0, 2), (_child(shape, "tetra", "0 1 3 4"), _child(shape, "tetra", "1 2 3 4"))),
        )
    if shape.is_simplex:
        words = [str(vertex) for vertex in range(shape.dim + 1)]

        def half(moved: int, kept: int) -> Child:
            return _child(shape, shape.name, " ".join([*words[:moved], f"{moved}{kept}", *words[moved + 1 :]]))

        return tuple(Cut((a, b), (half(b, a), half(a, b))) for a, b in shape.edges)
    # A product of simplices is cut by cutting one factor, and keeping the others whole.
    found = []
    wholes = [Child(factor, factor.frame_onto(factor.vertices)) for factor in _factors(shape)]
    for i, factor in enumerate(_factors(shape)):
        for cut in cuts(factor):
            ends = np.zeros((2, shape.dim))
            ends[:, sum(shape.factors[:i]) : sum(shape.factors[: i + 1])] = factor.vertices[list(cut.edge)]
            halves = tuple(_product(shape, (*wholes[:i], child, *wholes[i + 1 :])) for child in cut.children)
            found.append(Cut(tuple(shape.corners.index(tuple(end)) for end in ends), halves))
    return tuple(found)


def _child(parent: Shape, name: str, words: str) -> Child:
    vertices = np.array([parent.vertices[list(map(int, word))].mean(0) for word in words.split()])
    return Child(SHAPES[name], SHAPES[name].frame_onto(vertices))


def _factors(shape: Shape) -> list[Shape]:
    return [SHAPES[("line", "triangle", "tetra")[dim - 1]] for dim in shape.factors]


def _product(shape: Shape, parts: tuple[Child, ...]) -> Child:
    frame, start = np.zeros((1 + shape.dim, shape.dim)), 0
    for part in parts:
        stop = start + part.shape.dim
        frame[0, start:stop] = part.frame[0]
        frame[1 + start : 1 + stop, start:stop] = part.frame[1:]
        start = stop
    return Child(shape, frame)
