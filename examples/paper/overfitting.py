"""A fixed rule is overfitted: with 20 midpoints, the loss falls far below the least energy."""

import torch
from figures import LINE, panels
from model import exact, exact_gradient, least_energy
from runs import train
from script import parse, report

options = parse(__doc__)
run = train(options, 1, "gauss1", 20, 800 if options.quick else 4000)
midpoints, least = run.quadrature.sample()[0], least_energy(1)

figure, (values, slopes, losses) = panels(1, 3)
with torch.no_grad():
    curves, marks = run.trial.evaluate(LINE), run.trial.evaluate(midpoints)
for axes, label, truth, curve, mark in zip(
    (values, slopes), ("u", "u′"), (exact, exact_gradient), curves, marks, strict=True
):
    axes.plot(LINE, curve, label="network")
    axes.plot(LINE, truth(LINE), label="exact")
    axes.plot(midpoints, mark, "k.", label="nodes")
    axes.set(xlabel="x", ylabel=label)
values.legend(frameon=False)
losses.plot(run.losses)
losses.axhline(least, color="k", linestyle="--", label="least energy")
losses.set(xlabel="step", ylabel="loss")
losses.legend(frameon=False)
figure.savefig(options.out / "overfitting.png")

numbers = {"least_energy": least, "final_loss": run.losses[-1], "h1_error": run.errors.h1_error[-1]}
report(options, "overfitting", numbers)
