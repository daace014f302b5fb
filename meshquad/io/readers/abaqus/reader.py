"""Abaqus and CalculiX input: flat decks, and parts placed by instances."""

import re
from collections.abc import Iterator

import numpy as np

from ....cells import ELEMENTS
from ...arrays import by_value, windows
from ...convert.node_orders import ABAQUS, reordered
from ...file_groups import WHOLE, add_cell_set, add_node_sets, add_side_set
from ...model import MeshBuilder, Unreadable
from ..scanning.frames import Frame
from ..scanning.numbering import Numbering
from ..scanning.numbers import Table, as_ints, numbers
from ..scanning.source import Source, as_name
from .coordinates import local_system, placement, read_nodes
from .deck import GENERATORS, Keyword, keywords
from .element_types import PLANE, ElementType, Sides, element_type, meaning_of_f3d4

_FACES = {"tetra": "012 013 123 023", "pyramid": "0123 014 124 234 034"}  # the others are in meshquad's order
_NAME = re.compile(rb'"[^"\n]*"[^,\n]*|(?<![^,\n])[ \t]*\d*[^\d\s,][^,\n]*')
_SURFACE_PART = re.compile(r"_.*_(S\d|E\d|SPOS|SNEG|END\d|)")  # the sets that Abaqus/CAE builds a surface from
_NONE = np.zeros(0, np.int64)

Members = dict[int, np.ndarray]  # by side; a set of nodes or elements has only WHOLE


