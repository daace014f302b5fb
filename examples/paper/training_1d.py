"""Training on the interval with MC, P0, P1 and P3, at 6, 32 and 252 points. P3 gets 30 points in place of 32."""

from figures import histories, panels, pointwise_errors
from runs import train
from script import parse, report

STEPS = {6: 100_000, 32: 25_000, 252: 10_000}

options = parse(__doc__)
figure, rows = panels(3, 2)
numbers = {}
for (points, steps), (left, right) in zip(STEPS.items(), rows, strict=True):
    runs = {rule: train(options, 1, rule, points, 24 if options.quick else steps) for rule in ("MC", "P0", "P1", "P3")}
    histories(runs, f"1D, {points} points", options.out / f"training_1d_{points}.png")
    pointwise_errors(runs, left, right)
    left.set_title(f"{points} points", loc="left")
    numbers[str(points)] = {rule: run.summary() for rule, run in runs.items()}
figure.savefig(options.out / "training_1d_errors.png")
report(options, "training_1d", numbers)
