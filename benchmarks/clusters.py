"""A few thousand nodes on a part that has far more cells, beside Monte Carlo and Sobol's points.

python benchmarks/clusters.py [variance] [speed]
"""

import sys

import torch
from cases import from_script
from heated import with_gradient
from parts import BLOCK
from timing import Stopwatch, best_seconds, forget_peak, in_own_process, peak_bytes, print_header, print_row
from torch import nn

import meshquad as mq

NODES = 4000
DIRECTION = torch.tensor([3.0, 4.0, 2.0], dtype=torch.float64)
RULES = ("MC", "Sobol", "P0", "P2", "P5")


class SobolInBox:
    """Freshly scrambled Sobol points in the bounding box, of which those inside the mesh are kept."""

    def __init__(self, mesh, points):
        self.locator, self.seed = mesh._locator, 0
        self.low, self.high = torch.tensor(mesh.points.min(0)), torch.tensor(mesh.points.max(0))
        self.volume = float((self.high - self.low).prod())
        self.count = round(points * self.volume / mesh.measure)

    def sample(self):
        self.seed += 1
        engine = torch.quasirandom.SobolEngine(len(self.low), scramble=True, seed=self.seed)
        x = torch.lerp(self.low, self.high, engine.draw(self.count, dtype=torch.float64))
        x = x[self.locator.locate(x.numpy(), 0.0)[0] >= 0]
        return x, torch.full((len(x),), self.volume / self.count, dtype=x.dtype)


def nodes_of(mesh, rule):
    return SobolInBox(mesh, NODES) if rule == "Sobol" else mq.Quadrature(mesh, rule, points=NODES, seed=0)


def network():
    torch.manual_seed(0)
    hidden = [module for size in (3, 30, 30) for module in (nn.Linear(size, 30), nn.Tanh())]
    return nn.Sequential(*hidden, nn.Linear(30, 1)).double()


def scaled(x):
    """Map the block into [-1, 1]³."""
    return (x - x.new_tensor([2.5, 1.5, 0.75])) / 2.5


def energy(model, x, weights, sharpness=2):
    u, gradient = with_gradient(lambda y: model(sharpness * y)[:, 0], scaled(x))
    return (gradient.square().sum(1) / 2 - 0.1 * u) @ weights


def variance(block):
    model, plain = network(), None

    def integrals(x, weights):
        phase = scaled(x) @ DIRECTION
        gradients = [torch.autograd.grad(energy(model, x, weights, each), model.parameters()) for each in (2, 8)]
        return phase.cos() @ weights, weights[phase > 0.3].sum(), *map(nn.utils.parameters_to_vector, gradients)

    print_header("nodes", "a wave", "a step", "a smooth network's gradient", "a sharp one's", "ms a draw")
    for rule in RULES:
        nodes = nodes_of(block, rule)
        draws = [integrals(*nodes.sample()) for _ in range(200)]
        found = torch.stack([torch.stack(each).var(0).sum() for each in zip(*draws, strict=True)])
        plain = found if plain is None else plain
        (seconds,) = best_seconds(lambda nodes=nodes: [nodes.sample() for _ in range(32)], repeats=3)
        print_row(rule, *(f"{float(f'{gain:.2g}'):,.0f}" for gain in plain / found), f"{1000 * seconds / 32:.1f}")


def set_up_and_draw(divisions):
    mesh, model = mq.box(divisions, "tetra"), network()
    adam = torch.optim.Adam(model.parameters())
    mq.Quadrature(mq.box(4, "tetra"), "P2", points=100)
    forget_peak()
    with Stopwatch() as setting_up:
        nodes = mq.Quadrature(mesh, "P2", points=NODES, seed=0)
    memory, fixed = peak_bytes(), nodes.sample()

    def steps():
        for _ in range(32):
            adam.zero_grad()
            energy(model, *fixed).backward()
            adam.step()

    draw, step = best_seconds(lambda: [nodes.sample() for _ in range(32)], steps)
    figures = f"{setting_up.seconds:.1f}", f"{memory / 1e9:.1f}", f"{1000 * draw / 32:.2f}", f"{draw / step:.2f}"
    return f"{mesh.n_cells:,}", *figures


def speed(block):
    print_header(
        "tetrahedra",
        "seconds to set up P2",
        "GB, with torch and the mesh",
        "ms a draw",
        "over an Adam step on its nodes",
    )
    for divisions in (18, 59):
        print_row(*in_own_process(set_up_and_draw, divisions))


if __name__ == "__main__":
    part = from_script(BLOCK, 0.15, order=1)
    for table in (variance, speed):
        if table.__name__ in sys.argv[1:] or not sys.argv[1:]:
            table(part)
