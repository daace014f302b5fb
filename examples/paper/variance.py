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
if options.quick:
    most_points = {1: 600, 2: 1500, 3: 3000}
    sizes, draws = 7, 20
else:
    most_points = {1: 12_000, 2: 12_000, 3: 40_000}
    sizes, draws = 16, None

numbers = {}
for dim, by_cell in RULES.items():
    most = most_points[dim]
    divisions = np.unique(np.geomspace(1, most ** (1 / dim), sizes).astype(int)).tolist()
    comparison = {}
    for cell, rules in by_cell.items():
        meshes = [mq.box(count, cell) for count in divisions]
        results = mq.compare_rules(energy_density, meshes, rules, max_points=most, draws=draws, seed=options.seed)
        for rule, result in results.items():
            name = rule if rule == "MC" or dim == 1 else f"{rule} {cell}"
            comparison[name] = result
    mq.plot_comparison(comparison, title=f"Variance in {dim}D", screenshot=options.out / f"variance_{dim}d.png")
    numbers[f"{dim}D"] = {
        name: {field: np.asarray(values).tolist() for field, values in result._asdict().items()}
        for name, result in comparison.items()
    }
report(options, "variance", numbers)
