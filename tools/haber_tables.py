"""Place the fixed orbits of Haber's rules and write meshquad/rules/haber.json. Run: python tools/haber_tables.py

The orbits minimise the variance left on the invariants of the next two degrees, plus a small multiple of the mean
square of the weights. Random starts propose lists of orbit types, and the most promising few are fitted.
"""

import json
import sys

import numpy as np
import torch
from scipy.linalg import null_space, qr
from scipy.optimize import least_squares

from meshquad.cells import SHAPES, Shape, gauss_rule
from meshquad.rules.haber import TABLES, orbit, symmetry_group
from meshquad.rules.invariants import Invariants

DEGREES = {
    "line": (5, 7, 9, 13),
    "triangle": (3, 4, 5, 6, 7, 8, 9, 11, 13),
    "quad": (5, 7, 9, 11, 13, 15),
    "tetra": (3, 4, 5, 6, 7, 9, 11),
    "hexahedron": (5, 7, 9, 11, 13),
    "wedge": (2, 3, 4, 5, 7),
    "pyramid": (1, 2, 3, 4, 5),
}
NEXT_DEGREES = (1.0, 0.5)  # the weights of the two degrees after the rule's own
SMALL_WEIGHTS = 0.3
REACH = 0.97  # of the way from the centroid to the cell's wall
STARTS, LISTS, FITS = 240, 6, 4


class Basis:
    """Orthonormal polynomials to `degree` that the group leaves unchanged, the lowest first."""

    def __init__(self, shape: Shape, mirrors: bool, degree: int) -> None:
        self.shape, self.invariants = shape, Invariants(shape, degree)
        self.degrees = np.array([0, *self.invariants.degrees])
        # Rotations also keep the products of those with one polynomial that every mirror turns over.
        self.mirrors = np.zeros((0, 1 + shape.dim)) if mirrors else mirror_planes(shape)
        self.handed = np.flatnonzero(self.degrees + len(self.mirrors) <= degree) if len(self.mirrors) else []
        self.degrees = np.r_[self.degrees, self.degrees[self.handed] + len(self.mirrors)]
        self.mixing = np.eye(len(self.degrees))[:, np.argsort(self.degrees, kind="stable")]
        nodes, shares = gauss_rule(shape, 2 * degree)
        self.mixing = self.mixing @ np.linalg.inv(np.linalg.qr(np.sqrt(shares)[:, None] * self(nodes), "r"))
        self.degrees.sort()

    def __call__(self, x: np.ndarray) -> np.ndarray:
        flat = x.reshape(-1, self.shape.dim)
        values = np.c_[np.ones(len(flat)), self.invariants(torch.tensor(flat.T)).numpy().T]
        hand = (self.mirrors[:, 0] + flat @ self.mirrors[:, 1:].T).prod(1, keepdims=True)
        return (np.c_[values, hand * values[:, self.handed]] @ self.mixing).reshape(*x.shape[:-1], -1)


def mirror_planes(shape: Shape) -> np.ndarray:
    """(n, 1 + d) for each of the cell's reflections, an affine function that is zero on its mirror."""
    moves = shape.symmetries - shape.symmetries[0]
    return np.array([np.linalg.svd(move)[0][:, 0] for move in moves if np.linalg.matrix_rank(move) == 1])


def orbit_types(shape: Shape, frames: np.ndarray) -> list[np.ndarray]:
    """For each type of orbit, the directions (k, d) in which one of its points can leave the centroid."""
    moves = frames[:, 1:] - np.eye(shape.dim)
    found: list[np.ndarray] = []
    for space in [null_space(np.hstack(moves).T, 1e-9).T, *(null_space(move.T, 1e-9).T for move in moves)]:
        images = space @ frames[:, 1:]
        alike = (other for other in found if len(other) == len(space))
        if not any(np.allclose(image, image @ other.T @ other) for other in alike for image in images):
            found.append(space)
    return found


def reach(shape: Shape, arms: np.ndarray) -> np.ndarray:
    """How far each arm goes from the centroid, as a share of the way to the wall."""
    normals, offsets = shape.halfspaces
    return (arms @ normals.T / (offsets - normals @ shape.centroid)).max(-1)


