"""One step of Adam on `RitzLoss`, with its draw and its cutoff, beside the bare network's step on fixed nodes."""

from functools import partial

import torch
from heated import heated_parts, with_gradient
from networks import Perceptron
from timing import best_seconds, print_header, print_row

import meshquad as mq

STEPS = 32  # draws are made in batches, so this many steps are timed together


def steps(loss, adam):
    for _ in range(STEPS):
        adam.zero_grad()
        loss().backward()
        adam.step()


def row(part, name, trial, rule, points):
    loss, model = mq.RitzLoss(trial, rule, points=points, seed=0), Perceptron(part)
    x, weights = mq.Quadrature(part.mesh, "MC", points=loss.n_points, seed=0).sample()
    source = part.source(x)

    def bare():
        u, gradient = with_gradient(model, x)
        return (gradient.square().sum(1) / 2 - source * u) @ weights

    runs = [partial(steps, each, torch.optim.Adam(own.parameters())) for each, own in ((loss, trial), (bare, model))]
    ours, theirs = (1e3 * seconds / STEPS for seconds in best_seconds(*runs, repeats=5))
    print_row(part.name, name, f"{loss.n_points:,} of {rule}", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}")


if __name__ == "__main__":
    print_header("part", "network", "nodes", "ms a step", "the bare network's", "times as long")
    for part in heated_parts():
        own = mq.Trial(part.problem(), Perceptron(part), cutoff=True)
        for rule, points in (("P2", 1000), ("P2", 4000), ("P3", 4000)):
            row(part, "your own", own, rule, points)
        compiled = mq.Trial(part.problem(), network="paper", cutoff=True, seed=0)
        row(part, "the paper's, compiled", compiled, "P2", 1000)
