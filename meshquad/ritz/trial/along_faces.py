"""Dirichlet data with derivatives of any order along their faces: by autograd where that works, else by differences."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...mesh.maps import Geometry
from ...problems.datum import Datum
from ...support.derivatives import by_differences, pointwise

LEAST_ROUNDING = 2e-16  # about that of float64
ROUNDINGS = 10  # that a typical formula gathers


def values_on_faces(function: Datum, geometry: Geometry, cells: np.ndarray, reference: Tensor, span: Tensor) -> Tensor:
    """Evaluate the data, (E,), at points (E, d) of `cells`, on the faces that `span` (E, d, d) projects on."""

    def values(rows: np.ndarray, at: Tensor) -> Tensor:
        return function(geometry.at(cells[rows], at)[0], cells[rows], reference=at)

    found = reference.new_zeros(len(cells))
    smooth = _autograd_works(function, geometry, cells, reference.detach())
    rows = np.flatnonzero(smooth)
    if len(rows):
        found[rows] = values(rows, reference[rows])
    rows = np.flatnonzero(~smooth)
    if len(rows):
        start = reference.detach()[rows]
        differenced = _differenced(function, geometry, cells[rows], start, span[rows], reference[rows])
        found[rows] = values(rows, start) + (differenced - differenced.detach())
    return found


def rounding_at(function: Datum, x: Tensor, tangents: Tensor) -> Tensor:
    """Give the relative error (E,) of the data as a function of reference coordinates. A small cell has more."""
    coarseness = x.detach().abs().amax(1) / tangents.detach().abs().amax((1, 2))
    unit = function.function.rounding
    if unit <= torch.finfo(torch.float64).eps:
        unit = LEAST_ROUNDING
    return unit * (ROUNDINGS + coarseness)


def _autograd_works(function: Datum, geometry: Geometry, cells: np.ndarray, reference: Tensor) -> np.ndarray:
    """Say where autograd finds two finite derivatives, (E,). Those of √x on the face x = 0 exist only along it."""
    nowhere = np.zeros(len(cells), bool)
    if function.function.uses_numpy:
        return nowhere
    reference = reference.clone().requires_grad_()
    try:
        with torch.enable_grad():
            values = function.unchecked(geometry.at(cells, reference)[0], cells, reference)
    except RuntimeError:  # it hands its tensors to NumPy
        return nowhere

    first = _gradient(values, reference)
    if first is None:
        return nowhere
    works = first.isfinite().all(1).numpy()
    second = _gradient(first, reference)
    if second is None:  # the data are linear
        return works
    return works & second.isfinite().all(1).numpy()


def _gradient(values: Tensor, reference: Tensor) -> Tensor | None:
    """Differentiate the sum of some values, or give None if they have no graph to `reference`."""
    if not values.requires_grad:
        return None
    return torch.autograd.grad(values.sum(), reference, create_graph=True, allow_unused=True)[0]


def _differenced(
    function: Datum, geometry: Geometry, cells: np.ndarray, start: Tensor, span: Tensor, reference: Tensor
) -> Tensor:
    """Evaluate the data with derivatives by differences. The steps keep to the faces, where the data have a meaning."""

    def along_faces(moved: Tensor) -> Tensor:
        at = start + (span * (moved - start)[:, None]).sum(2)
        with np.errstate(all="ignore"):
            return function.unchecked(geometry.at(cells, at)[0].detach(), cells, at)

    rounding = rounding_at(function, *geometry.at(cells, start))
    return pointwise(partial(by_differences, along_faces, rounding), reference)
