"""Eigenvalues and their modes, as the least Rayleigh quotients."""

import numpy as np

from ..elements.spectrum import Spectrum
from ..problems import Elasticity, Poisson, formulation_of
from ..problems.derived import derived_problem, slowest_rate, unloaded
from ..problems.formulation import Origin
from ..problems.problem import at_instant, frozen
from ..support.errors import MeshquadError, whole_number
from ..support.threads import one_blas_thread
from .progress import stages
from .series import SeriesSolver, lifting_of
from .solution import Solution

_DEFAULT_TOL = 1e-4  # an eigenvalue's error is about its square
_MOST_MODES = 200  # the block's dense products grow as the square of their number
_ELEMENTS_SHARE = 0.5  # of the bar


def eigenmodes(
    problem: Poisson | Elasticity,
    count: int,
    *,
    tol: float | None = None,
    seed: int | None = None,
    effort: float = 1.0,
    steps: int | None = None,
    elements: bool = True,
    progress: bool | None = None,
) -> tuple[np.ndarray, list[Solution]]:
    """Find the least eigenvalues, of -div(k ∇u) + c u = λ u or of -div σ = λ density u, and their modes.

    Finite elements minimise the Rayleigh quotients. The energy that each mode minimises is then solved as in `solve`,
    by a network and those elements.

    Parameters
    ----------
    problem : Poisson, or Elasticity with a density
        Its sources, loads and fixed values are all taken as zero.
    count : int
        How many. A multiple eigenvalue counts once for each of its modes.
    tol : float, optional
        The relative error of the modes, in the energy norm; by default 1e-4. That of an eigenvalue is about its square.
        A result warns if it misses a `tol` that was given, or otherwise if its error is over 3 %.
    seed : int, optional
        Makes the result repeatable.
    effort : float
        A factor on the work and the memory allowed.
    steps : int, optional
        The most steps that the network takes for each mode.
    elements : bool
        If False, each mode is a network alone. The eigenvalues are still the elements'.
    progress : bool, optional
        Whether to show a bar on standard error; by default, if that is a terminal or a notebook.

    Returns
    -------
    values : ndarray (count,)
        In rising order. For a solid they are ω², so its frequencies are √values / 2π.
    modes : list of Solution
        Orthogonal, each with ∫ density u·u = 1 and its own `eigenvalue`.

    Examples
    --------
    The least eigenvalue of a string of unit length is π²:

    >>> import meshquad as mq
    >>> values, modes = mq.eigenmodes(mq.Poisson(mq.box(4), dirichlet=0), 1, seed=0)
    >>> values.round(5).tolist()
    [9.8696]
    """
    binding = tol is not None
    solver = SeriesSolver.of(seed, _DEFAULT_TOL if tol is None else tol, binding, effort, steps, elements)
    count = whole_number("count", count)
    if count > _MOST_MODES:
        raise MeshquadError(f"count is {count}, but eigenmodes finds at most {_MOST_MODES} modes.", key="count")
    if formulation_of(problem).origin is not None:
        raise MeshquadError("This is the problem of one state or mode. Give eigenmodes the problem that you stated.")
    if formulation_of(problem).constraints.pins:
        raise MeshquadError(
            "eigenmodes does not take a displacement on points or edges. A mode would load such a support, which has "
            "no stiffness, so its frequency would depend on the elements. Hold a small face instead.",
            key="displacement",
        )
    free = unloaded(frozen(problem))
    insulated = formulation_of(free).statement.refusal is not None  # so that its least eigenvalue is zero
    steady = at_instant(free, 0.0)
    formulation = formulation_of(steady)
    rate = slowest_rate(formulation, formulation.mass)  # this also refuses a solid that has no density
    shift = rate if insulated else 0.0  # which makes the stiffness definite
    goal, allowed = solver.goal_and_effort(formulation, count**0.5)
    solutions = []
    with one_blas_thread(), stages(progress, _ELEMENTS_SHARE) as (first, last):
        first.say("finite elements", at_once=True)
        spectrum = Spectrum(
            formulation, lifting_of(formulation).data_jets, count, shift, goal, allowed, solver.stream.seed
        )
        modes, reason = spectrum.run()
        for number, mode in enumerate(modes):
            last.advance(number / count)
            last.say(f"the network of mode {number + 1}", at_once=True)
            derived = derived_problem(steady, Origin(formulation, mode.known, shift, eigenvalue=mode.eigenvalue))
            solutions.append(solver.solve(derived, mode.norm_share, mode.error, 0.0, reason))
    solver.warn_of_worst(solutions, [f"Mode {number + 1}" for number in range(count)])
    return np.array([mode.eigenvalue for mode in modes]), solutions
