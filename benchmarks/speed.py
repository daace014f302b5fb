"""Single steps: Adam's beside autograd and its own draw, Gauss-Newton's beside its algebra, and the command's start."""

import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import cases
import torch
from timing import best_seconds

import meshquad as mq
from meshquad.ritz.network.products import cholesky, gram
from meshquad.threads import one_blas_thread


def paper_step(mesh, rule, source):
    """A function that takes one step of the paper's recipe, with its draw."""
    trial = mq.Trial(mq.Poisson(mesh, source=source, dirichlet=0), network="paper", cutoff=True, seed=0)
    loss, adam = mq.RitzLoss(trial, rule, seed=0), mq.Adam(trial.parameters(), 20_000)
    return lambda: (loss.backward(), adam.step())


def seconds_each(count, *functions):
    """Draws are made in batches, so `count` calls are timed together."""

    def repeated(function):
        def run():
            for _ in range(count):
                function()

        return run

    return [seconds / count for seconds in best_seconds(*map(repeated, functions), repeats=9)]


def training():
    mesh = mq.box(17, "triangle")
    layers = [torch.nn.Linear(a, b) for a, b in ((2, 30), (30, 30), (30, 30), (30, 1))]
    network = torch.nn.Sequential(*[part for layer in layers for part in (layer, torch.nn.Tanh())][:-1]).double()
    quadrature, adam = mq.Quadrature(mesh, "P2", seed=0), torch.optim.Adam(network.parameters())

    def plain():
        x, weights = quadrature.sample()
        source = torch.sin(torch.pi * x[:, 0]) * x[:, 1]
        u = network(x.requires_grad_() - 0.5)[:, 0] * 45**0.5 * torch.mul(*(x * (1 - x)).unbind(1))
        (gradient,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        adam.zero_grad()
        ((gradient.square().sum(1) / 2 - source * u) @ weights).backward()
        adam.step()

    ours, theirs = seconds_each(56, paper_step(mesh, "P2", "sin(pi*x)*y"), plain)
    print(f"Adam step, 2,312 points: {ours * 1e3:.2f} ms, autograd {theirs * 1e3:.2f} ms: {theirs / ours:.2f}×")


def small_draw():
    mesh = mq.box(32)
    draw, step = seconds_each(512, mq.Quadrature(mesh, "P1", seed=0).sample, paper_step(mesh, "P1", "sin(pi*x)"))
    print(f"P1 on 32 cells: a draw {draw * 1e6:.1f} µs, a training step {step * 1e6:.0f} µs: {draw / step:.1%}")


def gauss_newton(name, problem, network, count):
    optimizer, pairs = mq.GaussNewton(mq.Trial(problem, network=network, seed=0), seed=0), []
    stepper, rough = optimizer._stepper, []
    for _ in range(1 + count):
        rough.append(stepper.in_float32)
        start = time.perf_counter()
        optimizer.step()
        seconds, jacobian = time.perf_counter() - start, stepper.metric.draw(stepper._stream).jacobian
        start = time.perf_counter()
        with one_blas_thread():  # as in a step
            matrix = gram(jacobian)
            cholesky(matrix, matrix.diagonal().mean())
        pairs.append((seconds, time.perf_counter() - start))
    step, algebra = map(statistics.mean, zip(*pairs[1:], strict=True))
    print(
        f"Gauss-Newton step, {name}, {len(jacobian):,} parameters: {step * 1e3:.0f} ms, "
        f"JᵀJ and its factorisation {algebra * 1e3:.0f} ms: {step / algebra:.2f}×; "
        f"that is in float64, and {sum(rough[1:])} of the {count} steps made JᵀJ in float32"
    )


def start_up():
    commands = [Path(sys.executable).with_name("meshquad"), "--help"], [sys.executable, "-c", "import torch"]
    ours, theirs = best_seconds(
        *(partial(subprocess.run, each, check=True, capture_output=True) for each in commands), repeats=3
    )
    print(f"meshquad --help: {ours * 1e3:.0f} ms, import torch {theirs * 1e3:.0f} ms: {theirs / ours:.0f}×")


if __name__ == "__main__":
    training()
    small_draw()
    gauss_newton("square", cases.square()[0], None, 20)
    gauss_newton("cube", cases.cube()[0], None, 8)
    gauss_newton("square", cases.square()[0], [30, 30, 30], 4)
    start_up()
