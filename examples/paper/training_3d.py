"""Training on the cube, and the paper's second table: the gradient's variance governs convergence, not the loss's.

Monte Carlo matches P2 in points at 1,755, in the loss's variance at 5,320, and in the gradient's at 31,000.
"""

import torch
from figures import histories
from runs import train
from script import parse, report
from tables import noise_row

# float32 halves the time of the two long runs, and its rounding is far below their noise.
CASES = [
    ("MC", 1755, torch.float64),
    ("MC", 5320, torch.float32),
    ("MC", 31_000, torch.float32),
    ("P2", 1755, torch.float64),
]

options = parse(__doc__)
steps, draws = (4, 6) if options.quick else (15_000, 500)
runs = {f"{rule} {points}": train(options, 3, rule, points, steps, dtype) for rule, points, dtype in CASES}
histories(runs, "3D", options.out / "training_3d.png")
report(options, "training_3d", {name: noise_row(run, draws) for name, run in runs.items()})
