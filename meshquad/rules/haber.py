"""Unbiased rules of any degree with bounded weights: Haber's control variate (1969), made cheap by symmetry.

A draw is the orbit of a uniform point x, with the whole of the cell's measure, and some fixed orbits. The invariant
polynomials are unisolvent on those, with Lagrange basis ℓ_k, and orbit k takes the share mean(ℓ_k) - ℓ_k(x). So
every draw is exact, and since those shares have mean zero the rule is unbiased.

tools/haber_tables.py places the fixed orbits, and writes haber.json.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells import SHAPES, Shape, gauss_rule
from .invariants import Invariants
from .rule import CellRule, orbit_map
from .stream import Stream
from .uniform import uniform_points

TABLES = Path(__file__).with_name("haber.json")


def rules(shape: Shape) -> list[CellRule]:
    return [from_table(shape, **table) for table in _tables().get(shape.name, [])]


@cache
def _tables() -> dict[str, list[dict[str, Any]]]:
    return json.loads(TABLES.read_text())


@cache
def on_line(degree: int) -> CellRule:
    """Make a rule on the line beyond the tables' degrees. Gauss's nodes as the fixed ones keep its weights small."""
    line = SHAPES["line"]
    orbits = degree // 2 + 1
    nodes = gauss_rule(line, 4 * orbits - 3)[0]  # the centre, and a pair for each further orbit
    return from_table(line, degree | 1, True, nodes[:orbits].tolist())


def symmetry_group(shape: Shape, mirrors: bool) -> np.ndarray:
    """Give the frames (G, 1 + d, d) of the cell's rotations, and with `mirrors` of all its symmetries."""
    is_rotation = np.linalg.det(shape.symmetries[:, 1:]) > 0
    return shape.symmetries[is_rotation | mirrors]


def orbit(frames: np.ndarray, point: np.ndarray) -> np.ndarray:
    """Give a point's distinct images."""
    images = frames[:, 0] + point @ frames[:, 1:]
    same = np.abs(images[:, None] - images).max(2) < 1e-9
    return images[np.unique(same.argmax(1))]


def from_table(shape: Shape, degree: int, mirrors: bool, orbits: list[list[float]]) -> CellRule:
    """Make the rule whose fixed orbits hold the points `orbits`."""
    frames = symmetry_group(shape, mirrors)
    invariants = Invariants(shape, degree)
    points = np.array(orbits)
    fixed = [orbit(frames, point) for point in points]
    sizes = np.array([len(nodes) for nodes in fixed])
    lagrange = np.linalg.inv(np.c_[np.ones(len(points)), invariants(torch.tensor(points.T)).T.numpy()])
    # Row 0 holds mean(ℓ_k), since the other invariants have mean zero. It cancels, and leaves their terms.
    share_map = np.zeros((len(lagrange), len(frames) + sizes.sum()))
    share_map[0, : len(frames)] = 1 / len(frames)
    share_map[1:, len(frames) :] = np.repeat(-lagrange[1:] / sizes, sizes, axis=1)

    def draw(count: int, stream: Stream) -> tuple[Tensor, Tensor]:
        x = uniform_points(shape, count, stream)
        return x, invariants(x)

    node_map = orbit_map(frames, np.concatenate(fixed))
    return CellRule(f"P{degree}", shape, degree, node_map, share_map, draw, symmetries=frames, invariants=invariants)
