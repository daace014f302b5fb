"""Place the fixed orbits of Haber's rules and write meshquad/rules/haber.json. Run: python tools/haber_tables.py

The orbits minimise the variance left on the invariants of the next two degrees, plus a small multiple of the mean
square of the weights. Among the lists of orbit types that could work, the cheapest few are tried from random starts.
"""

import itertools
import json
import sys

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from meshquad.cells import SHAPES, Shape, gauss_rule
from meshquad.rules.haber import TABLES, orbit, symmetry_group
from meshquad.rules.invariants import Invariants

DEGREES = {
    "line": (5, 7, 9),
    "triangle": (3, 4, 5, 6, 7, 8, 9),
    "quad": (5, 7, 9),
    "tetra": (3, 4, 5, 6, 7),
    "hexahedron": (5, 7),
    "wedge": (2, 3, 4, 5),
    "pyramid": (1, 2, 3, 4, 5),
}
NEXT_DEGREES = (1.0, 0.5)  # the weights of the two degrees after the rule's own
SMALL_WEIGHTS = 0.3
REACH = 0.97  # of the way from the centroid to the cell's wall
LISTS, STARTS = 5, 8


class Basis:
    """Orthonormal polynomials to `degree` that the group `frames` leaves unchanged, the lowest first."""

    def __init__(self, shape: Shape, frames: np.ndarray, degree: int) -> None:
        self.shape = shape
        self.powers = np.array([p for p in itertools.product(range(degree + 1), repeat=shape.dim) if sum(p) <= degree])
        nodes, shares = gauss_rule(shape, 2 * degree)
        root = np.sqrt(shares)[:, None]
        averaged = root * sum(self.monomials(frame[0] + nodes @ frame[1:]) for frame in frames) / len(frames)
        found, degrees = np.zeros((len(nodes), 0)), []
        for each in range(degree + 1):
            new = averaged[:, self.powers.sum(1) == each]
            for _ in range(2):
                new = new - found @ (found.T @ new)
            vectors, sizes, _ = np.linalg.svd(new, full_matrices=False)
            found = np.c_[found, vectors[:, sizes > 1e-9]]
            degrees += [each] * (found.shape[1] - len(degrees))
        self.degrees = np.array(degrees)
        self.coefficients = np.linalg.lstsq(root * self.monomials(nodes), found, rcond=None)[0]

    def monomials(self, x: np.ndarray) -> np.ndarray:
        table = (2 * (x - self.shape.centroid))[..., None] ** np.arange(self.powers.max() + 1)
        return np.prod([table[..., axis, power] for axis, power in enumerate(self.powers.T)], axis=0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.monomials(x) @ self.coefficients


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


class Placement:
    """The least-squares problem for one list of orbit types."""

    def __init__(self, basis: Basis, degree: int, types: tuple[np.ndarray, ...]) -> None:
        self.basis, self.shape, self.types = basis, basis.shape, types
        owners = np.repeat(np.eye(len(types)), [len(space) for space in types], axis=0)
        self.moves = owners[:, :, None] * np.concatenate(types)[:, None]
        self.emphasis = np.array(NEXT_DEGREES)[basis.degrees[len(types) :] - degree - 1]
        normals, offsets = self.shape.halfspaces
        self.gauge = (normals / (offsets - normals @ self.shape.centroid)[:, None]).T

    def points(self, t: np.ndarray) -> np.ndarray:
        return self.shape.centroid + np.tensordot(t, self.moves, 1)

    def start(self, random: np.random.Generator) -> np.ndarray:
        parts = [random.normal(size=len(space)) for space in self.types if len(space)]
        reach = [(t @ space @ self.gauge).max() for t, space in zip(parts, filter(len, self.types), strict=True)]
        return np.concatenate(
            [t * random.uniform(0.1, 1) ** 0.5 * REACH / r for t, r in zip(parts, reach, strict=True)]
        )

    def unisolvent(self, random: np.random.Generator) -> bool:
        squares = (self.basis(self.points(self.start(random)))[:, : len(self.types)] for _ in range(4))
        return any(np.linalg.cond(square) < 1e6 for square in squares)

    def residuals(self, t: np.ndarray) -> np.ndarray:
        """For each row of `t`: the low parts of the high invariants' interpolants, the weights, and the overreach."""
        points, count = self.points(t), len(self.types)
        values = self.basis(points)
        lagrange = np.linalg.inv(values[..., :count])[:, 1:]
        outside = np.maximum(((points - self.shape.centroid) @ self.gauge).max(2) - REACH, 0)
        parts = lagrange @ values[..., count:] * self.emphasis, SMALL_WEIGHTS * lagrange, 100 * outside
        return np.concatenate([part.reshape(len(t), -1) for part in parts], axis=1)

    def jacobian(self, t: np.ndarray) -> np.ndarray:
        rows = self.residuals(np.vstack([t, t + 1e-7 * np.eye(len(t))]))
        return (rows[1:] - rows[0]).T / 1e-7

    def best(self, random: np.random.Generator) -> tuple[float, np.ndarray]:
        """The least variance found, and its points."""
        starts = np.array([self.start(random) for _ in range(40 * STARTS)])
        starts = starts[np.argsort(np.square(self.residuals(starts)).sum(1))[:STARTS]]
        fits = [least_squares(lambda t: self.residuals(t[None])[0], t, self.jacobian, max_nfev=80) for t in starts]
        fit = min(fits, key=lambda fit: fit.cost)
        return 2 * fit.cost + self.emphasis @ self.emphasis, self.points(fit.x)


def table(shape: Shape, degree: int) -> dict[str, object]:
    random = np.random.default_rng(degree)
    count = 1 + len(Invariants(shape, degree))
    # Rotations alone halve the random orbit, and are enough until an invariant of theirs tells left from right.
    mirrors = len(Basis(shape, symmetry_group(shape, False), degree).degrees) > count
    frames = symmetry_group(shape, mirrors)
    basis, types = Basis(shape, frames, degree + 2), orbit_types(shape, frames)
    sizes = [len(orbit(frames, shape.centroid + random.random(len(space)) @ space)) for space in types]

    def cost(chosen: tuple[int, ...]) -> int:
        return len(frames) + sum(sizes[i] for i in chosen)

    tried = []
    for chosen in sorted(itertools.combinations_with_replacement(range(len(types)), count), key=cost):
        placement = Placement(basis, degree, tuple(types[i] for i in chosen))
        if len(placement.moves) and placement.unisolvent(random):
            variance, points = placement.best(random)
            # At a given number of points, a dearer rule must make do with larger cells.
            tried.append(
                (variance * cost(chosen) ** (1 + (2 * degree + 2) / shape.dim), cost(chosen), variance, points)
            )
            if len(tried) == LISTS:
                break
    _, n_points, variance, points = min(tried, key=lambda row: row[0])
    print(f"{shape.name} P{degree}: {n_points} points, objective {variance:.3g}", file=sys.stderr)
    return {"degree": degree, "mirrors": mirrors, "orbits": points.tolist()}


def main(names: list[str]) -> None:
    """Remake the tables of the named cells, or of all."""
    tables = json.loads(TABLES.read_text()) if names else {}
    tables |= {name: [table(SHAPES[name], degree) for degree in DEGREES[name]] for name in names or DEGREES}
    rows = {name: ",\n".join(f"  {json.dumps(each)}" for each in own) for name, own in tables.items()}
    TABLES.write_text("{\n" + ",\n".join(f' "{name}": [\n{text}\n ]' for name, text in rows.items()) + "\n}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
