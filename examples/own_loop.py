"""A training loop of your own, around a network of your own: first Adam, then Gauss-Newton."""

import torch

import meshquad as mq


class SineNetwork(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.inner = torch.nn.Linear(2, 24)
        self.outer = torch.nn.Linear(24, 1)

    def forward(self, x):
        return self.outer(torch.sin(3 * self.inner(x)))


torch.manual_seed(0)
mesh = mq.disk(size=0.4)
trial = mq.Trial(mq.Poisson(mesh, dirichlet="exp(x)*cos(y)"), SineNetwork())

loss = mq.RitzLoss(trial, "P2", seed=0)
adam = torch.optim.Adam(trial.parameters(), lr=1e-2)
for _ in range(100):
    adam.zero_grad()
    loss().backward()
    adam.step()
print(f"energy after Adam: {loss().item():.6f}")

newton = mq.GaussNewton(trial, seed=0)
for _ in range(12):
    energy = newton.step()
print(f"energy after Gauss-Newton: {energy:.6f}")

draw = mq.Quadrature(mesh, "P2", seed=0).draw()
gap = trial(draw) - draw.nodes[:, 0].exp() * draw.nodes[:, 1].cos()
print(f"largest error: {gap.abs().max().item():.1e}")
