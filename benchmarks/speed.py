"""Single steps: Adam's beside autograd and its own draw, Gauss-Newton's beside its algebra, and the command's start."""

import statistics
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import cases
import torch
from timing import best_seconds, print_header, print_row

import meshquad as mq
from meshquad.ritz.training.metric import cholesky, gram
from meshquad.rules import Stream
from meshquad.support.threads import one_blas_thread


def report(work, seconds, peer, peer_seconds, ratio):
    ours, theirs = (f"{float(f'{1e3 * each:.3g}'):,g}" for each in (seconds, peer_seconds))
    print_row(work, ours, peer, theirs, ratio)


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
    report("an Adam step", ours, "the same in `torch.autograd`", theirs, f"{theirs / ours:.1f}× faster")


def small_draw():
    mesh = mq.box(32)
    draw, step = seconds_each(512, mq.Quadrature(mesh, "P1", seed=0).sample, paper_step(mesh, "P1", "sin(pi*x)"))
    report("one draw of P1 on 32 cells", draw, "that run's training step", step, f"{draw / step:.1%} of it")


def gauss_newton(name, problem, network, count):
    optimizer, pairs = mq.GaussNewton(mq.Trial(problem, network=network, seed=0), seed=0), []
    stepper, rough = optimizer._stepper, []
    for _ in range(1 + count):
        rough.append(stepper.in_float32)
        start = time.perf_counter()
        optimizer.step()
        seconds, jacobian = time.perf_counter() - start, stepper.metric.draw(Stream(0)).jacobian
        start = time.perf_counter()
        with one_blas_thread():  # as in a step
            matrix = gram(jacobian)
            cholesky(matrix, matrix.diagonal().mean())
        pairs.append((seconds, time.perf_counter() - start))
    step, algebra = map(statistics.mean, zip(*pairs[1:], strict=True))
    work = f"a Gauss-Newton step on the {name}, {len(jacobian):,} parameters; {sum(rough[1:])} of {count} in float32"
    report(work, step, "JᵀJ and its factorisation", algebra, f"{step / algebra:.1f}× as long")


def start_up():
    commands = [Path(sys.executable).with_name("meshquad"), "--help"], [sys.executable, "-c", "import torch"]
    ours, theirs = best_seconds(
        *(partial(subprocess.run, each, check=True, capture_output=True) for each in commands), repeats=3
    )
    report("`meshquad --help`", ours, "`import torch`", theirs, f"{theirs / ours:.0f}× faster")


if __name__ == "__main__":
    print_header("work", "its time, ms", "beside", "its time, ms", "ratio")
    training()
    small_draw()
    gauss_newton("square", cases.square()[0], None, 20)
    gauss_newton("cube", cases.cube()[0], None, 8)
    gauss_newton("square", cases.square()[0], [30, 30, 30], 4)
    start_up()
