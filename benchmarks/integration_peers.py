"""What the peers of `integrate` spend to reach each tolerance.

A random method has reached it when twice its standard error is that share of the integral. Sobol points and Monte
Carlo are told the right sample size beforehand, and pay nothing for an error bar.
"""

import functools
import time
from typing import NamedTuple

import numpy as np
from scipy import integrate
from scipy.stats import qmc

TOLERANCES = (1e-4, 1e-8)
CAP = 3_000_000  # evaluations in one run
_OCTAVES, _SCRAMBLES = 19, 8


class Cost(NamedTuple):
    evaluations: float
    seconds: float
    mark: str = ""  # "~" extrapolated, ">" stopped short, "!" claimed the tolerance but missed it


def extrapolated(runs, rtol, law=None):
    """By the power law through runs (evaluations, relative half-width, seconds). A slope near `law` is taken as it."""
    counts, errors, seconds = np.transpose(runs)
    slope, level = np.polyfit(np.log(counts), np.log(errors), 1)
    if law is not None and slope < 0.75 * law:
        slope, level = law, np.mean(np.log(errors) - law * np.log(counts))
    count = np.exp((np.log(rtol) - level) / min(slope, -0.1))
    return Cost(count, count * seconds[-1] / counts[-1], "~" if count > counts[-1] else "")


@functools.cache
def _sobol_points(dim):
    start = time.perf_counter()
    # With the default 30 bits, the points' rounding would bias the mean by about 1e-9.
    points = [qmc.Sobol(dim, bits=52, seed=seed).random_base2(_OCTAVES) for seed in range(_SCRAMBLES)]
    return points, (time.perf_counter() - start) / _SCRAMBLES


def sobol(function, truth, dim):
    points, making = _sobol_points(dim)
    counts, start = 2 ** np.arange(5, _OCTAVES + 1), time.perf_counter()
    values = [function(x) for x in points]
    seconds = making + (time.perf_counter() - start) / _SCRAMBLES
    errors = [2 * np.sqrt(np.mean([(each[:count].mean() / truth - 1) ** 2 for each in values])) for count in counts]
    runs = np.c_[counts, errors, seconds * counts / counts[-1]]
    # The fit takes the seven sample sizes whose errors are nearest the tolerance.
    nearest = (np.sort(np.argsort(np.abs(np.log(runs[:, 1] / rtol)))[:7]) for rtol in TOLERANCES)
    return [extrapolated(runs[rows], rtol, law=-1.5) for rows, rtol in zip(nearest, TOLERANCES, strict=True)]


def monte_carlo(function, truth, dim):
    count, start = 1 << _OCTAVES, time.perf_counter()
    spread = 2 * function(np.random.default_rng(0).random((count, dim))).std() / abs(truth)
    each = (time.perf_counter() - start) / count
    return [Cost(n, n * each, "~" if n > count else "") for n in ((spread / rtol) ** 2 for rtol in TOLERANCES)]


def vegas(function, truth, dim):
    """Four iterations adapt the grid, and four more give the answer."""
    import vegas

    runs = []
    for size in (1000, 10_000, 100_000):
        counted, start = Counted(function), time.perf_counter()
        integrator = vegas.Integrator([[0, 1]] * dim, ran_array_generator=np.random.default_rng(0).random)
        results = [integrator(vegas.lbatchintegrand(counted), nitn=4, neval=size) for _ in range(2)]
        runs.append((counted.count, 2 * results[1].sdev / abs(truth), time.perf_counter() - start))
    return [extrapolated(runs, rtol) for rtol in TOLERANCES]


def cubature(function, truth, dim):
    """With its default rule, a product of 21-point Gauss-Kronrod rules."""
    costs = []
    for rtol in TOLERANCES:
        if costs and costs[-1].mark == ">":
            return costs * 2
        counted, start, most = Counted(function), time.perf_counter(), CAP // (2 * 42**dim)
        result = integrate.cubature(counted, np.zeros(dim), np.ones(dim), rtol=rtol, max_subdivisions=most)
        missed = abs(result.estimate / truth - 1) > rtol
        mark = ">" if result.status != "converged" else "!" * bool(missed)
        costs.append(Cost(counted.count, time.perf_counter() - start, mark))
    return costs


class Counted:
    def __init__(self, function):
        self.function, self.count = function, 0

    def __call__(self, x):
        self.count += len(x)
        return self.function(x)
