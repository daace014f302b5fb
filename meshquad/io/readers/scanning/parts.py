"""Files whose parts each have their own points, so that only their places show what two parts have in common."""

from dataclasses import replace

import numpy as np

from ....mesh.blocks import first_rows, row_labels
from ...model import MeshBuilder


def join_parts(model: MeshBuilder) -> None:
    """Make the model's parts share the cells that they repeat, and the facets that they name."""
    places = row_labels((model.points.astype(np.float64) + 0.0).view(np.int64))  # adding zero turns -0.0 into 0.0
    _share_repeated_cells(model, places)
    _attach_lower_cells(model, places)


def _share_repeated_cells(model: MeshBuilder, places: np.ndarray) -> None:
    """Give a cell that is in several parts the points of the first, so that it counts once."""
    for kind in {piece.kind for piece in model.pieces if piece.dim == model.dim}:
        indices = [index for index, piece in enumerate(model.pieces) if piece.kind == kind]
        rows = np.concatenate([model.pieces[index].rows for index in indices])
        cells = row_labels(np.sort(places[rows], axis=1))
        ends = np.cumsum([len(model.pieces[index].rows) for index in indices])
        for index, own in zip(indices, np.split(rows[first_rows(cells)[cells]], ends[:-1]), strict=True):
            model.pieces[index] = replace(model.pieces[index], rows=own)


def _attach_lower_cells(model: MeshBuilder, places: np.ndarray) -> None:
    """Give the cells of a part such as an inlet the points of the mesh, so that they are its facets."""
    dim = model.dim
    chosen = first_rows(places)  # the point that stands for each place
    for piece in model.pieces:
        if piece.dim == dim:
            chosen[places[piece.rows]] = piece.rows
    for index, piece in enumerate(model.pieces):
        if piece.dim < dim:
            model.pieces[index] = replace(piece, rows=chosen[places[piece.rows]])
