"""Groups that the user gives: as cells, or as a test on position."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..cells import ELEMENTS
from ..support.errors import MeshError
from ..support.functions import Data, PointFunction
from .blocks import Cells, checked_cells
from .groups import Group, Key


def given_group(key: Key, members: Mapping[str, Any], n_points: int, owner: str) -> Group:
    name = f'group "{key}" of {owner}'
    cells = checked_cells(members, n_points, name)
    dims = {ELEMENTS[kind].shape.dim for kind in cells}
    if len(dims) != 1:
        raise MeshError(f"{name} must have cells, all of one dimension.")
    if isinstance(key, str):
        return Group(key, None, dims.pop(), cells.copy)
    return Group(None, int(key), dims.pop(), cells.copy)


def passing(predicate: Data, name: str, points: np.ndarray, candidates: Cells) -> Cells:
    """Keep the candidates whose centres pass the test for the group `name`."""
    test = PointFunction(predicate, f'the test for "{name}"', shape=())
    members = {}
    for kind, rows in candidates.items():
        element = ELEMENTS[kind]
        offsets = element.values(element.shape.centroid) @ (points[rows] - points[rows[:, :1]])
        passed = test(torch.from_numpy(points[rows[:, 0]] + offsets)).numpy()
        if not np.isin(passed, (0, 1)).all():
            raise MeshError(f'The test for "{name}" must give true or false for each point, as "x < 0.5" does.')
        members[kind] = rows[passed != 0]
    return members
