"""The two problems on which networks race, and a clock that follows a training's true error."""

import math
import time
from functools import cached_property

import torch
from solving import timed_solve

import meshquad as mq


class HeatedPart:
    """-Δu = f on an example mesh, with u = 0 on the boundary `held`, or else all round, and no flux elsewhere.

    The source changes sign, so that u is quite unlike the cutoff, which solves the problem with a constant source.
    Its `strength` makes u about 1.
    """

    def __init__(self, name, held, strength):
        self.name, self.held, self.strength = name, held, strength
        self.mesh = self.fresh_mesh()
        self.wall = self.mesh.group(held) if held else self.mesh.boundary()
        low, high = torch.tensor(self.mesh.points.min(0)), torch.tensor(self.mesh.points.max(0))
        self.centre, self.reach = (low + high) / 2, float((high - low).max()) / 2

    def fresh_mesh(self):
        """Read the mesh anew, so that no run gains by what an earlier one has worked out about it."""
        return mq.example(self.name)

    def scaled(self, x):
        """Map the mesh into the cube from -1 to 1."""
        return (x - self.centre.to(x)) / self.reach

    def scaled_source(self, y):
        """The source of the problem on that scaled mesh."""
        return self.strength * (1 + 3 * torch.sin(3 * y[:, :1] + 1) * torch.cos(2 * y[:, 1:2]))

    def source(self, x):
        return self.scaled_source(self.scaled(x))[:, 0] / self.reach**2

    def problem(self, mesh=None):
        return mq.Poisson(mesh or self.mesh, source=self.source, dirichlet={self.held: 0} if self.held else 0)

    @cached_property
    def draw(self):
        """The nodes on which errors are measured."""
        return mq.Quadrature(self.mesh, "P1", points=30_000, seed=1).draw()

    @cached_property
    def reference(self):
        """The solution by finite elements."""
        return timed_solve(self.problem(), tol={2: 2e-4, 3: 5e-3}[self.mesh.dim])[0]

    @cached_property
    def _truth(self):
        return self.reference.gradient(self.draw)

    def error(self, gradient):
        """Give the relative error in the H¹ seminorm of a function that has this gradient at the `draw`."""
        gap, size = (
            (each.square().sum(1) @ self.draw.weights).item() for each in (gradient - self._truth, self._truth)
        )
        return math.sqrt(gap / size)

    @torch.no_grad()
    def trial_error(self, trial):
        return self.error(trial.evaluate(self.draw)[1])

    def model_error(self, function):
        return self.error(with_gradient(function, self.draw.nodes, graph=False)[1])


def with_gradient(function, x, graph=True):
    x = x.detach().requires_grad_()
    u = function(x)
    return u, torch.autograd.grad(u.sum(), x, create_graph=graph)[0]


def heated_parts():
    yield HeatedPart("plate", None, 8)
    yield HeatedPart("bracket", "base", 1)


class Progress:
    """The true errors during a training. The clock runs from when it is made, and stands still while they are found."""

    def __init__(self):
        self.seconds, self.errors = [], []
        self._start = time.perf_counter()

    def measure(self, error):
        """Call a function that gives the error."""
        now = time.perf_counter()
        self.seconds.append(now - self._start)
        self.errors.append(error())
        self._start += time.perf_counter() - now

    def seconds_to(self, error):
        """Give the time from which on every error was at most this, or None."""
        above = [number for number, each in enumerate(self.errors) if not each <= error]
        first = above[-1] + 1 if above else 0
        return self.seconds[first] if first < len(self.seconds) else None

    def beside(self, error, seconds):
        """Give two cells of a table: the time to a peer's final error, and how much sooner than the peer that is."""
        own = self.seconds_to(error)
        return ("never", "") if own is None else (f"{own:.2f}", f"{seconds / own:.1f}×")
