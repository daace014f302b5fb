"""The time that the network alone takes to the error of the paper's recipe on its cube, and NGSolve's.

python benchmarks/races.py [--steps 15000]
"""

import argparse
import statistics
import subprocess
import sys
from pathlib import Path

import cases
import torch
from solving import timed_solve, warm_up
from timing import Stopwatch, print_header, print_row

import meshquad as mq

SEEDS = 3


def network_alone(truth, tol, cutoff):
    """Give the worst error and the median seconds, the mesh and the problem included."""
    errors, seconds = [], []
    for seed in range(SEEDS):
        with Stopwatch() as watch:
            problem = mq.Poisson(mq.box(4, "tetra"), source=cases.model_source, dirichlet=0)
            solution, _ = timed_solve(problem, seed, tol=tol, elements=False, cutoff=cutoff)
        errors.append(truth.errors(solution)[0])
        seconds.append(watch.seconds)
    return max(errors), statistics.median(seconds)


def ngsolve(tol):
    command = [sys.executable, Path(__file__).with_name("ngsolve_races.py"), str(tol), str(torch.get_num_threads())]
    return map(float, subprocess.check_output(command).split()[-2:])


def main(steps):
    warm_up()
    problem, truth = cases.model_problem(mq.box(3, "tetra"))
    solution, watch = timed_solve(problem, optimizer="adam", network="paper", rule="P2", steps=steps, tol=0.1)
    tol = truth.errors(solution)[0]

    def row(name, error, seconds):
        print_row(name, f"{error:.1e}", f"{seconds:.3g}", f"{watch.seconds / seconds:,.0f}×")

    print_header("solver", "error", "seconds", "sooner")
    row("the paper's recipe", tol, watch.seconds)
    row("`solve(elements=False)`", *network_alone(truth, tol, cutoff=False))
    row("the same with `cutoff=True`, as the recipe has", *network_alone(truth, tol, cutoff=True))
    row("NGSolve", *ngsolve(tol))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--steps", type=int, default=15_000, help="of the recipe")
    main(parser.parse_args().steps)
