"""Reference coordinates as a differentiable function of position."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..cells import Element
from ..support.devices import cpu_default_methods
from .blocks import by_block
from .maps import Geometry, dual_basis, interpolate


def reference_of(geometry: Geometry, cells: np.ndarray, reference: Tensor, x: Tensor) -> Tensor:
    """Give the known `reference` coordinates (N, d) of points x (N, D) in `cells` (N,), with a graph.

    Autograd finds their derivatives of any order, in x and in the mesh's points. On a curve or surface in space, the
    derivatives in x are those along it.
    """
    found = reference.detach().clone()
    for block, where, rows in by_block(geometry.blocks, cells):
        found[where] = _Inverse.apply(block.element, reference.detach()[where], x[where], geometry.nodes(block, rows))
    return found


@cpu_default_methods
class _Inverse(torch.autograd.Function):
    """The implicit function theorem. The derivative is written in terms of the result, and so has derivatives too."""

    @staticmethod
    def forward(ctx: Any, element: Element, reference: Tensor, x: Tensor, nodes: Tensor) -> Tensor:
        ctx.element = element
        reference = reference.clone()
        ctx.save_for_backward(reference, nodes)
        return reference

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[None, None, Tensor, Tensor | None]:  # type: ignore[override]
        reference, nodes = ctx.saved_tensors
        tangents = interpolate(ctx.element, nodes, reference[:, None])[1][:, 0]
        in_x = (cotangent[:, :, None] * dual_basis(tangents)).sum(1)
        if not ctx.needs_input_grad[3]:
            return None, None, in_x, None
        return None, None, in_x, -ctx.element.basis(reference)[:, 0, :, None] * in_x[:, None]
