"""A network of one's own and Adam, with meshquad's cutoff and nodes, beside a penalty on Monte Carlo or Sobol points.

python benchmarks/networks.py [--steps 4000] [--picture docs/images/race.png]
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch
from heated import Progress, heated_parts, with_gradient
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from solving import timed_solve, warm_up
from timing import print_header, print_row
from torch import nn

import meshquad as mq

NODES, WALL_NODES = 1000, 250
DRAWS = 128  # that a penalty's run goes through in turn. They are made beforehand, and cost it nothing
FIRST_WEIGHT = {"plate": 100, "bracket": 50}  # where the search for the best penalty starts


class Perceptron(nn.Module):
    def __init__(self, part, width=32):
        super().__init__()
        torch.manual_seed(0)
        hidden = [each for size in (part.mesh.dim, width, width) for each in (nn.Linear(size, width), nn.Tanh())]
        self.layers = nn.Sequential(*hidden, nn.Linear(width, 1)).double()
        self.centre, self.scale = part.centre, 2 / part.reach

    def forward(self, x):
        return self.layers((x - self.centre) * self.scale)[:, 0]


def checked_steps(steps):
    return set(np.geomspace(10, steps, 40).round())


def train(model, loss, error, steps, progress):
    """Take Adam's steps, which rise to 0.01 and then fall to zero."""
    adam, marks = torch.optim.Adam(model.parameters()), checked_steps(steps)
    for step in range(steps):
        adam.param_groups[0]["lr"] = 1e-2 * min((step + 1) / 50, 1, (1 - step / steps) / 0.8)
        adam.zero_grad()
        loss().backward()
        adam.step()
        if step + 1 in marks:
            progress.measure(error)
    return progress


def with_cutoff(part, rule, steps):
    mesh, model, progress = part.fresh_mesh(), Perceptron(part), Progress()
    trial = mq.Trial(part.problem(mesh), model, cutoff=True)
    loss = mq.RitzLoss(trial, rule, points=NODES, seed=0)
    return train(model, loss, lambda: part.trial_error(trial), steps, progress)


def by_soap(part, steps):
    mesh, model, marks, progress = part.fresh_mesh(), Perceptron(part), checked_steps(steps), Progress()

    def callback(step, trial):
        if step in marks:
            progress.measure(lambda: part.trial_error(trial))

    options = {"optimizer": "soap", "cutoff": True, "rule": "P3", "points": NODES, "steps": steps}
    timed_solve(part.problem(mesh), model=model, callback=callback, **options)
    return progress


def cutoff_alone(part):
    """Give the error of the cutoff's best multiple, which is none of the network's work."""
    gradient, weights = with_gradient(mq.Cutoff(part.mesh, part.held), part.draw.nodes, False)[1], part.draw.weights
    best = ((gradient * part.reference.gradient(part.draw)).sum(1) @ weights) / (gradient.square().sum(1) @ weights)
    return part.error(best * gradient)


def sobol_inside(mesh, count):
    """Give the first points of a scrambled Sobol sequence in the bounding box that lie in the mesh."""
    low, high = torch.tensor(mesh.points.min(0)), torch.tensor(mesh.points.max(0))
    in_box = round(1.02 * count * float((high - low).prod()) / mesh.measure) + 100
    x = torch.lerp(low, high, torch.quasirandom.SobolEngine(mesh.dim, True, 0).draw(in_box, dtype=torch.float64))
    return x[mesh._locator.locate(x.numpy(), 0.0)[0] >= 0][:count]


def plain_draws(part, sobol):
    """Make draws of nodes inside and then on the wall, with their weights and the source."""
    wall = mq.Quadrature(part.wall, "P0" if sobol else "MC", points=WALL_NODES, seed=0)
    if sobol:
        x = sobol_inside(part.mesh, DRAWS * NODES).view(DRAWS, NODES, -1)
        weights = torch.full(x.shape[:2], part.mesh.measure / NODES, dtype=x.dtype)
    else:
        x, weights = mq.Quadrature(part.mesh, "MC", points=NODES, seed=0).sample(DRAWS)
    each_draw = zip(x, weights, *wall.sample(DRAWS), strict=True)
    return [(torch.cat([x, on_wall]), inside, part.source(x), outside) for x, inside, on_wall, outside in each_draw]


def with_penalty(part, draws, weight, steps):
    """Add weight / 2 × ∫ u² over the wall to the energy, in units of half the part's length."""
    model, draws = Perceptron(part), itertools.cycle(draws)

    def loss():
        x, inside, source, on_wall = next(draws)
        u, gradient = with_gradient(model, x)
        energy = (gradient[:NODES].square().sum(1) / 2 - source * u[:NODES]) @ inside
        return energy + weight / part.reach / 2 * (u[NODES:].square() @ on_wall)

    return train(model, loss, lambda: part.model_error(model), steps, Progress())


def best_penalty(part, sobol, steps):
    """Try whole runs with weights a factor of 2 apart, until the best has a worse one on both sides."""
    draws, runs, best = plain_draws(part, sobol), {}, FIRST_WEIGHT[part.name]
    while untried := [weight for weight in (best, best / 2, best * 2) if weight not in runs]:
        runs[untried[0]] = with_penalty(part, draws, untried[0], steps)
        best = min(runs, key=lambda weight: runs[weight].errors[-1])
    return best, runs[best]


def draw(path, part, ours, monte_carlo, sobol):
    figure = Figure(figsize=(6.4, 3.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    curves = (
        (monte_carlo, "Monte Carlo points and a penalty", "#999999"),
        (sobol, "Sobol points and a penalty", "#e69f00"),
        (ours, "meshquad's nodes and cutoff", "#0072b2"),
    )
    for run, name, colour in curves:
        errors = 100 * np.array(run.errors)
        axes.semilogy(run.seconds, errors, color=colour, linewidth=2, label=f"{name}: {errors[-1]:.1f} %")
    axes.set(xlabel="seconds, with meshquad's set-up", ylabel="true error in ∇u", xlim=0)
    axes.set_title(f"One network and Adam, for heat in a 3D {part.name}", loc="left")
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g} %", minor_formatter=NullFormatter())
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=4000)
    parser.add_argument("--picture", type=Path, default=Path("docs/images/race.png"))
    arguments = parser.parse_args()
    steps = arguments.steps
    warm_up()
    print_header("part", "training", "final error", "seconds", "meshquad's seconds to that error", "sooner")
    for part in heated_parts():
        with_cutoff(part, "P3", 10)  # loads torch's optimisers and the kernels
        ours, peers = with_cutoff(part, "P3", steps), []

        def row(name, run, *beside, part=part):
            print_row(part.name, name, f"{run.errors[-1]:.1%}", f"{run.seconds[-1]:.1f}", *(beside or ("", "")))

        for name in ("Monte Carlo", "Sobol"):
            weight, run = best_penalty(part, name == "Sobol", steps)
            row(f"{name}, penalty {weight:g}", run, *ours.beside(run.errors[-1], run.seconds[-1]))
            peers.append(run)
        row("**meshquad:** P3 and the cutoff", ours)
        row("the same on Monte Carlo nodes", with_cutoff(part, "MC", steps))
        row("the same by SOAP", by_soap(part, steps))
        print_row(part.name, "none: the cutoff's best multiple", f"{cutoff_alone(part):.1%}", "", "", "")
    draw(arguments.picture, part, ours, *peers)


if __name__ == "__main__":
    main()
