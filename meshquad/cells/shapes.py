"""The reference cells. Each has a vertex at the origin and lies in the unit cube."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class Shape:
    """A product of simplices with dimensions `factors`, or, if `cone`, the cone over that product."""

    name: str
    factors: tuple[int, ...]
    corners: tuple[tuple[float, ...], ...]
    facets: tuple[tuple[int, ...], ...]  # vertex numbers, anticlockwise seen from outside
    cone: bool = False

    def __repr__(self) -> str:
        return f"Shape({self.name})"

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return _named, (self.name,)

    @property
    def dim(self) -> int:
        return sum(self.factors) + int(self.cone)

    @property
    def is_simplex(self) -> bool:
        return len(self.corners) == self.dim + 1

    @cached_property
    def vertices(self) -> np.ndarray:
        """The corners, as an array (V, d)."""
        return np.array(self.corners, dtype=float)

    @cached_property
    def measure(self) -> float:
        return 1 / math.prod(map(math.factorial, self.factors)) / (self.dim if self.cone else 1)

    @cached_property
    def centroid(self) -> np.ndarray:
        if not self.cone:
            return self.vertices.mean(0)
        return (self.dim * self.vertices[:-1].mean(0) + self.vertices[-1]) / (self.dim + 1)

    @cached_property
    def regular(self) -> np.ndarray:
        """The matrix (d, d) that takes rows of reference points into the cell whose edges all have length 1."""
        edges = np.array([self.vertices[b] - self.vertices[a] for a, b in self.edges])
        squares = np.einsum("ei,ej->eij", edges, edges).reshape(len(edges), -1)
        return np.linalg.cholesky(np.linalg.pinv(squares).sum(1).reshape(self.dim, self.dim))

    @cached_property
    def facet_shapes(self) -> tuple["Shape", ...]:
        by_size = {len(shape.corners): shape for shape in SHAPES.values() if shape.dim == self.dim - 1}
        return tuple(by_size[len(facet)] for facet in self.facets)

    @cached_property
    def facet_frames(self) -> np.ndarray:
        """The frame (F, d, d) of each facet, from its own reference cell into this one."""
        pairs = zip(self.facets, self.facet_shapes, strict=True)
        return np.array([shape.frame_onto(self.vertices[list(facet)]) for facet, shape in pairs])

    @cached_property
    def faces(self) -> tuple[tuple[int, tuple[int, ...]], ...]:
        """The dimension and the vertex numbers of each vertex, edge and facet, the lowest dimension first."""
        found = {(self.dim - 1, tuple(sorted(facet))) for facet in self.facets}
        for facet, shape in zip(self.facets, self.facet_shapes, strict=True):
            found |= {(dim, tuple(sorted(facet[i] for i in face))) for dim, face in shape.faces}
        return tuple(sorted(found))

    @cached_property
    def edges(self) -> tuple[tuple[int, ...], ...]:
        return ((0, 1),) if self.dim == 1 else tuple(face for dim, face in self.faces if dim == 1)

    @cached_property
    def halfspaces(self) -> tuple[np.ndarray, np.ndarray]:
        """Outward unit normals (F, d) and offsets (F,): the cell is where normals @ x <= offsets."""
        normals = np.zeros((len(self.facets), self.dim))
        for normal, frame in zip(normals, self.facet_frames, strict=True):
            away, tangents = frame[0] - self.centroid, frame[1:]
            away = away - tangents.T @ np.linalg.solve(tangents @ tangents.T, tangents @ away)
            normal[:] = away / np.linalg.norm(away)
        return normals, np.array([normal @ frame[0] for normal, frame in zip(normals, self.facet_frames, strict=True)])

    @cached_property
    def gauge(self) -> np.ndarray:
        """The matrix (F, d) for which max(gauge @ (x - centroid)) is 0 at the centroid, and 1 on the boundary."""
        normals, offsets = self.halfspaces
        return normals / (offsets - normals @ self.centroid)[:, None]

    @cached_property
    def symmetries(self) -> np.ndarray:
        """The frame (G, 1 + d, d) of each affine map of the cell onto itself, the identity first."""
        lifted = np.c_[np.ones(len(self.vertices)), self.vertices]
        # A map is fixed by where it takes d + 1 vertices that span the cell.
        basis = next(
            list(rows)
            for rows in itertools.combinations(range(len(lifted)), self.dim + 1)
            if abs(np.linalg.det(lifted[list(rows)])) > 1e-9
        )
        frames = []
        for images in itertools.permutations(range(len(lifted)), self.dim + 1):
            frame = np.linalg.solve(lifted[basis], self.vertices[list(images)]).round(12) + 0.0
            if set(map(tuple, (lifted @ frame).round(9))) == set(self.corners):
                frames.append(frame)
        return np.array(sorted(frames, key=lambda frame: not np.array_equal(lifted @ frame, self.vertices)))

    def frame_onto(self, vertices: np.ndarray) -> np.ndarray:
        """Find the affine map that takes this cell's vertices to `vertices` (V, e), as a frame (1 + d, e).

        A frame maps x to frame[0] + x @ frame[1:].
        """
        lifted = np.c_[np.ones(len(self.vertices)), self.vertices]
        return np.linalg.lstsq(lifted, vertices, rcond=None)[0].round(14) + 0.0


_SQUARE = ((0, 0), (1, 0), (1, 1), (0, 1))
_TRIANGLE = ((0, 0), (1, 0), (0, 1))

SHAPES = {
    shape.name: shape
    for shape in (
        Shape("vertex", (), ((),), ()),
        Shape("line", (1,), ((0,), (1,)), ((0,), (1,))),
        Shape("triangle", (2,), _TRIANGLE, ((0, 1), (1, 2), (2, 0))),
        Shape("quad", (1, 1), _SQUARE, ((0, 1), (1, 2), (2, 3), (3, 0))),
        Shape(
            "tetra",
            (3,),
            ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
            ((0, 2, 1), (0, 1, 3), (1, 2, 3), (2, 0, 3)),
        ),
        Shape(
            "hexahedron",
            (1, 1, 1),
            tuple((*corner, z) for z in (0, 1) for corner in _SQUARE),
            ((0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)),
        ),
        Shape(
            "wedge",
            (2, 1),
            tuple((*corner, z) for z in (0, 1) for corner in _TRIANGLE),
            ((0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)),
        ),
        Shape(
            "pyramid",
            (1, 1),
            (*((*corner, 0) for corner in _SQUARE), (0.5, 0.5, 1)),
            ((0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)),
            cone=True,
        ),
    )
}


def _named(name: str) -> Shape:
    return SHAPES[name]