class _Scope:
    """An instance, or the level above them all. Each numbers its own nodes and elements, and has its own sets."""

    def __init__(self, deck: "_Deck", name: str) -> None:
        self.deck = deck
        self.model = deck.model
        self.name = name
        # By the keyword ("nset", "elset" or "surface") and the name in lower case:
        self.sets: dict[tuple[str, str], Members] = {}
        self.titles: dict[tuple[str, str], str] = {}  # the name as it was first written
        # By "nset" for nodes and "elset" for elements: their own numbers, and where they start in the whole deck.
        self.numbering: dict[str, Numbering] = {}
        self.first = {"nset": self.model.n_points, "elset": deck.n_elements}

    def fill(self, lines: list[Keyword], places: list[Frame]) -> None:
        """Read the nodes, elements, sets and surfaces under these keywords. `places` move the nodes, in turn."""
        self._nodes(lines, places)
        ids = [self._elements(line) for line in lines if line.name == "element"]
        self.numbering["elset"] = Numbering(np.concatenate([_NONE, *ids]), "element")
        for line in lines:
            if line.name in ("nset", "elset"):
                self._extend(line.name, line.options.get(line.name), {WHOLE: self._set(line)})
        for line in lines:
            if line.name == "surface":
                self._surface(line)

    def _nodes(self, lines: list[Keyword], places: list[Frame]) -> None:
        system = Frame()
        ids = [_NONE]
        parts = [np.zeros((0, 3))]
        types = [self.deck.type_of(line) for line in lines if line.name == "element"]
        plane = all(each.sides is PLANE for each in types)
        for line in lines:
            if line.name == "system":
                system = local_system(line.table().values)
            elif line.name == "node" and line.body.strip():
                own, points = read_nodes(line, plane, self.model.remarks)
                for frame in (system, *places):
                    points = frame.place(points)
                ids.append(own)
                parts.append(points)
                start = self.model.add_points(points)
                self._extend("nset", line.options.get("nset"), {WHOLE: start + np.arange(len(points))})
        self.numbering["nset"] = Numbering(np.concatenate(ids), values=np.concatenate(parts))

    def _elements(self, line: Keyword) -> np.ndarray:
        """Add one keyword's elements, and return their numbers."""
        name = line.options.get("type", "")
        start = self.deck.n_elements
        kind, sides = self.deck.type_of(line)
        if kind == "":
            ids = as_ints(numbers(b" ".join(re.findall(rb"(?m)^[ \t]*\d+", line.body))))
        else:
            # At the assembly's level, an element may join the nodes of instances, as in Part-1.7.
            if not self.name and self.deck.instances and re.search(rb"[A-Za-z]", line.body):
                self.model.unsupported(f"{name} elements between instances", ELEMENTS[kind].shape.dim)
                return _NONE
            records = _records(line.table(), kind, name, self.model.remarks)
            ids, listed = records[:, 0], records[:, 1:]
            rows = self.first["nset"] + self.numbering["nset"].rows(listed, ids)
            self.model.add(kind, reordered(kind, rows, ABAQUS), start + np.arange(len(ids)))
        self.deck.count(len(ids), sides)
        self._extend("elset", line.options.get("elset"), {WHOLE: start + np.arange(len(ids))})
        return ids

    def _extend(self, kind: str, title: str | None, members: Members) -> None:
        """Add members to the set with this title, if there is a title."""
        if title:
            self.titles.setdefault((kind, title.casefold()), title)
            _unite(self.sets.setdefault((kind, title.casefold()), {}), members)

    def _set(self, line: Keyword) -> np.ndarray:
        """Find the members of an *Nset or *Elset."""
        owner = self.deck.instance(line.options["instance"]) if "instance" in line.options else self
        if line.name == "nset" and "elset" in line.options:
            labels = owner.named("elset", line.options["elset"])[WHOLE]
            return np.concatenate([_NONE, *(piece.rows[piece.having(labels)].ravel() for piece in self.model.pieces)])
        if "generate" not in line.options:
            return owner.listed(line.name, line.body)
        ids = owner.numbering[line.name].ids
        table = line.table()
        table.require(2, "GENERATE line")
        chosen = np.zeros(len(ids), bool)
        for first, last, step in as_ints(table.padded(3)).tolist():
            chosen |= (ids >= first) & (ids <= last) & ((ids - first) % (step or 1) == 0)
        return owner.first[line.name] + np.flatnonzero(chosen)

    def listed(self, kind: str, text: bytes) -> np.ndarray:
        """Find the nodes or elements that a text lists, by number and by the names of other sets."""
        parts = []
        if text.translate(None, b"0123456789, \t\n"):
            parts = [self.named(kind, as_name(word))[WHOLE] for word in _NAME.findall(text)]
            text = _NAME.sub(b"", text)
        wanted = as_ints(numbers(text.replace(b",", b" ")))
        found = self.numbering[kind].find(wanted)
        if (found < 0).any():
            what = self.numbering[kind].what
            self.model.remarks.append(f"has a set that lists {what} {wanted[found < 0][0]}, which is not defined")
        return np.concatenate([self.first[kind] + found[found >= 0], *parts])

    def named(self, kind: str, title: str) -> Members:
        """Find the members that a word stands for: a set, a number, or either in an instance, as in Part-1.top."""
        if (kind, title.casefold()) in self.sets:
            return self.sets[kind, title.casefold()]
        if title.isdecimal() and kind != "surface":
            return {WHOLE: self.listed(kind, title.encode())}
        prefix, _, rest = title.replace('"', "").partition(".")
        if prefix.casefold() in self.deck.instances:
            return self.deck.instance(prefix).named(kind, rest)
        if "." in rest:  # the assembly's own name may come first
            return self.named(kind, rest)
        raise Unreadable(f'it uses the {kind} "{title}", which it has not defined')

    def _surface(self, line: Keyword) -> None:
        """Add a *Surface: a union of others, a list of nodes, or a list of elements with the label of a side."""
        title = line.options.get("name")
        of_nodes = line.says("type", "node")
        of_faces = "type" not in line.options or line.says("type", "element")
        entries = re.findall(rb"(?m)^[ \t]*([^,\s][^,\n]*),?[ \t]*([^,\s]*)", line.body)
        if line.says("combine", "union") and "crop" not in line.options:
            for word in _NAME.findall(line.body):
                name = as_name(word)
                only_nodes = ("nset", name.casefold()) in self.sets and ("surface", name.casefold()) not in self.sets
                kind = "nset" if only_nodes else "surface"
                self._extend(kind, title, self.named(kind, name))
        elif not (of_nodes or of_faces) or {"combine", "crop"} & set(line.options):
            self.model.remarks.append(f'has a surface "{title}" that is not a list of faces or nodes, and is left out')
        elif entries:
            words, sides = np.array(entries).T
            if of_nodes:
                self._extend("nset", title, {WHOLE: self.listed("nset", b",".join(words))})
                return
            for side in np.unique(sides):
                elements = self.listed("elset", b",".join(words[sides == side]))
                self._extend("surface", title, self.deck.faces(elements, as_name(side).upper(), title))


