"""A PINN for advection and diffusion, -0.1 Δu + b·∇u = f, on a plate with holes.

`Cutoff` makes u equal to its data on the rims of two holes, whatever the weights. The other walls get a flux, as a
penalty. The data are manufactured from a known solution, against which the result is checked.
"""

import sys

import torch

import meshquad as mq

STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 1500
DIFFUSION, WIND = 0.1, torch.tensor([1.0, 0.3], dtype=torch.float64)

plate = mq.example("plate")
phi = mq.Cutoff(plate, ["hot", "cold"])
torch.manual_seed(0)
layers = [torch.nn.Linear(2, 32), torch.nn.Tanh(), torch.nn.Linear(32, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1)]
network = torch.nn.Sequential(*layers).double()


def gradient(values, x):
    return torch.autograd.grad(values.sum(), x, create_graph=True)[0]


def operator(values, x):
    slope = gradient(values, x)
    return slope @ WIND - DIFFUSION * sum(gradient(slope[:, axis], x)[:, axis] for axis in range(2))


# The solution is x y on the two circles, and the network must find all the rest.
circles = [
    (torch.tensor(rim.mean(0)), torch.tensor(rim - rim.mean(0)).norm(dim=1).mean())
    for rim in (plate.group(name).points for name in ("hot", "cold"))
]


def exact(x):
    bumps = [torch.tanh(2 * ((x - centre).norm(dim=1) - radius)) for centre, radius in circles]
    return x.prod(1) + bumps[0] * bumps[1] * torch.cos(2 * x[:, 0] - x[:, 1])


def u(draw):
    return draw.nodes.prod(1) + phi(draw) * network(2 * draw.nodes - torch.tensor([2.0, 1.0]))[:, 0]


# A squared residual wants positive weights, which P1 has.
inside = mq.Quadrature(plate, "P1", points=400, seed=0)
free = plate.with_boundaries({"free": lambda x: phi(x) > 1e-3}).group("free")
wall = mq.Quadrature(free, "P1", points=100, seed=0)
adam = torch.optim.Adam(network.parameters(), lr=1e-2)
schedule = torch.optim.lr_scheduler.LinearLR(adam, 1, 0.01, STEPS)
for _ in range(STEPS):
    draw, edge = inside.draw(), wall.draw(normals=True)
    x, y = draw.nodes.requires_grad_(), edge.nodes.requires_grad_()
    residual = operator(u(draw), x) - operator(exact(x), x).detach()
    flux = (gradient(u(edge) - exact(y), y) * edge.normals).sum(1)
    adam.zero_grad()
    (residual.square() @ draw.weights + flux.square() @ edge.weights).backward()
    adam.step()
    schedule.step()

draw = mq.Quadrature(plate, "P1", seed=1).draw()
with torch.no_grad():
    truth = exact(draw.nodes)
    for name, values in (("without the network", draw.nodes.prod(1)), ("with it", u(draw))):
        error = ((values - truth).square() @ draw.weights / (truth.square() @ draw.weights)).sqrt()
        print(f"relative L² error {name}: {error:.3f}")