class Placement:
    """The least-squares problem for one list of orbit types."""

    def __init__(self, basis: Basis, degree: int, types: tuple[np.ndarray, ...]) -> None:
        self.basis, self.shape, self.types = basis, basis.shape, types
        owners = np.repeat(np.eye(len(types)), [len(space) for space in types], axis=0)
        self.moves = owners[:, :, None] * np.concatenate(types)[:, None]
        self.emphasis = np.array(NEXT_DEGREES)[basis.degrees[len(types) :] - degree - 1]

    def points(self, t: np.ndarray) -> np.ndarray:
        return self.shape.centroid + np.tensordot(t, self.moves, 1)

    def residuals(self, t: np.ndarray) -> np.ndarray:
        """For each row of `t`: the low parts of the high invariants' interpolants, the weights, and the overreach."""
        points, count = self.points(t), len(self.types)
        values = self.basis(points)
        lagrange = np.linalg.inv(values[..., :count])[:, 1:]
        outside = np.maximum(reach(self.shape, points - self.shape.centroid) - REACH, 0)
        parts = lagrange @ values[..., count:] * self.emphasis, SMALL_WEIGHTS * lagrange, 100 * outside
        return np.concatenate([part.reshape(len(t), -1) for part in parts], axis=1)

    def jacobian(self, t: np.ndarray) -> np.ndarray:
        rows = self.residuals(np.vstack([t, t + 1e-7 * np.eye(len(t))]))
        return (rows[1:] - rows[0]).T / 1e-7

    def variance(self, t: np.ndarray) -> float:
        return np.square(self.residuals(t[None])).sum() + self.emphasis @ self.emphasis

    def fitted(self, t: np.ndarray) -> np.ndarray:
        return least_squares(lambda t: self.residuals(t[None])[0], t, self.jacobian, max_nfev=60).x


def start(
    basis: Basis, count: int, types: list[np.ndarray], sizes: np.ndarray, random: np.random.Generator
) -> tuple[tuple[int, ...], np.ndarray]:
    """Approximate Fekete points among random ones, with small orbits favoured: their types and their coordinates."""
    kinds = np.repeat(np.arange(len(types)), [(2 * count + 4) * len(space) or 1 for space in types])
    arms = np.array([space.T @ space for space in types])[kinds] @ random.normal(size=(len(kinds), basis.shape.dim, 1))
    lengths = REACH * random.uniform(0.02, 1, len(kinds)) ** 0.5 / np.maximum(reach(basis.shape, arms[..., 0]), 1e-9)
    arms = arms[..., 0] * lengths[:, None]
    values = basis(basis.shape.centroid + arms)[:, :count]
    values *= (sizes[kinds] ** -random.uniform(0.2, 3) / np.linalg.norm(values, axis=1))[:, None]
    chosen = np.sort(qr(values.T, mode="r", pivoting=True)[1][:count])
    return tuple(kinds[chosen]), np.concatenate([types[kinds[i]] @ arms[i] for i in chosen])


def table(shape: Shape, degree: int) -> dict[str, object]:
    random, count = np.random.default_rng(degree), 1 + len(Invariants(shape, degree))
    # Rotations alone halve the random orbit, and are enough until an invariant of theirs tells left from right.
    mirrors = degree >= len(mirror_planes(shape))
    frames = symmetry_group(shape, mirrors)
    basis, types = Basis(shape, mirrors, degree + 2), orbit_types(shape, frames)
    sizes = np.array([len(orbit(frames, shape.centroid + random.random(len(space)) @ space)) for space in types], float)
    starts: dict[tuple[int, ...], list[np.ndarray]] = {}
    for _ in range(STARTS):
        kinds, t = start(basis, count, types, sizes, random)
        starts.setdefault(kinds, []).append(t)

    def ranked(kinds: tuple[int, ...], fit: bool) -> tuple[float, float, float, np.ndarray]:
        placement, cost = Placement(basis, degree, tuple(types[i] for i in kinds)), len(frames) + sizes[[*kinds]].sum()
        tries = sorted(starts[kinds], key=placement.variance)[:FITS]
        best = min(map(placement.fitted, tries), key=placement.variance) if fit else tries[0]
        variance = placement.variance(best)
        # At a given number of points, a dearer rule must make do with larger cells.
        return variance * cost ** (1 + (2 * degree + 2) / shape.dim), cost, variance, placement.points(best)

    promising = sorted(starts, key=lambda kinds: ranked(kinds, fit=False)[0])[:LISTS]
    _, n_points, variance, points = min((ranked(kinds, fit=True) for kinds in promising), key=lambda row: row[0])
    print(f"{shape.name} P{degree}: {n_points:.0f} points, objective {variance:.3g}", file=sys.stderr)
    return {"degree": degree, "mirrors": mirrors, "orbits": points.tolist()}


def main(names: list[str]) -> None:
    """Remake the tables of the named cells, or of all."""
    tables = json.loads(TABLES.read_text()) if names else {}
    tables |= {name: [table(SHAPES[name], degree) for degree in DEGREES[name]] for name in names or DEGREES}
    rows = {name: ",\n".join(f"  {json.dumps(each)}" for each in own) for name, own in tables.items()}
    TABLES.write_text("{\n" + ",\n".join(f' "{name}": [\n{text}\n ]' for name, text in rows.items()) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
