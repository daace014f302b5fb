"""Numbering the elements' nodes, so that neighbours share those between them."""

import numpy as np

from ..mesh.blocks import Block, chunks
from ..support.kernels import kernel
from ..support.threads import in_threads
from .basis import Lagrange

ENTRIES_AT_ONCE = 1 << 18
SPREAD = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, for Knuth's multiplicative hashing


def number_nodes(bases: dict[Block, Lagrange]) -> tuple[np.ndarray, np.ndarray]:
    """Number the nodes in the order in which they first appear. Stored solutions rely on that order.

    Returns
    -------
    ndarray
        The number of each node of each element of each block, in one flat array.
    ndarray (N,)
        The position in that array at which each number first appears.
    """
    names = np.concatenate(_names(bases))
    bits = (len(names) + len(names) // 4).bit_length()
    numbers, firsts = np.empty(len(names), np.int32), np.empty(len(names), np.int64)
    count = _number(names, np.zeros(1 << bits, np.int32), np.uint64(64 - bits), numbers, firsts)
    return numbers, firsts[:count].copy()


def _names(bases: dict[Block, Lagrange]) -> list[np.ndarray]:
    """Name each node of each element by a sum of its vertices' random words, weighted by its place among them.

    Among two million nodes, two others match once in 100,000 meshes, which ties their values together. The words
    must be unrelated: with a hash such as SplitMix, that of vertex 2k is twice that of vertex k one time in 64.
    """
    random_words = np.random.PCG64(0).random_raw
    of_vertices = random_words(1 + max(int(block.cells.max(initial=0)) for block in bases))
    of_elements = random_words(sum(map(len, bases)))

    def names(piece: tuple[Block, slice]) -> np.ndarray:
        block, rows = piece
        basis = bases[block]
        sums = np.einsum("ev,vn->en", of_vertices[block.cells[rows]], np.ascontiguousarray(basis.lattice.T))
        inner = np.flatnonzero(~basis.on_facet.any(0))
        sums[:, inner] = of_elements[block.start :][rows, None] + inner.astype(np.uint64)
        return sums.ravel()

    pieces = [(block, rows) for block in bases for rows in chunks(len(block), ENTRIES_AT_ONCE // len(bases[block]))]
    return in_threads(names, pieces)


@kernel
def _number(names: np.ndarray, table: np.ndarray, shift: np.uint64, numbers: np.ndarray, firsts: np.ndarray) -> int:
    """Look each name up in a hash `table`, whose slots hold 1 more than a number, or 0. Give the count of numbers.

    The name of each number is kept at the start of `names`, which has been read by then.
    """
    count, last_slot = 0, len(table) - 1
    for position in range(len(names)):
        name = names[position]
        slot = np.int64(name * SPREAD >> shift)
        while table[slot] and names[table[slot] - 1] != name:
            slot = (slot + 1) & last_slot
        if not table[slot]:
            names[count], firsts[count] = name, position
            count += 1
            table[slot] = count
        numbers[position] = table[slot] - 1
    return count
