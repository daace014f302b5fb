"""Training on the square with MC and P2 at 128 and 2,312 points, and the paper's first table."""

from figures import histories
from runs import train
from script import parse, report
from tables import noise_row

options = parse(__doc__)
steps, draws = (12, 20) if options.quick else (20_000, 1000)
runs = {f"{rule} {points}": train(options, 2, rule, points, steps) for rule in ("MC", "P2") for points in (128, 2312)}
histories(runs, "2D", options.out / "training_2d.png")
report(options, "training_2d", {name: noise_row(run, draws) for name, run in runs.items()})
