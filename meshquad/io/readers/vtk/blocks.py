"""VTK's files of several blocks, such as .vtm. Each block that has a name becomes a group."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from xml.etree.ElementTree import Element

import numpy as np

from ...file_groups import add_cell_set
from ...model import MeshBuilder, Unreadable
from ..scanning.parts import join_parts

COMPOSITES = (
    "vtkMultiBlockDataSet",
    "vtkMultiPieceDataSet",
    "vtkPartitionedDataSet",
    "vtkPartitionedDataSetCollection",
)


def add_blocks(tree: Element, model: MeshBuilder, add_file: Callable[[str], None]) -> None:
    """Add the files that a tree of blocks names, each by `add_file`."""
    members: dict[str, list[int]] = {}
    leaves = list(_leaves(tree, ()))
    if not leaves:
        raise Unreadable("none of its blocks names a file")
    for index, (file, names) in enumerate(leaves):
        start = len(model.pieces)
        add_file(file)
        model.pieces[start:] = [replace(each, labels=np.full(len(each.rows), index)) for each in model.pieces[start:]]
        for name in names:
            members.setdefault(name, []).append(index)
    join_parts(model)
    for name, indices in members.items():
        add_cell_set(model, name, None, np.array(indices))


def _leaves(node: Element, names: tuple[str, ...]) -> Iterator[tuple[str, tuple[str, ...]]]:
    """Yield each file, with its own name and those of the blocks that hold it."""
    if name := node.get("name", "").strip():
        names = (*names, name)
    if file := node.get("file"):
        yield file, names
    for child in node:
        yield from _leaves(child, names)
