"""The energy on one draw, as a function of the mesh's learnable points. The nodes keep their reference coordinates."""

import numpy as np
import torch
from torch import Tensor

from ...mesh import Mesh, core_of
from ...mesh.faces import reference_normals
from ...mesh.maps import dual_basis, stretch
from ...problems import Term
from ...quadrature import Draw
from ...quadrature.mapped import in_parent, points_of
from ..trial import TrialFunction
from ..trial.graph import TrialGraph, jets_of


def energy_on_moving_mesh(function: TrialFunction, term: Term, drawn_on: Mesh, draw: Draw) -> Tensor:
    """Sum a term over a draw of the problem's mesh or of its boundary, with a graph to the points."""
    formulation = function.formulation
    on_boundary = draw.normals is not None
    drawn = points_of(draw)
    located = in_parent(formulation.mesh, drawn_on, drawn) if on_boundary else drawn
    x, tangents = core_of(formulation.source).geometry.at(located.cells, located.reference)
    sizes = stretch(tangents.permute(1, 2, 0))
    normals = None
    if on_boundary:
        # Nanson's formula.
        sides = core_of(drawn_on).parent_sides.take(drawn.cells)
        across = torch.from_numpy(reference_normals(formulation.mesh, sides))
        outward = (across[:, :, None] * dual_basis(tangents)).sum(1)
        sizes = sizes * outward.norm(dim=1)
        normals = outward / outward.norm(dim=1, keepdim=True)
    # The weights keep their values, and take on the sizes' graph.
    weights = draw.weights.flatten() * sizes / sizes.detach().clamp(min=np.finfo(float).tiny)
    if not x.requires_grad:
        x.requires_grad_()
    jets = jets_of(TrialGraph(function)(located, x), x).to(function.device, function.dtype)
    data = {key: values.to(jets) for key, values in term.coefficients(x, drawn.cells, normals).items()}
    return term.density(data, jets) @ weights.to(jets)
