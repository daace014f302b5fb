"""Supports on points and edges: the forces on them, and what follows if they bear one.

Such a support has no stiffness in the limit. Under a force, finer elements there only add energy without end.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..mesh.groups import Key
from ..problems import Formulation
from .space import Space

LEAST_FORCE = 1e-3  # of the typical stress on a section. Less is put down to the mesh


def pin_forces(vertices: Space, reactions: Tensor) -> tuple[dict[Key, Tensor], Tensor]:
    """Take each pin's forces (K, m) out of the reactions (N, m) of a linear space. Also give those that are left."""
    forces = {}
    for pin, nodes in zip(vertices.formulation.pins, vertices.pinned, strict=True):
        # At each node, a matrix picks the part of the reaction that neither a slip boundary nor a fixed face bears.
        projections = np.tile(np.eye(len(pin.mask)), (len(nodes), 1, 1))
        if vertices.sliding is not None:
            stops = vertices.sliding.stops
            _, in_pin, in_slip = np.intersect1d(nodes, stops.nodes, return_indices=True)
            projections[in_pin] = stops.unborne()[in_slip]
        projections *= (pin.mask & ~vertices.fixed_on_sides[nodes])[..., None]
        forces[pin.key] = (torch.from_numpy(projections) @ reactions[nodes][..., None])[..., 0]
        reactions = reactions.index_add(0, torch.from_numpy(nodes), -forces[pin.key])
    return forces, reactions


def loaded_pins(formulation: Formulation, forces: dict[Key, float], norm: float) -> tuple[int, ...]:
    """Number the pins whose gross `forces` matter to a solution with this energy `norm`."""
    if not formulation.pins:
        return ()
    stress = norm * math.sqrt(formulation.scales.stiffness / formulation.mesh.measure)
    least = LEAST_FORCE * stress * formulation.thickness ** (formulation.mesh.dim - 1)
    return tuple(number for number, pin in enumerate(formulation.pins) if forces[pin.key] > least)


def away_from_pins(space: Space, loaded: Sequence[int], squares: np.ndarray) -> np.ndarray:
    """Leave out the squared errors (E,) in the cells at loaded pins, so that the work goes where it converges."""
    for number in loaded:
        cells = space.faces_of(space.formulation.pins[number]).cells
        squares = np.where(np.isin(space.subdivision.cells, cells), 0, squares)
    return squares
