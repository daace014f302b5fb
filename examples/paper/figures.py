"""The figures that several scripts draw."""

import torch
from matplotlib.figure import Figure
from model import exact, exact_gradient, least_energy
from runs import last_of

import meshquad as mq

LINE = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None]


def panels(rows, columns):
    figure = Figure(figsize=(12, 1 + 2.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def histories(runs, title, path):
    """Draw the errors and losses of some runs, which have the same dimension and length."""
    first = next(iter(runs.values()))
    least = least_energy(first.quadrature.mesh.dim)
    last = last_of(len(first.losses))
    errors = {name: run.errors for name, run in runs.items()}
    losses = {name: run.losses for name, run in runs.items()}
    mq.plot_histories(errors, losses=losses, least=least, last=last, title=title, screenshot=path)


@torch.no_grad()
def pointwise_errors(runs, left, right):
    """Draw the errors in u and in u′ along the interval."""
    for name, run in runs.items():
        u, gradient = run.trial.evaluate(LINE)
        left.plot(LINE, u - exact(LINE), label=name, linewidth=1)
        right.plot(LINE, gradient - exact_gradient(LINE), linewidth=1)
    left.set(xlabel="x", ylabel="u − exact")
    right.set(xlabel="x", ylabel="u′ − exact")
    left.legend(frameon=False, ncols=2)
