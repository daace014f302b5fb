"""The error against an exact solution, as training goes on."""

import math
from typing import Any

import numpy as np
import torch

from ..mesh.blocks import chunks
from ..quadrature.mapped import points_of
from ..quadrature.quadrature import nodes_on_cells
from ..ritz import Trial
from ..ritz.network import passes_of
from ..ritz.training.nodes import measuring_draw
from ..ritz.trial import function_of
from ..ritz.trial.function import POINTS_AT_ONCE
from ..solvers.evaluation import exact_jets
from ..support.errors import MeshquadError, whole_number
from ..support.functions import Data, PointFunction
from ..support.memory import count_in_memory

_GROWTH = 1.02  # from one measured step to the next
_LEAST_POINTS = {1: 1000, 2: 4000, 3: 8000}  # Gauss nodes by default, by dimension; a fine mesh gets more
_MOST_POINTS = 60_000


class ErrorHistory:
    """A `callback` for `solve` that records the network's errors against an exact solution.

    It measures each of the first 50 steps, then steps 2 % apart. The errors are relative, or absolute where the norm
    of `exact` is zero. One history follows one run, and `plot_histories` draws several.

    Parameters
    ----------
    exact : formula or function
        The true solution.
    dense_from : int, optional
        Measure every step after this one.
    points : int, optional
        About how many nodes the fixed Gauss rule has that integrates the errors. By default 1,000, 4,000 or 8,000 by
        dimension, and up to 60,000 on a fine mesh.

    Attributes
    ----------
    steps : list of int
        The steps that were measured.
    h1_error, l2_error : list of float
        The errors at those steps, in the H¹ seminorm and in the L² norm.

    Examples
    --------
    >>> import meshquad as mq
    >>> history = mq.ErrorHistory("x*(1 - x)/2")
    >>> problem = mq.Poisson(mq.box(4), source=1, dirichlet=0)
    >>> solution = mq.solve(problem, steps=4, seed=0, callback=history)
    >>> history.steps[:2], history.h1_error[-1] < 0.01
    ([1, 2], True)
    """

    def __init__(self, exact: Data, *, dense_from: int | None = None, points: int | None = None) -> None:
        self._exact = PointFunction(exact, "exact").data
        self._dense_from = math.inf if dense_from is None else whole_number("dense_from", dense_from, least=0)
        self._points = None if points is None else whole_number("points", points)
        self._meter: _ErrorMeter | None = None
        self.steps: list[int] = []
        self.h1_error: list[float] = []
        self.l2_error: list[float] = []

    def __repr__(self) -> str:
        facts = f"{len(self.steps):,} measurements"
        if self.steps:
            facts += f", H¹ error {self.h1_error[-1]:.3g} at step {self.steps[-1]:,}"
        return f"<ErrorHistory: {facts}>"

    def __call__(self, step: int, trial: Trial) -> None:
        """Measure the errors, if they are due at this step. In a loop of your own, call this after each step.

        Parameters
        ----------
        step : int
            The number of the step, which must be larger at each call.
        trial : Trial
            The function that is being trained, the same at each call.
        """
        if self._meter is None:
            if not isinstance(trial, Trial):
                raise MeshquadError(f"An ErrorHistory measures a Trial, not {type(trial).__name__}.")
            self._meter = _ErrorMeter(trial, self._exact, self._points)
        if trial is not self._meter.trial or (self.steps and step <= self.steps[-1]):
            raise MeshquadError("An ErrorHistory follows one run, step after step. Make a new one for each run.")
        if not self.steps or step >= _GROWTH * self.steps[-1] or step > self._dense_from:
            h1_error, l2_error = self._meter.errors()
            self.steps.append(step)
            self.h1_error.append(h1_error)
            self.l2_error.append(l2_error)


class _ErrorMeter:
    """Measures a trial function's errors. Whatever does not depend on its parameters is done once."""

    def __init__(self, trial: Trial, exact: Data, points: int | None) -> None:
        function = function_of(trial)
        formulation = function.formulation
        if points is None:
            on_every_cell = nodes_on_cells(formulation.mesh, "gauss5")
            points = int(np.clip(on_every_cell, _LEAST_POINTS[formulation.mesh.dim], _MOST_POINTS))
        draw = measuring_draw(function, points)
        located = points_of(draw)
        value_shape = () if formulation.scalar else (formulation.components,)
        self.trial = trial
        self._floating = formulation.constraints.floating
        self._weights = draw.weights
        self._truth = exact_jets(formulation, PointFunction(exact, "exact", value_shape), located)
        self._true_norms = self._norms(self._truth)
        self._corrections = [function.prepare(located.take(part)) for part in chunks(len(draw.weights), POINTS_AT_ONCE)]
        self._passes = passes_of(function.model)

    def errors(self) -> tuple[float, float]:
        """Give the relative H¹ and L² errors, with the parameters as they are now."""
        parts = [correction.apply(self._passes.evaluate(correction.inputs)) for correction in self._corrections]
        jets = torch.cat(parts, 2).to(self._truth)
        if self._floating:  # as in a Solution, u then has mean zero
            jets[:, 0] -= (jets[:, 0] @ self._weights / self._weights.sum())[:, None]
        h1_gap, l2_gap = self._norms(jets - self._truth)
        h1_norm, l2_norm = self._true_norms
        return h1_gap / (h1_norm or 1), l2_gap / (l2_norm or 1)

    def _norms(self, jets: torch.Tensor) -> tuple[float, float]:
        """Give the H¹ seminorm and the L² norm."""
        squares = (jets.square() @ self._weights).sum(0)
        return float(squares[1:].sum().sqrt()), float(squares[0].sqrt())


def log_binned(values: Any, steps: Any = None, *, bins: int = 25) -> tuple[np.ndarray, np.ndarray]:
    """Smooth a training curve, by averaging it over intervals of equal length on a logarithmic axis.

    A value stands for all the steps since the one before it, so that a stretch measured more often counts for no more.

    Parameters
    ----------
    values : array_like (N,)
        Such as losses or errors.
    steps : array_like (N,), optional
        The step of each value, positive and increasing. By default 1, 2, 3, ...
    bins : int
        The number of intervals. Those without a value are left out.

    Returns
    -------
    middles : ndarray
        The geometric mean of the steps in each interval.
    means : ndarray
        The mean of the values there.

    Examples
    --------
    >>> import meshquad as mq
    >>> middles, means = mq.log_binned([4, 2, 7, 7, 7, 7], bins=2)
    >>> means.tolist()
    [3.0, 7.0]
    """
    try:
        values = np.asarray(values, float)
        steps = np.arange(1.0, values.size + 1) if steps is None else np.asarray(steps, float)
    except (TypeError, ValueError):
        raise MeshquadError("The values and their steps must be lists of numbers.") from None
    if values.ndim != 1 or not len(values) or steps.shape != values.shape:
        raise MeshquadError(f"Expected one or more values with a step each, not shapes {values.shape}, {steps.shape}.")
    spans = np.diff(steps, prepend=0)
    if not (spans > 0).all() or not np.isfinite(steps[-1]):
        raise MeshquadError("The steps must be positive and increasing.")
    spans[0] = spans[:2].min()  # a history that starts late does not stand for the steps before it
    edges = np.geomspace(steps[0], steps[-1], count_in_memory("bins", bins, 8) + 1)
    slots = np.searchsorted(edges[1:-1], steps)
    counts = np.bincount(slots, spans)
    sums = np.bincount(slots, spans * values)
    logs = np.bincount(slots, spans * np.log(steps))
    filled = counts > 0
    return np.exp(logs[filled] / counts[filled]), sums[filled] / counts[filled]
