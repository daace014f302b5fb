"""The .msh of FreeFem's savemesh: three counts, and then points, cells and facets, each with a label."""

import numpy as np

from ..model import MeshBuilder, Unreadable
from .scanning.numbering import Numbering
from .scanning.numbers import Table, as_ints, check_room
from .scanning.roster import Roster
from .scanning.source import Source

_KINDS = {1: "vertex", 2: "line", 3: "triangle", 4: "tetra"}  # by the number of corners


def read(source: Source, model: MeshBuilder) -> None:
    table = Table(source.text)
    if len(table) < 3 or table.sizes[0] != 3:
        raise Unreadable("it does not start with the numbers of points, cells and boundary facets")
    n_points, n_cells, n_facets = as_ints(table.values[:3]).tolist()
    check_room(n_points + n_cells + n_facets, len(table) - 1, "points, cells and facets")
    point_lines, cell_lines, facet_lines = np.split(np.arange(1, len(table)), [n_points, n_points + n_cells])
    space, corners = table.sizes[[1, 1 + n_points]] - 1
    expected = np.repeat([space + 1, corners + 1, corners], [n_points, n_cells, n_facets])
    if corners - 1 not in _KINDS or corners not in _KINDS or not np.array_equal(table.sizes[1:], expected):
        raise Unreadable("its lines do not fit the counts at its start, so it is cut short or damaged")
    model.add_points(table.columns(space, "point", point_lines))
    nodes = Numbering(np.arange(1, n_points + 1), "point")
    roster = Roster(model)
    for size, lines in ((corners, cell_lines), (corners - 1, facet_lines)):
        listed = as_ints(table.columns(size + 1, "element", lines))
        roster.add(_KINDS[size], nodes.rows(listed[:, :-1], np.arange(1, len(lines) + 1)), tags=listed[:, -1])
    roster.finish()
    roster.group_by_tag()
