"""Heat flow in time."""

import math
import numbers
import sys
from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from torch import Tensor

from ..elements.time_stepping import TimeIntegrator
from ..problems import Poisson, formulation_of
from ..problems.data import copied
from ..problems.derived import derived_problem
from ..problems.formulation import Origin
from ..problems.problem import at_instant, frozen
from ..problems.transient import Transient
from ..problems.values import TIME
from ..support.devices import cpu_default_methods
from ..support.errors import MeshquadError
from ..support.files import PathLike, write_collection
from ..support.functions import Data
from ..support.memory import check_memory
from ..support.threads import one_blas_thread
from .progress import stages
from .series import SeriesSolver, lifting_of
from .solution import Solution

_WORK_SHARE = 3  # of a steady solve's: a march has some hundreds of stages, each far cheaper than a level
_MARCH_SHARE = 0.5  # of the bar
_STATE_BYTES = 50_000  # less than a solution takes on the smallest mesh


@cpu_default_methods
class States(list[Solution]):
    """The list that `evolve` gives: a `Solution` for each time."""

    def export(self, path: PathLike, *, refine: int | None = None) -> None:
        """Write the states as a series for ParaView.

        Parameters
        ----------
        path : path
            A .pvd file. Beside it goes a numbered .vtu file for each time. An earlier series is replaced whole, or
            not at all.
        refine : int, optional
            As in `Solution.to_mesh`.
        """
        write_collection(path, [(state.time or 0.0, partial(state.export, refine=refine)) for state in self])


def evolve(
    problem: Poisson,
    *,
    capacity: Data,
    initial: Data,
    times: float | Sequence[float],
    tol: float = 1e-3,
    seed: int | None = None,
    effort: float = 1.0,
    steps: int | None = None,
    elements: bool = True,
    progress: bool | None = None,
) -> States:
    """Follow heat flow in time: capacity ∂u/∂t - div(k ∇u) + c u = f, from t = 0.

    Finite elements take the steps, each stage of which minimises an energy. At each of the `times`, the energy that
    the state minimises is then solved as in `solve`, by a network and those elements.

    Parameters
    ----------
    problem : Poisson
        Its formulas may use t, and its functions may take t by keyword, as `lambda x, *, t: ...` does.
    capacity : datum
        The heat capacity per volume: density times specific heat.
    initial : datum or Solution
        u at t = 0, which need not meet the Dirichlet data.
    times : sequence of float
        Those at which u is wanted, positive and increasing.
    tol : float
        The relative error in the energy norm, from time and space together. A result that misses it warns.
    seed : int, optional
        Makes the result repeatable.
    effort : float
        A factor on the work and the memory allowed.
    steps : int, optional
        The most steps that the network takes at each time. The steps in time follow from `tol`.
    elements : bool
        If False, each state is a network alone.
    progress : bool, optional
        Whether to show a bar on standard error; by default, if that is a terminal or a notebook.

    Returns
    -------
    list of Solution
        One for each time, which is its `time`. The list's `export("heat.pvd")` writes a series for ParaView.

    Examples
    --------
    A sine fades as exp(-π² t):

    >>> import meshquad as mq
    >>> bar = mq.Poisson(mq.box(4), dirichlet=0)
    >>> states = mq.evolve(bar, capacity=1, initial="sin(pi*x)", times=[0.1], seed=0)
    >>> round(states[0]([0.5]).item(), 2)
    0.37
    """
    solver = SeriesSolver.of(seed, tol, binding=True, effort=effort, steps=steps, elements=elements)
    wanted = _checked_times(times)
    if formulation_of(problem).origin is not None:
        raise MeshquadError("This is the problem of one state or mode. Give evolve the problem that you stated.")
    fixed = frozen(problem)
    capacity = copied(capacity, {})
    transient = Transient(fixed, capacity, initial)
    goal, allowed = solver.goal_and_effort(transient.formulation, _WORK_SHARE)
    states = States()
    with one_blas_thread(), stages(progress, _MARCH_SHARE) as (first, last):

        def on_step(time: float) -> None:
            first.say(f"t = {time:.3g}")
            first.advance(allowed.spent / allowed.allowed)

        lifting = lifting_of(transient.formulation.at({TIME: wanted[-1]}))  # the data may have no jumps at the start
        march = TimeIntegrator(
            transient, lambda time: lifting.at({TIME: time}).data_jets, wanted, goal, allowed, on_step
        )
        snapshots, reason = march.run(solver.stream.child(0).seed)
        for time, snapshot in zip(wanted, snapshots, strict=True):
            last.say(f"the network at t = {time:.3g}", at_once=True)
            steady = at_instant(fixed, snapshot.time)
            origin = Origin(formulation_of(steady), snapshot.known, snapshot.shift, time=time)
            derived = derived_problem(steady, origin, capacity)
            state = solver.solve(derived, snapshot.norm_share, snapshot.space_error, snapshot.time_error, reason)
            states.append(state)
            last.advance(len(states) / len(snapshots))
    solver.warn_of_worst(states, [f"The state at t = {time:g}" for time in wanted])
    return states


def _checked_times(times: Any) -> list[float]:
    """List one time or several, and refuse any that do not rise from 0."""
    if isinstance(times, np.ndarray | Tensor | list | tuple | range):
        length = math.prod(times.shape) if isinstance(times, np.ndarray | Tensor) else len(times[: sys.maxsize])
        check_memory(f"A solution for each of {length:,} times", length * _STATE_BYTES)
    given = times.tolist() if isinstance(times, np.ndarray | Tensor) else times
    if not isinstance(given, list | tuple | range):
        given = [given]
    if not given or not all(isinstance(each, numbers.Real) and not isinstance(each, bool) for each in given):
        raise MeshquadError(f"times must be a list of numbers, such as [8, 16, 32], not {times!r}.", key="times")
    for earlier, later in pairwise([0, *given]):
        if not earlier < later < math.inf:
            raise MeshquadError(
                f"times must be finite and increase from the start at 0, where u is `initial`, but {later:g} follows "
                f"{earlier:g}.",
                key="times",
            )
    return [float(each) for each in given]
