"""The solver's true errors, its own estimates of them, and its seconds: by default, and for the network alone.

python benchmarks/solver.py [--seeds 1] [CASE ...]

Errors are relative, in the H¹ seminorm, and for the worst seed. Ratios are of the estimate to the true error in the
energy norm. Seconds are the median.
"""

import argparse
import statistics

import cases
from solving import timed_solve, warm_up
from timing import print_header, print_row

CASES = {
    "square": "the paper's square",
    "eight_cells": "the same on 8 triangles",
    "cube": "the paper's cube",
    "l_shape": "−Δu = 1 on the L-shape",
    "annulus": "a curved annulus, with a Robin condition",
    "straight_interface": "conductivities 1 : 100",
    "kirsch": "Kirsch's plate with a hole",
}


def figures(problem, truth, seeds, elements):
    """Give the error, the ratio, the seconds, and the estimate of the network's error."""
    runs = []
    for seed in range(seeds):
        solution, watch = timed_solve(problem, seed, elements=elements)
        h1, energy = truth.errors(solution)
        runs.append((h1, solution.error_estimate / energy, watch.seconds, solution.network_error))
    errors, ratios, seconds, alone = zip(*runs, strict=True)
    ratio = f"{min(ratios):.2f}" + (f" to {max(ratios):.2f}" if seeds > 1 else "")
    return f"{max(errors):.1e}", ratio, f"{statistics.median(seconds):.1f}", f"{max(alone):.1e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE", help="a function in cases.py")
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    warm_up()
    by_default = "default", "its network's estimate", "ratio", "seconds"
    print_header("problem", *by_default, "the network alone", "ratio", "seconds")
    for name in arguments.cases:
        case = getattr(cases, name)()
        error, ratio, seconds, network_error = figures(*case, arguments.seeds, elements=True)
        alone = [""] * 3 if name == "eight_cells" else figures(*case, arguments.seeds, elements=False)[:3]
        print_row(CASES.get(name, name), error, network_error, ratio, seconds, *alone)


if __name__ == "__main__":
    main()
