"""The names of a STEP file's faces and solids. gmsh drops them but keeps colours, so each name travels as a colour."""

import itertools
import re

Colour = tuple[int, int, int]

_NAMED = re.compile(r"#(\d+)\s*=\s*(ADVANCED_FACE|MANIFOLD_SOLID_BREP|BREP_WITH_VOIDS)\s*\(\s*'((?:[^']|'')*)'")
_STYLES = r"\b(MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION|DRAUGHTING_MODEL)\b"
_PAINT = """\
#{0}=COLOUR_RGB('',{red:.9f},{green:.9f},{blue:.9f});
#{1}=FILL_AREA_STYLE_COLOUR('',#{0});
#{2}=FILL_AREA_STYLE('',(#{1}));
#{3}=SURFACE_STYLE_FILL_AREA(#{2});
#{4}=SURFACE_SIDE_STYLE('',(#{3}));
#{5}=SURFACE_STYLE_USAGE(.BOTH.,#{4});
#{6}=PRESENTATION_STYLE_ASSIGNMENT((#{5}));
#{7}=STYLED_ITEM('',(#{6}),#{item});
#{8}=MECHANICAL_DESIGN_GEOMETRIC_PRESENTATION_REPRESENTATION('',(#{7}),#{context});
"""
_PAINT_RECORDS = _PAINT.count("\n")


def painted(text: str) -> tuple[str, dict[tuple[int, Colour], str]]:
    """Replace a file's colours by one for each name. Give it, and the name for each dimension and colour."""
    items = []
    for item, kind, escaped in _NAMED.findall(text):
        name = _unescaped(escaped)
        if name.upper() not in ("", "NONE"):
            dim = 2 if kind == "ADVANCED_FACE" else 3
            items.append((item, dim, name))
    context = re.search(r"#(\d+)\s*=\s*\(\s*GEOMETRIC_REPRESENTATION_CONTEXT", text)
    body, end, tail = text.rpartition("ENDSEC")
    if not (items and context and end and context.end() < len(body)):
        return text, {}
    # No part is 0 or 255, as it is in the colour of what has none.
    palette = itertools.product(range(100, 250, 3), repeat=3)
    colours = dict(zip(dict.fromkeys((dim, name) for _, dim, name in items), palette, strict=False))
    free = max(map(int, re.findall(r"#(\d+)\s*=", body))) + 1
    added = []
    for item, dim, name in items:
        red, green, blue = (_encoded(part) for part in colours[dim, name])
        numbers = range(free, free + _PAINT_RECORDS)
        free += _PAINT_RECORDS
        added.append(_PAINT.format(*numbers, red=red, green=green, blue=blue, item=item, context=context[1]))
    names = {(dim, (r, g, b)): name for (dim, name), (r, g, b) in colours.items()}
    return re.sub(_STYLES, "REPRESENTATION", body) + "".join(added) + end + tail, names


def _encoded(part: int) -> float:
    """Give a share of 1 that comes back as this byte, whether it is then rounded or cut off."""
    return (part + 0.25) / 255


def _unescaped(name: str) -> str:
    """Decode a name, in which STEP spells what is not ASCII by its number."""
    name = name.replace("\n", "").replace("''", "'")
    name = re.sub(r"\\X2\\((?:[0-9A-F]{4})+)\\X0\\", lambda m: bytes.fromhex(m[1]).decode("utf-16-be", "replace"), name)
    name = re.sub(r"\\X\\([0-9A-F]{2})", lambda m: chr(int(m[1], 16)), name)
    return re.sub(r"\\S\\(.)", lambda m: chr(ord(m[1]) + 128), name).replace("\\\\", "\\").strip()