class _Deck:
    """What the scopes share: the instances, and one count of all elements, by which the model labels them."""

    def __init__(self, model: MeshBuilder, lines: list[Keyword]) -> None:
        self.model = model
        self.lines = lines
        self.n_elements = 0
        self._starts: list[int] = []  # of each keyword's elements
        self._sides: list[Sides] = []
        self.instances: dict[str, _Scope] = {}
        self.extents: dict[str, np.ndarray] = {}  # each instance's elements

    def type_of(self, line: Keyword) -> ElementType:
        name = line.options.get("type", "")
        found = meaning_of_f3d4(self.lines) if name.upper() == "F3D4" else element_type(name)
        if found is None:
            raise Unreadable(f'it has elements of type "{name}", which are not supported')
        return found

    def count(self, n_elements: int, sides: Sides) -> None:
        """Note the elements of one more keyword."""
        self._starts.append(self.n_elements)
        self._sides.append(sides)
        self.n_elements += n_elements

    def faces(self, elements: np.ndarray, face: str, surface: str | None) -> Members:
        """Find the sides that a label such as S1 names, which depends on the type of each element."""
        parts: dict[int, list[np.ndarray]] = {}
        for block, rows in by_value(np.searchsorted(self._starts, elements, "right") - 1):
            sides = self._sides[block]
            if face in sides:
                parts.setdefault(sides[face], []).append(elements[rows])
            elif sides:
                raise Unreadable(f'the surface "{surface}" has a face called "{face}", which its elements do not have')
        return {side: np.concatenate(each) for side, each in parts.items()}

    def instance(self, name: str) -> _Scope:
        if name.casefold() not in self.instances:
            raise Unreadable(f'it uses the instance "{name}", which it has not defined')
        return self.instances[name.casefold()]

    def place(self, name: str, lines: list[Keyword], places: list[Frame]) -> None:
        """Add an instance, made of these keywords and moved by `places`."""
        if name.casefold() in self.instances:
            raise Unreadable(f'it defines the instance "{name}" twice')
        start = self.n_elements
        scope = _Scope(self, name)
        scope.fill(lines, places)
        self.instances[name.casefold()] = scope
        if self.n_elements > start:
            self.extents[name] = np.arange(start, self.n_elements)


def read(source: Source, model: MeshBuilder) -> None:
    deck = _Deck(model, keywords(source, model.remarks))
    parts = {}
    instances = []
    top_level = []
    for head, lines in _blocks(deck.lines):
        if head.name == "part":
            parts[head.options.get("name", "").casefold()] = (head, lines)
        elif head.name == "instance":
            instances.append((head, lines))
        else:
            top_level.append(head)
    for head, lines in instances:
        part = head.options.get("part", "")
        if part.casefold() not in parts:
            raise Unreadable(f'an instance places the part "{part}", which it has not defined')
        _, part_lines = parts[part.casefold()]
        deck.place(head.options.get("name", part), part_lines + lines, placement(head.table()))
    if parts and not instances:
        if len(parts) > 1:
            model.remarks.append("has parts but no instances, so each part is read once, where it was drawn")
        for head, lines in parts.values():
            deck.place(head.options.get("name", ""), lines, [])
    assembly = _Scope(deck, "")
    assembly.fill(top_level, [])
    _add_groups(deck, assembly)


