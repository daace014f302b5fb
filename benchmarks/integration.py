"""`integrate` and the rules, measured. Each mode prints a Markdown table.

compare    evaluations and seconds to 1e-4 and 1e-8, with no search, beside the peers (needs the extra "bench")
coverage   how often the 95 % interval holds the truth, over 100 seeds (or the number given)
singular   the same on singularities at loose tolerances, over 20 seeds; and how often a divergent integral converges
search     what the search for narrow features costs, and how often it finds a peak, over 20 seeds
variance   the variance of each rule on the model energy of Taylor and Pardo
"""

import itertools
import math
import sys
import time
import warnings

import numpy as np
import torch
from integration_cases import FAMILIES, PLACES, SMOOTH, case, peak_case, singular_case
from integration_peers import CAP, TOLERANCES, Cost, cubature, extrapolated, monte_carlo, sobol, vegas
from timing import print_header, print_row

import meshquad as mq

CELLS = {1: ("line", "line"), 2: ("quad", "triangle"), 3: ("hexahedron", "tetra")}
MEMBERS = 3  # of each family, in the comparison


def ours(function, truth, mesh):
    def run(rtol, budget):
        start = time.perf_counter()
        estimate = mq.integrate(function, mesh, rtol=rtol, seed=0, max_points=budget, resolution=False)
        half = (estimate.interval[1] - estimate.value) / abs(truth)
        return estimate.converged, (estimate.n_points, half, time.perf_counter() - start)

    costs, runs = [], []
    for rtol in TOLERANCES:
        converged, found = (False, runs[-1]) if runs else run(rtol, CAP)
        if converged or found[0] < CAP / 2:  # with budget to spare, it was rounding that stopped it
            costs.append(Cost(found[0], found[2], "" if converged else ">"))
        else:
            runs = runs or [run(rtol, CAP // 10)[1], found]
            costs.append(extrapolated(runs, rtol))
    return costs


def short(number):
    """Two digits, with a suffix."""
    number = float(f"{number:.2g}")
    if 0 < number < 1e-3:
        return f"{number:.5f}"
    for size, suffix in ((1e9, None), (1e6, "M"), (1e3, "k"), (0, "")):
        if number >= size:
            return f"{number:.0e}".replace("+", "") if suffix is None else f"{number / (size or 1):g}{suffix}"
    return "nan"


def compare():
    peers = {"Sobol": sobol, "vegas": vegas, "Monte Carlo": monte_carlo, "cubature": cubature}
    names, results = ["meshquad, box", "meshquad, simplices", *peers], {}
    for dim in (2, 3):
        meshes = [mq.box(1, cell) for cell in CELLS[dim]]
        for mesh in meshes:
            mq.integrate("exp(9*x)", mesh)  # builds the rules
        for family in FAMILIES:
            members = [case(family, dim, seed) for seed in range(MEMBERS)]
            results[family, dim] = [[ours(*member, mesh) for member in members] for mesh in meshes]
            results[family, dim] += [[peer(*member, dim) for member in members] for peer in peers.values()]
    for i, rtol in enumerate(TOLERANCES):
        print(f"\nTo {rtol:.0e}:".replace("e-0", "e-"))
        print_header("integrand", *names, "best random peer ÷ meshquad")
        for (family, dim), columns in results.items():
            texts, counts = [], []
            for costs in ([member[i] for member in column] for column in columns):
                count, seconds = np.exp(np.log([cost[:2] for cost in costs]).mean(0))
                texts.append(f"{max(cost.mark for cost in costs)}{short(count)} ({short(seconds)})")
                counts.append(count)
            ratios = ["-" if ">" in texts[j] else short(min(counts[2:5]) / counts[j]) for j in (0, 1)]
            print_row(f"{family} {dim}D", *texts, ", ".join(ratios))


def coverage(seeds=100):
    """The seed picks the member of the family, and cycles through cell types, mesh sizes and tolerances."""
    print_header("integrand", "2D", "3D", "RMS error ÷ stderr, 2D", "3D")
    for family in FAMILIES:
        held, scores = [], []
        for dim in (2, 3):
            meshes, found = [mq.box(n, cell) for n in (1, 2, 3, 6) for cell in CELLS[dim]], []
            for seed in range(int(seeds)):
                function, truth = case(family, dim, 1000 + seed)
                rtol = ((1e-4, 1e-6, 1e-8) if family in SMOOTH else (1e-2, 1e-3, 1e-4))[seed % 3]
                estimate = mq.integrate(function, meshes[seed % 8], rtol=rtol, seed=seed, max_points=500_000)
                low, high = estimate.interval
                found.append((low <= truth <= high, ((estimate.value - truth) / estimate.stderr) ** 2))
            share, square = np.mean(found, 0)
            held, scores = [*held, f"{100 * share:.1f} %"], [*scores, f"{math.sqrt(square):.2f}"]
        print_row(family, *held, *scores)


def singular(seeds=20):
    """The seed moves the singularity, and cycles through cell types, mesh sizes and tolerances."""
    tails, seeds = (0.25, 0.5, 0.75, 0.9), range(int(seeds))
    print_header("singularity", *(f"γ = {tail}" for tail in tails), "γ = 1: converged")
    for dim, places in PLACES.items():
        meshes = [mq.box(n, cell) for n in (1, 3) for cell in CELLS[dim]]

        def run(place, tail, seed, dim=dim, meshes=meshes):
            function, truth = singular_case(place, dim, tail, seed)
            rtol = (1e-1, 1e-2, 1e-3)[seed % 3]
            estimate = mq.integrate(function, meshes[seed % 4], rtol=rtol, seed=seed, max_points=300_000)
            return estimate.converged if tail == 1 else estimate.interval[0] <= truth <= estimate.interval[1]

        for place in places:
            print_row(f"{place}, {dim}D", *(sum(run(place, tail, seed) for seed in seeds) for tail in (*tails, 1)))


def search(seeds=20):
    """The cost on exp(x), and the peaks that the interval holds, by their standard deviation over the resolution."""
    shares = (0.2, 0.1, 0.05)
    print_header("mesh", "no search", "default", "resolution", *(f"peaks of {share}" for share in shares))
    for n, cell in ((4, "line"), (4, "quad"), (4, "triangle"), (100, "triangle"), (2, "hexahedron"), (2, "tetra")):
        mesh, costs = mq.box(n, cell), []
        mq.integrate("exp(x)", mesh)  # builds the rules
        for options in ({"resolution": False}, {}):
            start = time.process_time()
            estimate = mq.integrate("exp(x)", mesh, seed=0, **options)
            costs.append(f"{short(estimate.n_points)} ({short(time.process_time() - start)})")
        held = dict.fromkeys(shares, 0)
        for share, seed in itertools.product(shares, range(int(seeds))):
            function, truth = peak_case(mesh.dim, share * estimate.resolution, seed)[0]
            low, high = mq.integrate(function, mesh, rtol=1e-2, seed=seed).interval
            held[share] += low <= truth <= high
        print_row(f"{mesh.n_cells:,} {cell}", *costs, f"{estimate.resolution:.2g}", *held.values())


def model_energy(x):
    """½|∇u|² + u Δu, for u = 10 (|x - ½|² - 1/16) Π sin(π x)."""
    arms, sines = x - 0.5, torch.sin(torch.pi * x)
    bowl, product = arms.square().sum(-1) - 1 / 16, 10 * sines.prod(-1)
    slopes, dim = torch.pi * torch.cos(torch.pi * x) / sines, x.shape[-1]
    gradient = product[..., None] * (2 * arms + bowl[..., None] * slopes)
    laplacian = product * (2 * dim + 4 * (arms * slopes).sum(-1) - dim * torch.pi**2 * bowl)
    return gradient.square().sum(-1) / 2 + laplacian * bowl * product


def variance():
    print_header("cells", "rule", "points", "variance", "P2's ÷ this")
    cases = {
        "triangle": {"P2": 17, "MC": 34, "P1": 20, "P3": 9, "P5": 8, "P7": 6, "P9": 5},
        "tetra": {"P2": 6, "MC": 14, "P1": 9, "P3": 5, "P5": 4, "P7": 3},
    }
    for cell, divisions in cases.items():
        found = {}
        for rule, n in divisions.items():
            quadrature = mq.Quadrature(mq.box(n, cell), rule, seed=0)
            draws = (quadrature.sample(50) for _ in range(8))
            found[rule] = float(torch.cat([(model_energy(x) * weights).sum(1) for x, weights in draws]).var())
            print_row(cell, rule, f"{quadrature.n_points:,}", f"{found[rule]:.1e}", short(found["P2"] / found[rule]))


if __name__ == "__main__":
    modes = {mode.__name__: mode for mode in (compare, coverage, singular, search, variance)}
    if len(sys.argv) < 2 or sys.argv[1] not in modes:
        sys.exit(__doc__)
    warnings.simplefilter("ignore", mq.MeshquadWarning)
    modes[sys.argv[1]](*sys.argv[2:])
