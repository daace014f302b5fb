"""Sampling and a training step, each beside its peer in one run."""

import skfem
import torch
from timing import best_seconds

import meshquad as mq


def sampling(cell, divisions):
    mesh = mq.box(divisions, cell)
    quadrature = mq.Quadrature(mesh, "P2", seed=0)
    peer = {"triangle": skfem.MeshTri, "tetra": skfem.MeshTet}[cell](mesh.points.T.copy(), mesh.cells[cell].T.copy())
    mapping = skfem.MappingAffine(peer)
    nodes, weights = skfem.quadrature.get_quadrature(peer.refdom, 3 if cell == "triangle" else 4)
    ours, theirs = best_seconds(quadrature.sample, lambda: (mapping.F(nodes), abs(mapping.detDF(nodes)) * weights))
    ours, theirs = ours / quadrature.n_points, theirs / (len(weights) * mesh.n_cells)
    print(f"P2 on {mesh.n_cells:,} {cell}: {ours * 1e9:.1f} ns, scikit-fem {theirs * 1e9:.1f}: {theirs / ours:.2f}×")


def training():
    mesh = mq.box(17, "triangle")
    trial = mq.Trial(mq.Poisson(mesh, source="sin(pi*x)*y", dirichlet=0), network="paper", cutoff=True, seed=0)
    loss, adam = mq.RitzLoss(trial, "P2", seed=0), mq.Adam(trial.parameters(), 20_000)
    layers = [torch.nn.Linear(a, b) for a, b in ((2, 30), (30, 30), (30, 30), (30, 1))]
    network = torch.nn.Sequential(*[part for layer in layers for part in (layer, torch.nn.Tanh())][:-1]).double()
    quadrature, plain_adam = mq.Quadrature(mesh, "P2", seed=0), torch.optim.Adam(network.parameters())

    def ours():
        for _ in range(56):
            loss.backward()
            adam.step()

    def plain():
        for _ in range(56):
            x, weights = quadrature.sample()
            source = torch.sin(torch.pi * x[:, 0]) * x[:, 1]
            u = network(x.requires_grad_() - 0.5)[:, 0] * (45**0.5 * x * (1 - x)).prod(1)
            (gradient,) = torch.autograd.grad(u.sum(), x, create_graph=True)
            plain_adam.zero_grad()
            ((gradient.square().sum(1) / 2 - source * u) @ weights).backward()
            plain_adam.step()

    a, b = best_seconds(ours, plain, repeats=4)
    print(f"Adam step, {loss.n_points} points: {a / 56 * 1e3:.2f} ms, autograd {b / 56 * 1e3:.2f} ms: {b / a:.2f}×")


if __name__ == "__main__":
    sampling("triangle", 708)
    sampling("tetra", 59)
    training()
