"""Describe a mesh: its cells, measure, groups and worst cell quality."""

from argparse import ArgumentParser, Namespace

from .options import add_json, add_mesh, add_reading, mesh_of
from .printing import report, say, shown, table

EXAMPLE = "meshquad info example:plate"


def add_arguments(parser: ArgumentParser) -> None:
    add_mesh(parser)
    add_reading(parser)
    add_json(parser)


def run(arguments: Namespace) -> None:
    from ..io.describe import describe

    facts = describe(mesh_of(arguments))
    if arguments.json:
        report(facts, as_json=True)
        return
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
    say()
    if not facts["groups"]:
        say("The mesh has no groups.")
        return
    columns = {"name": "group", "number": "number", "dim": "dimension", "n_cells": "cells", "measure": "measure"}
    rows = [["-" if group[key] is None else _cell(key, group[key]) for key in columns] for group in facts["groups"]]
    table([list(columns.values()), *rows])


def _cell(key: str, value: object) -> str:
    return str(value) if key == "number" else shown(value)
