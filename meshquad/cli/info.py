"""Describe a mesh: its cells, measure and worst cell quality, and where each group lies."""

import math
from argparse import ArgumentParser, Namespace
from typing import Any

from .options import add_json, add_mesh, add_reading, mesh_of
from .printing import report, say, shown, table

EXAMPLE = "meshquad info example:plate"

# The table of groups: the heading for each of their fields.
_HEADINGS = {"name": "group", "number": "number", "dim": "dimension", "n_cells": "cells", "measure": "measure"}
_DIGITS = 5  # of the mesh's size in a centre, and decimals in a normal


def add_arguments(parser: ArgumentParser) -> None:
    add_mesh(parser)
    add_reading(parser)
    add_json(parser)


def run(arguments: Namespace) -> None:
    from .describe import describe

    facts = describe(mesh_of(arguments))
    if arguments.json:
        report(facts, as_json=True)
        return
    _print_mesh(facts)
    say()
    if facts["groups"]:
        _print_groups(facts["groups"], size=max(high - low for low, high in facts["bounds"]))
    else:
        say("The mesh has no groups.")


def _print_mesh(facts: dict[str, Any]) -> None:
    extent = [
        f"{axis} from {shown(low)} to {shown(high)}" for axis, (low, high) in zip("xyz", facts["bounds"], strict=False)
    ]
    table(
        [
            ["dimension", shown(facts["dim"])],
            ["cells", ", ".join(f"{count:,} {kind}" for kind, count in facts["cells"].items())],
            ["points", shown(facts["n_points"])],
            ["bounds", ", ".join(extent)],
            [("length", "area", "volume")[facts["dim"] - 1], shown(facts["measure"], 10)],
            ["worst quality", f"{facts['worst_quality']:.3g} in cell {facts['worst_cell']} (1 is regular, 0 is flat)"],
        ]
    )


def _print_groups(groups: list[dict[str, Any]], size: float) -> None:
    headings = dict(_HEADINGS)
    for key in ("centre", "normal"):
        if any(group[key] for group in groups):
            headings[key] = key
    rows = [[_entry(key, group[key], size) for key in headings] for group in groups]
    table([list(headings.values()), *rows])


def _entry(key: str, value: Any, size: float) -> str:
    """Write one field of a group, in a mesh of this `size`."""
    if value is None:
        return "-"
    if key == "number":  # a label, with no commas in it
        return str(value)
    if key == "centre":
        return _vector(value, _DIGITS - math.ceil(math.log10(size)))
    if key == "normal":
        return _vector(value, _DIGITS)
    return shown(value)


def _vector(entries: list[float], decimals: int) -> str:
    return shown([round(each, decimals) + 0.0 for each in entries], 12)
