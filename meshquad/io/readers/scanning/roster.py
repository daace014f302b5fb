"""Elements that a file's groups pick in two ways: by their own numbers, and by a tag such as their material."""

from collections.abc import Mapping

import numpy as np

from ....cells import ELEMENTS
from ....mesh.blocks import row_labels
from ...arrays import by_value
from ...file_groups import add_cell_set
from ...model import MeshBuilder, Unreadable
from .degenerate import true_cells
from .numbering import Numbering

UNTAGGED = np.iinfo(np.int64).min


class Roster:
    """Collects cells, which `finish` gives to the model. There each is labelled by its place in `ids` and `tags`."""

    def __init__(self, model: MeshBuilder) -> None:
        self.model = model
        self.ids = self.tags = self.dims = np.zeros(0, np.int64)
        self._blocks: list[tuple[str, np.ndarray]] = []
        self._columns = [np.zeros((3, 0), np.int64)]

    def add(self, kind: str, rows: np.ndarray, ids: np.ndarray | int = 0, tags: np.ndarray | int = UNTAGGED) -> None:
        """Add cells (C, n), in which -1 stands for a mid-side node that the file leaves out."""
        self._blocks.append((kind, rows))
        dim = ELEMENTS[kind].shape.dim
        self._columns.append(np.array([np.broadcast_to(each, len(rows)) for each in (ids, tags, dim)]))

    def add_degenerate(self, kind: str, rows: np.ndarray, ids: np.ndarray, tags: np.ndarray) -> None:
        """Add cells of which some may stand for another shape."""
        for true, cells, which in true_cells(kind, rows):
            self.add(true, cells, ids[which], tags[which])

    def finish(self) -> None:
        """Give the cells to the model. Call this before making groups."""
        self.ids, self.tags, self.dims = np.concatenate(self._columns, axis=1)
        if any(rows.min(initial=0) < 0 for _, rows in self._blocks):
            self._fill_middles()
        start = 0
        for kind, rows in self._blocks:
            self.model.add(kind, rows, np.arange(start, start + len(rows)))
            start += len(rows)

    def group_by_tag(self, names: Mapping[tuple[int, int | None], str] | None = None) -> None:
        """Make a group of each tag. `names` is by tag and dimension, or by tag and None for any."""
        known = names or {}
        for dim in np.unique(self.dims).tolist():
            places = np.flatnonzero((self.dims == dim) & (self.tags != UNTAGGED))
            for tag, which in sorted(by_value(self.tags[places]), key=lambda pair: pair[0]):
                add_cell_set(self.model, known.get((tag, dim), known.get((tag, None))), tag, places[which])

    def group(self, name: str | None, number: int | None, ids: np.ndarray) -> None:
        """Make a group of the elements with these numbers."""
        places = np.flatnonzero(np.isin(self.ids, ids))
        if not np.isin(ids, self.ids[places]).all():
            self.model.remarks.append(f'lists elements in "{name or number}" that it does not define')
        add_cell_set(self.model, name, number, places)

    def _fill_middles(self) -> None:
        """Give each edge without a mid-side node that of another cell or, failing that, one that makes it straight."""
        columns = []  # views of each column of mid-side nodes
        end_parts = []
        for kind, rows in self._blocks:
            words = ELEMENTS[kind].extra.split()
            for column, word in enumerate(words, rows.shape[1] - len(words)):
                columns.append(rows[:, column])
                end_parts.append(rows[:, [int(word[0]), int(word[1])]])
        ends = np.sort(np.concatenate(end_parts), axis=1)
        edges = row_labels(ends)
        middles = np.full(edges.max() + 1, -1)  # by edge
        np.maximum.at(middles, edges, np.concatenate(columns))

        bare = np.flatnonzero(middles[edges] < 0)
        bare_edges, first = np.unique(edges[bare], return_index=True)
        first_new = self.model.add_points(self.model.points[ends[bare[first]]].mean(1))
        middles[bare_edges] = first_new + np.arange(len(bare_edges))

        start = 0
        for listed in columns:
            own = edges[start : start + len(listed)]
            listed[:] = np.where(listed < 0, middles[own], listed)
            start += len(listed)


def cell_rows(nodes: Numbering, kind: str, listed: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Find the positions of the cells' nodes (C, n), with -1 where a mid-side node is given as zero."""
    is_middle = np.arange(listed.shape[1]) >= len(ELEMENTS[kind].shape.vertices)
    return nodes.rows(listed, ids, (listed == 0) & is_middle)


def members_of(numbering: Numbering, ids: np.ndarray, group: str) -> np.ndarray:
    """Find the positions of the nodes or elements that a group lists, or refuse the file."""
    found = numbering.find(ids)
    if (found < 0).any():
        raise Unreadable(f'its group "{group}" lists {numbering.what} {ids[found < 0][0]}, which is not defined')
    return found


def unless_zero(tags: np.ndarray) -> np.ndarray:
    """Convert the tags of a format in which zero means no group."""
    return np.where(tags == 0, UNTAGGED, tags)


def within(ids: np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
    """Say whether each number is in one of the ranges, which may be far longer than there are numbers."""
    order = np.argsort(firsts)
    reach = np.maximum.accumulate(np.append(UNTAGGED, lasts[order]))
    return ids <= reach[np.searchsorted(firsts[order], ids, "right")]
