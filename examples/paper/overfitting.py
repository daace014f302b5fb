"""A fixed rule is overfitted: with 20 midpoints, the loss falls far below the least energy."""

import torch
from figures import LINE, panels
from model import exact, exact_gradient, least_energy
from runs import train
from script import parse, report

options = parse(__doc__)
run = train(options, 1, "gauss1", 20, 800 if options.quick else 4000)
midpoints, _ = run.quadrature.sample()
least = least_energy(1)

figure, (values, slopes, losses) = panels(1, 3)
with torch.no_grad():
    u, slope = run.trial.evaluate(LINE)
    u_at_nodes, slope_at_nodes = run.trial.evaluate(midpoints)
for axes, label, network, truth, at_nodes in (
    (values, "u", u, exact(LINE), u_at_nodes),
    (slopes, "u′", slope, exact_gradient(LINE), slope_at_nodes),
):
    axes.plot(LINE, network, label="network")
    axes.plot(LINE, truth, label="exact")
    axes.plot(midpoints, at_nodes, "k.", label="nodes")
    axes.set(xlabel="x", ylabel=label)
values.legend(frameon=False)
losses.plot(run.losses)
losses.axhline(least, color="k", linestyle="--", label="least energy")
losses.set(xlabel="step", ylabel="loss")
losses.legend(frameon=False)
figure.savefig(options.out / "overfitting.png")

numbers = {"least_energy": least, "final_loss": run.losses[-1], "h1_error": run.errors.h1_error[-1]}
report(options, "overfitting", numbers)