def _blocks(lines: list[Keyword]) -> Iterator[tuple[Keyword, list[Keyword]]]:
    """Yield each part and instance with the keywords inside it, and each other keyword with none."""
    opened: list[tuple[Keyword, list[Keyword]]] = []
    for line in lines:
        if line.name in GENERATORS:
            raise Unreadable(
                f"it generates part of its mesh with *{line.name.upper()}. Export it with every node listed"
            )
        listed = element_type(line.options.get("type", ""))
        if "element" not in line.name and listed and listed.kind:
            raise Unreadable(f"it lists elements under *{line.name.upper()}, which is not a keyword for them")
        if line.name in ("part", "instance", "assembly"):
            opened.append((line, []))
        elif line.name in ("endpart", "endinstance", "endassembly"):
            if not opened or "end" + opened[-1][0].name != line.name:
                raise Unreadable(f"it has an *End {line.name[3:]} that ends nothing")
            yield opened.pop()
        elif opened and opened[-1][0].name != "assembly":
            opened[-1][1].append(line)
        else:
            yield line, []
    if opened:
        raise Unreadable(f"its last *{opened[-1][0].name.title()} has no end, so the file is cut short")


def _records(table: Table, kind: str, name: str, remarks: list[str]) -> np.ndarray:
    """Read each element's number and nodes, (C, 1 + n). They may run over several lines."""
    width = 1 + len(ELEMENTS[kind].nodes)
    values = as_ints(table.values)
    if kind.startswith("line") and ((table.sizes == width) | (table.sizes == width + 1)).all():
        return windows(values, table.starts, width)  # a beam may add a node for its orientation
    if len(table) and table.sizes.min() == table.sizes.max() > width:
        remarks.append(f"lists more than the {width - 1} nodes of a {name}. The rest are ignored, as in CalculiX")
        return windows(values, table.starts, width)
    starts = np.arange(0, len(values), width)
    if len(values) % width or not np.isin(starts, table.starts).all():
        wrong = starts[~np.isin(starts + width, np.append(table.starts, len(values)))][0]
        raise Unreadable(f"element {values[wrong]} does not have the {width - 1} nodes of a {name}")
    return values.reshape(-1, width)


def _unite(target: Members, members: Members) -> None:
    for side, labels in members.items():
        target[side] = np.union1d(target[side], labels) if side in target else np.unique(labels)


def _add_groups(deck: _Deck, assembly: _Scope) -> None:
    """Make groups of all sets. A part's set goes by its own name over all instances, and by "instance.name" in each."""
    sets = {key: (assembly.titles[key], members) for key, members in assembly.sets.items()}
    for scope in deck.instances.values():
        for (kind, key), members in scope.sets.items():
            title = scope.titles[kind, key]
            if (kind, key) not in assembly.sets:
                _, united = sets.setdefault((kind, key), (title, {}))
                _unite(united, members)
            if scope.name and not _SURFACE_PART.fullmatch(title):
                sets[kind, f"{scope.name}.{key}".casefold()] = (f"{scope.name}.{title}", members)
    if len(deck.extents) > 1:
        for name, labels in deck.extents.items():
            sets.setdefault(("elset", name.casefold()), (name, {WHOLE: labels}))
    node_sets = []
    for (kind, _), (title, members) in sets.items():
        if kind == "surface":
            add_side_set(deck.model, title, None, members, _FACES)
        elif kind == "nset":
            node_sets.append((title, None, members[WHOLE]))
        elif not _SURFACE_PART.fullmatch(title):
            add_cell_set(deck.model, title, None, members[WHOLE])
    add_node_sets(deck.model, node_sets)
