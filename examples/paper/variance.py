"""Variance against points for the energy of the exact solution: the paper's rules, and those of higher degree."""

import numpy as np
from model import energy_density
from script import parse, report

import meshquad as mq

RULES = {
    1: {"line": ["MC", "P0", "P1", "P3", "P5", "P7"]},
    2: {"quad": ["MC", "P0", "P1", "P3"], "triangle": ["P1", "P2", "P3", "P5", "P7"]},
    3: {"hexahedron": ["MC", "P0", "P1", "P3"], "tetra": ["P1", "P2", "P3", "P5"]},
}

options = parse(__doc__)
numbers = {}
for dim, by_cell in RULES.items():
    most = (600, 1500, 3000)[dim - 1] if options.quick else (12_000, 12_000, 40_000)[dim - 1]
    divisions = np.unique(np.geomspace(1, most ** (1 / dim), 7 if options.quick else 16).astype(int)).tolist()
    settings = {"max_points": most, "draws": 20 if options.quick else None, "seed": options.seed}
    comparison = {}
    for cell, rules in by_cell.items():
        meshes = [mq.box(count, cell) for count in divisions]
        for rule, result in mq.compare_rules(energy_density, meshes, rules, **settings).items():
            comparison[rule if rule == "MC" or dim == 1 else f"{rule} {cell}"] = result
    mq.plot_comparison(comparison, title=f"Variance in {dim}D", screenshot=options.out / f"variance_{dim}d.png")
    numbers[f"{dim}D"] = {
        name: {field: np.asarray(values).tolist() for field, values in result._asdict().items()}
        for name, result in comparison.items()
    }
report(options, "variance", numbers)
