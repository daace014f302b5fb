"""A biased rule of degree 1 leads to a wrong solution, where the unbiased P1 converges. Prints the H¹ errors."""

import json

import numpy as np
import torch
from figures import histories, panels, pointwise_errors
from model import exact_gradient, least_energy, source
from runs import train
from script import parse, report

import meshquad as mq

CELLS = 32  # for training
DENSITY_CELLS = 4  # for measuring W
BINS = 160
SAMPLES_IN_BIN = 100  # of W's closed form


def density(x, cells):
    """Give the biased rule's W(x) in closed form, on a uniform mesh."""
    t = np.abs(2 * (x * cells % 1) - 1)
    return 2 + 2 * t * np.log(t / (1 + t))


def biased_minimiser():
    """Give the H¹ error and the mean loss of the function that the biased rule favours: -(W u′)′ = W f."""
    nodes, weights = mq.Quadrature(mq.box(2000 * CELLS), "gauss1").sample()
    w = torch.from_numpy(density(nodes[:, 0].numpy(), CELLS))
    load = source(nodes) * w * weights
    flux = load / 2 - load.cumsum(0)  # W u′ at each midpoint, but for a constant
    constant = (flux / w).sum() / (1 / w).sum()  # which makes u(1) = u(0)
    slope = (flux - constant) / w
    truth = exact_gradient(nodes)[:, 0]
    return {"h1_error": float((slope - truth).norm() / truth.norm()), "loss": float(-(w * slope**2) @ weights / 2)}


options = parse(__doc__)
steps, draws = (400, 5000) if options.quick else (50_000, 200_000)
runs = {rule: train(options, 1, rule, 2 * CELLS, steps) for rule in ("P1", "biased")}
histories(runs, f"An unbiased and a biased rule, on {CELLS} cells", options.out / "bias.png")

figure, (left, middle, right) = panels(1, 3)
pointwise_errors(runs, left, middle)
bins = mq.box(BINS)
x = (np.arange(BINS * SAMPLES_IN_BIN) + 0.5) / (BINS * SAMPLES_IN_BIN)
details = {"least_energy": least_energy(1), "biased_minimiser": biased_minimiser()}
for rule, expected in {"P1": np.ones_like(x), "biased": density(x, DENSITY_CELLS)}.items():
    measured = mq.bias_density(mq.Quadrature(mq.box(DENSITY_CELLS), rule, seed=options.seed), bins, draws=draws)
    right.plot(measured.centres, measured.density, ".", markersize=4)
    right.plot(x, expected, "k", linewidth=0.6)
    gaps = measured.density - expected.reshape(BINS, -1).mean(1)
    misfit = {
        "density_gap": np.abs(gaps).max(),
        "density_gap_in_stderr": np.sqrt(np.mean((gaps / measured.stderr) ** 2)),
    }
    details[rule] = runs[rule].summary() | misfit
right.set(xlabel="x", ylabel=f"W on {DENSITY_CELLS} cells: measured, and closed form")
figure.savefig(options.out / "bias_errors.png")
(options.out / "bias_details.json").write_text(json.dumps(details, indent=1) + "\n")

report(options, "bias", {rule: run.errors.h1_error[-1] for rule, run in runs.items()})
