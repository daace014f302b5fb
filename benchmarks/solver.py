"""The default solver's errors, its own estimates of them, and its seconds.

python benchmarks/solver.py [--seeds 5] [--alone] [CASE ...]
"""

import argparse
import statistics
import time

import cases

import meshquad as mq

TARGETS = {
    "square": 2e-5,
    "cube": 5e-4,
    "l_shape": 2e-3,
    "annulus": 1e-3,
    "straight_interface": 1e-3,
    "round_interface": 1e-2,
    "kirsch": 5e-3,
    "bracket": 3e-2,
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("cases", nargs="*", default=TARGETS, metavar="CASE", help="a function in cases.py")
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--alone", action="store_true", help="the network with no elements")
arguments = parser.parse_args()

print("| problem | target | median H¹ error | worst seed | estimate ÷ true error | the network's | steps | seconds |")
print("| --- " * 8 + "|")
for name in arguments.cases:
    problem, truth = getattr(cases, name)()
    runs = []
    for seed in range(arguments.seeds):
        start = time.perf_counter()
        solution = mq.solve(problem, seed=seed, progress=False, elements=not arguments.alone)
        seconds = time.perf_counter() - start
        h1, energy = truth.errors(solution)
        peak = solution.fields([[0, 1]])["stress"][0, 0, 0].item() if name == "kirsch" else 3
        runs.append(
            (h1, solution.error_estimate / energy, solution.network_error, solution.steps, seconds, abs(peak / 3 - 1))
        )
    errors, ratios, alone, steps, seconds, peaks = zip(*runs, strict=True)
    target = f"{TARGETS[name]:.0e}" if name in TARGETS else ""
    note = f"; peak stress {max(peaks):.2%}" if name == "kirsch" else ""
    print(
        f"| {name} | {target} | {statistics.median(errors):.1e} | {max(errors):.1e}{note} "
        f"| {min(ratios):.2f} to {max(ratios):.2f} | {statistics.median(alone):.1e} | {statistics.median(steps):.0f} "
        f"| {statistics.median(seconds):.0f} |",
        flush=True,
    )
