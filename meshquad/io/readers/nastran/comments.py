"""The names and groups that Femap, HyperMesh, ANSA, Patran and NX keep in the comments of Nastran bulk data."""

import re
from typing import NamedTuple

import numpy as np

from ...file_groups import add_cell_set, add_named_tags, add_node_sets
from ...model import MeshBuilder
from ..scanning.numbering import Numbering
from ..scanning.numbers import without_comments
from ..scanning.source import as_name
from .cards import Cards

_NUMBER_AND_NAME = (
    rb"(?m)^\$ (?:Femap|FEMAP)(?: with [\w. ]+?)? Property (\d+) : (.+)",
    rb'(?m)^\$HMNAME PROPS?\s+(\d+)\s*"([^"\n]+)"',
    rb"(?m)^\$ANSA_NAME_COMMENT;(\d+);P\w+;([^;\n]+);",
)
# Patran and NX name the card that follows. NX may add the file that it came from, after two colons.
_NAME_AND_CARD = re.compile(
    rb"(?m)^\$(?: ?Elements and Element Properties for region :|\* +Property:) (.+?)(?:::.*)?\n(?:\$.*\n)*(P\w+.*)"
)
# Each starts a run of elements: of a HyperMesh component, of an NX collector, or of neither.
_HEADING = re.compile(rb"(?m)^\$(?:HMCOMP ID +(\d{1,10})|\* +Mesh Collector: (.+)|\* +[A-Z ]+ CARDS).*")
_HEADING_CARD = "HEADING_"
_COMPONENT = re.compile(rb'(?m)^\$HMNAME COMPS? +(\d{1,10}) *"([^"\n]+)" *(\d{1,10})?')
_MOVE = re.compile(rb"(?m)^\$HMMOVE +(\d{1,10}).*((?:\n\$ {7}[ \dTHRU]*$)*)")
_SET = re.compile(rb'(?m)^\$HMSET +(\d+) +([12]) *"([^"\n]+)"')  # of grids (1) or of elements (2)

Heading = int | str | None  # a component's number, or a collector's name


class Elements(NamedTuple):
    """For each card, its element's number and property, or zeros if it is no cell."""

    ids: np.ndarray
    properties: np.ndarray


def with_headings(text: bytes) -> tuple[bytes, list[Heading]]:
    """Put a numbered card for each comment that starts a run of elements, and list what each run belongs to."""
    headings: list[Heading] = []

    def card(match: re.Match[bytes]) -> bytes:
        component, collector = match.groups(b"")
        if component:
            headings.append(int(component))
        else:
            headings.append(as_name(collector) or None)
        return f"{_HEADING_CARD},{len(headings) - 1}".encode()

    if b"$HMCOMP" in text or b"Mesh Collector:" in text:
        text = _HEADING.sub(card, text)
    return text, headings


def property_names(text: bytes) -> dict[int, str]:
    """Find the name that a comment gives each property, by its number."""
    pairs = [(int(number), name) for pattern in _NUMBER_AND_NAME for number, name in re.findall(pattern, text)]
    if found := _NAME_AND_CARD.findall(text):
        names, lines = zip(*found, strict=True)
        cards = Cards(without_comments(b"\n".join(lines), b"$").upper())
        pairs += zip(cards.integers(np.arange(len(names)), [0])[:, 0].tolist(), names, strict=True)
    return {number: as_name(name) for number, name in pairs if as_name(name)}


def add_components(model: MeshBuilder, text: bytes, cards: Cards, elements: Elements, headings: list[Heading]) -> None:
    """Add HyperMesh's components and NX's collectors. An element is in one at most."""
    described = _COMPONENT.findall(text)
    names = {int(number): as_name(name) for number, name, _ in described}
    # Collectors have no numbers, so they take negative ones.
    collectors = dict.fromkeys(heading for heading in headings if isinstance(heading, str))
    numbers: dict[Heading, int] = {name: -place for place, name in enumerate(collectors, 1)}
    names |= {numbers[name]: name for name in collectors}
    if not names:
        return
    numbers |= {heading: heading for heading in headings if isinstance(heading, int)}
    starts = cards.called(_HEADING_CARD)
    runs = [numbers.get(headings[index], 0) for index in cards.integers(starts, [0])[:, 0]]
    owners = np.repeat([0, *runs], np.diff(starts, prepend=0, append=len(cards.names)))
    order = np.argsort(elements.ids)
    ids = elements.ids[order]
    for number, lines in _MOVE.findall(text):
        words = Cards(b"HMMOVE" + lines.replace(b"$", b" ")).words(0)
        owners[order[_listed(words, ids)]] = int(number)
    # What is left goes by its property.
    filled = set(np.unique(owners[elements.ids > 0]).tolist())
    if claims := _components_by_property(described, filled):
        places = Numbering(np.array(list(claims))).find(elements.properties)
        owners = np.where((owners == 0) & (places >= 0), np.array(list(claims.values()))[places], owners)
    add_named_tags(model, names, owners)


def _components_by_property(described: list[tuple[bytes, bytes, bytes]], filled: set[int]) -> dict[int, int]:
    """Choose a component for each property. One that is not yet `filled` with elements has the better claim."""
    stated = [(int(own), int(number)) for number, _, own in described if own]
    unstated = [int(number) for number, _, own in described if not own]
    claims = {own: number for own, number in stated if number in filled}
    # Old versions give a component and its property one number.
    claims |= {number: number for number in unstated if number not in filled}
    claims |= {own: number for own, number in stated if number not in filled}
    return claims


def add_sets(model: MeshBuilder, text: bytes, cards: Cards, elements: Elements, nodes: Numbering) -> None:
    """Add the lists of grids and of elements that HyperMesh names."""
    named = {int(number): (kind == b"1", as_name(name)) for number, kind, name in _SET.findall(text)}
    if not named:
        return
    grid_order, element_order = np.argsort(nodes.ids), np.argsort(elements.ids)
    grid_ids, element_ids = nodes.ids[grid_order], elements.ids[element_order]
    node_sets = []
    for card in cards.called("SET", "SET1", "SET3"):
        words = cards.words(card)
        if not (len(words) and words[0].isdigit() and int(words[0]) in named):
            continue
        of_grids, name = named[int(words[0])]
        words = words[1:][~np.isin(words[1:], [b"GRID", b"ELEM", b"LIST"])]
        if not (np.char.isdigit(words) | (words == b"THRU")).all():
            model.remarks.append(f'has a set "{name}" that is not a plain list, and is left out')
            continue
        if of_grids:
            node_sets.append((name, None, grid_order[_listed(words, grid_ids)]))
        else:
            add_cell_set(model, name, None, element_order[_listed(words, element_ids)])
    add_node_sets(model, node_sets)


def _listed(words: np.ndarray, ids: np.ndarray) -> np.ndarray:
    """Find the positions among sorted numbers of those that a list holds, singly or in ranges such as 4 THRU 9."""
    numeric = np.char.isdigit(words)
    values = words[numeric].astype(np.int64)
    opens_range = np.append(words[1:] == b"THRU", False)[: len(words)][numeric]
    lasts = np.where(opens_range, np.append(values[1:], values[-1:]), values)
    begins, ends = np.searchsorted(ids, values), np.searchsorted(ids, lasts, "right")
    # Counting the ranges that cover each number takes no more memory when they overlap.
    depth = np.bincount(begins, minlength=len(ids) + 1) - np.bincount(np.maximum(ends, begins), minlength=len(ids) + 1)
    return np.flatnonzero(np.cumsum(depth)[:-1] > 0)
