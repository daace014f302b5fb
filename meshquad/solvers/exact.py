"""A function's errors against a known solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..mesh import core_of
from ..mesh.maps import dual_basis
from ..problems import Formulation
from ..quadrature.mapped import LocatedPoints, points_of
from ..ritz.training.nodes import measuring_draw
from ..support.errors import MeshquadError
from ..support.functions import Data, PointFunction
from .evaluation import Evaluator

POINTS = 60_000  # of the rule that integrates the errors
STEP = 1e-5  # in reference coordinates; about the cube root of the rounding, which suits central differences


class Errors(NamedTuple):
    """‖∇(u - exact)‖ / ‖∇exact‖ and ‖u - exact‖ / ‖exact‖."""

    h1_error: float
    l2_error: float


def errors_against(evaluator: Evaluator, exact: Data) -> Errors:
    """Integrate the errors against a formula or function. Each is absolute if its divisor is zero."""
    formulation = evaluator.formulation
    shape = () if formulation.scalar else (formulation.components,)
    function = PointFunction(exact, "exact", shape)
    draw = measuring_draw(evaluator.function, POINTS)
    located = points_of(draw)
    truth = exact_jets(formulation, function, located)

    # The integrals of the squares, (1 + D,): of the value, and then of each derivative.
    gaps = ((evaluator.jets(located) - truth).square() @ draw.weights).sum(0)
    sizes = (truth.square() @ draw.weights).sum(0)
    return Errors(h1_error=_relative(gaps[1:], sizes[1:]), l2_error=_relative(gaps[:1], sizes[:1]))


def _relative(gaps: Tensor, sizes: Tensor) -> float:
    return float((gaps.sum() / (sizes.sum() or 1)).sqrt())


def exact_jets(formulation: Formulation, function: PointFunction, located: LocatedPoints) -> Tensor:
    """Evaluate the jets (m, 1 + D, N) of a user's function, by central differences within each point's own cell."""
    geometry = core_of(formulation.mesh).geometry
    cells, reference = located.cells, located.reference

    def values(x: Tensor) -> Tensor:
        found = function(x)
        if found.is_complex():
            raise MeshquadError(f"{function.label} is complex, but an energy needs real data.")
        return found.detach().reshape(len(cells), -1)

    slopes = []
    for step in STEP * torch.eye(formulation.mesh.dim, dtype=torch.float64):
        ahead = geometry.at(cells, reference + step)[0]
        behind = geometry.at(cells, reference - step)[0]
        slopes.append((values(ahead) - values(behind)) / (2 * STEP))
    tangents = geometry.at(cells, reference)[1]
    gradient = torch.stack(slopes, 2) @ dual_basis(tangents)
    return torch.cat([values(located.x)[..., None], gradient], 2).permute(1, 2, 0)
