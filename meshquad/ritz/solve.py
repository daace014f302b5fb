"""Training a network to the least energy, adding finite elements, and reporting how good the result is."""

import copy
import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn

from ..devices import cpu_default
from ..elements import elements_fit
from ..elements.reasons import INTERRUPTED, MET, NO_TIME
from ..errors import MeshquadError, positive_number, suggest, warn, whole_number
from ..files import PathLike
from ..problems import Formulation, Problem, formulation_of
from ..problems.contract import frozen, restore_materials
from ..ranks import ALONE, Ranks, together
from ..rules import Stream
from ..threads import one_blas_thread
from .completion import Completion
from .differentiable import Gradients
from .evaluation import Evaluator
from .network.default import default_widths
from .progress import stages
from .report import report
from .solution import Solution
from .storage import History
from .training.amplitude import limit_energy
from .training.budget import affordable_network, allowed_work
from .training.checkpoint import Checkpoint, identity
from .training.gauss_newton import GaussNewtonStepper
from .training.loop import train
from .training.monitor import Monitor
from .training.runs import POOR, SURE, AdamTraining, GaussNewtonTraining, Training
from .trial import Trial, function_of
from .trial.dirichlet import warn_of_jumps

_OPTIMIZERS = ("gauss-newton", "adam")
_MOST_PARAMETERS = 3000  # beyond which Adam is the default
_DEFAULT_TOL = 1e-5
_TRAINING_SHARE = {True: 0.3, False: 0.75}  # of the time and of the bar, with elements and without


@cpu_default
def solve(
    problem: Problem,
    *,
    seed: int | None = None,
    tol: float | None = None,
    effort: float = 1.0,
    steps: int | None = None,
    optimizer: str | None = None,
    rule: str | None = None,
    points: int | None = None,
    model: nn.Module | None = None,
    network: str | Sequence[int] | None = None,
    cutoff: bool = False,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str | None = None,
    checkpoint: PathLike | None = None,
    resume: bool = False,
    callback: Callable[[int, Trial], object] | None = None,
    progress: bool | None = None,
    distributed: bool = True,
    elements: bool | None = None,
    max_seconds: float | None = None,
    differentiable: bool = False,
) -> Solution:
    """Minimise the problem's energy over a network, with fresh nodes at each step, and then over finite elements too.

    Parameters
    ----------
    problem : Poisson, Elasticity or Energy
        It must not use the time t.
    seed : int, optional
        Makes the result repeatable.
    tol : float, optional
        The relative error, in the energy norm, at which to stop; by default 1e-5. A result warns if it misses a `tol`
        that was given, or otherwise if its error is over 3 %.
    effort : float
        A factor on the work and the memory allowed, which also widens Gauss-Newton's network.
    steps : int, optional
        The most steps that the network takes, in place of its allowance of work. Adam takes just this many; by default
        10,000 × effort.
    optimizer : {"gauss-newton", "adam"}, optional
        Adam is the default in float32 and beyond 3,000 parameters.
    rule : str, optional
        The quadrature rule of the training, as in `Quadrature`. By default it suits the mesh.
    points : int, optional
        About how many nodes a draw has. By default they suit the mesh and the network.
    model : torch.nn.Module, optional
        A network of your own, from points (N, D) to (N,) or (N, m). It is trained in place.
    network : sequence of int or "paper", optional
        The widths of the built-in network's layers, or "paper" for Taylor and Pardo's 3 × 30, unscaled.
    cutoff : bool
        Whether a polynomial factor meets the Dirichlet data, as in `Trial`. That needs a box.
    dtype : torch.dtype
        The network's precision, float64 or float32.
    device : torch.device or str, optional
        The network's device; by default the CPU.
    checkpoint : path, optional
        A file that keeps the state of the training.
    resume : bool
        Whether to go on from the checkpoint.
    callback : function, optional
        Called as callback(steps taken, trial) after each step.
    progress : bool, optional
        Whether to show a bar on standard error; by default, if that is a terminal or a notebook.
    distributed : bool
        Whether the ranks share the training under torchrun. Each then gets the same solution.
    elements : bool, optional
        Whether finite elements add what the network lacks. By default they do, unless there is a `model`, a `network`,
        a `cutoff` or Adam. Without them they only measure its error.
    max_seconds : float, optional
        Stop at about this time with the best solution so far. One step and one level of elements always finish.
    differentiable : bool
        Whether the solution's fields, energy and fluxes carry gradients to the torch parameters in the problem's data.
        A backward pass takes one adjoint solve.

    Returns
    -------
    Solution
        Also after Ctrl-C, which ends the run early.

    Examples
    --------
    The solution of -u″ = 1 that is zero at both ends is x (1 - x) / 2:

    >>> import meshquad as mq
    >>> solution = mq.solve(mq.Poisson(mq.box(4), source=1, dirichlet=0), seed=0)
    >>> round(solution([0.5]).item(), 6)
    0.125
    """
    start = time.monotonic()
    if not isinstance(differentiable, bool | np.bool_):
        raise MeshquadError(f"differentiable must be True or False, not {differentiable!r}.")
    learnable, problem = problem, frozen(problem)
    formulation, effort = formulation_of(problem), positive_number("effort", effort)
    tol = None if tol is None else positive_number("tol", tol)
    steps = None if steps is None else whole_number("steps", steps)
    optimizer = _optimizer(optimizer, model, network, dtype)
    points = None if points is None else whole_number("points", points)
    seconds = math.inf if max_seconds is None else positive_number("max_seconds", max_seconds)
    if elements is None:
        elements = model is None and network is None and not cutoff and optimizer != "adam"
    elif not isinstance(elements, bool | np.bool_):
        raise MeshquadError(f"elements must be True or False, not {elements!r}.")
    if not elements_fit(formulation):
        if differentiable:
            raise MeshquadError(
                f"differentiable=True needs finite elements, which do not fit the collapsed cells of "
                f"{formulation.mesh.name}. Mesh it with cells of the standard shapes."
            )
        elements = False
        warn(
            f"{formulation.mesh.name} has collapsed cells that finite elements do not fit, so the solution is the "
            "network's alone, and its error estimate may be wrong. Mesh it with cells of the standard shapes."
        )
    given: dict[str, object] = {"seed": seed, "tol": tol, "effort": effort, "steps": steps, "rule": rule}
    given |= {"optimizer": optimizer, "points": points, "network": network, "cutoff": cutoff, "elements": elements}
    settings = {key: str(value) for key, value in (given | {"dtype": dtype, "model": model is None}).items()}
    with together(distributed) as ranks, one_blas_thread():
        if ranks.size > 1 and not _alike(ranks, formulation, settings | {"max_seconds": str(seconds)}, model):
            ranks = ALONE
        store = Checkpoint(checkpoint, resume, formulation, settings, ranks)
        stream = Stream(seed).common(ranks) if store.state is None else Stream(store.entropy)
        if store.materials is not None:
            problem = copy.copy(problem)
            restore_materials(problem, store.materials)
        scaled, goal = network != "paper", SURE * (tol or _DEFAULT_TOL)
        if model is None and store.network is not None:
            model, network = store.network, None
        elif model is None and network is None and elements and optimizer != "adam" and steps is None:
            work = allowed_work(formulation, effort, goal, before_elements=True)
            model = affordable_network(formulation_of(problem), effort, work, cutoff, stream.child(0).seed)
        elif model is None and network is None:
            network = (30, 30, 30) if optimizer == "adam" else default_widths(formulation, effort)
        trial = Trial(
            problem, model, network=network, cutoff=cutoff, seed=stream.child(0).seed, dtype=dtype, device=device
        )
        function = function_of(trial)
        function.depth = store.depth or function.depth
        _copy_first(ranks, trial)
        warn_of_jumps(function.jumps)
        monitor = Monitor(function, ranks)
        completion = Completion(function, effort, start + seconds, stream.child(3), ranks)
        training: Training
        if optimizer == "adam":
            steps = steps or math.ceil(10_000 * effort)
            training = AdamTraining(function, rule, points, steps, stream.child(1), scaled, ranks)
        else:
            stepper = GaussNewtonStepper(function, rule, points, stream.child(1), ranks)
            measure = None if elements else lambda: completion.measure().network_error
            training = GaussNewtonTraining(stepper, monitor, measure, goal, effort, steps)

        share = _TRAINING_SHARE[bool(elements)]
        with stages(ranks.rank == 0 and progress, share) as (first, last):
            deadline = start + share * seconds
            energies, reason = train(trial, training, store, stream.seed.entropy, callback, first, deadline, ranks)
            _copy_first(ranks, trial)
            training.finish(hurry=reason == NO_TIME)
            hurry = reason == INTERRUPTED
            if elements:
                findings = completion.complete(goal, tol is not None, last, hurry)
                reason, mean = INTERRUPTED if hurry else findings.reason, findings.mean
            else:
                if not (reason == MET and goal <= POOR):  # a network that has been measured as good does no harm
                    limit_energy(function, stream.child(4), ranks)
                findings = completion.measure(last, hurry)
                mean = monitor.mean() if formulation.floating else 0.0
        summary = report(function, findings, len(energies), reason, tol, stream.child(2), ranks)
        history = History(np.array(energies), training.estimates(), findings.cell_errors)
        evaluator = Evaluator(function, findings.approximation, -mean if formulation.floating else 0.0)
        if summary.converged:
            formulation.check_solution(evaluator.jets)
        trial.problem, gradients = learnable, None
        if differentiable and _has_parameters(formulation_of(learnable)):
            allowance = completion.allowance_for_gradients()
            gradients = Gradients(
                evaluator, function_of(trial), summary.error_estimate, tol, allowance, stream.child(5)
            )
        return Solution(trial, evaluator, summary, history, ranks, gradients)


def _has_parameters(formulation: Formulation) -> bool:
    if formulation.moves:
        warn(
            "differentiable=True gives gradients to the data's parameters, and none to the mesh's points. "
            "RitzLoss gives the energy's gradient in those."
        )
    return bool(formulation.data_state().parameters)


def _alike(ranks: Ranks, formulation: Formulation, settings: dict[str, str], model: object) -> bool:
    own = identity(formulation)
    shapes = [list(each.shape) for each in model.parameters()] if isinstance(model, nn.Module) else None
    facts = {"mesh": own["mesh"], "problem": own["problem"], "model's shape": shapes} | settings
    return ranks.agree("solve", facts, {"problem's data": np.log(np.add(own["data"], 1e-300)).tolist()}, 1e-11)


def _copy_first(ranks: Ranks, trial: Trial) -> None:
    """Give every rank the weights of rank 0. A model of the user's own may start from other ones on each."""
    for values in trial.model.state_dict().values() if ranks.size > 1 else ():
        values.copy_(ranks.first(values))


def _optimizer(name: str | None, model: object, network: object, dtype: torch.dtype) -> str:
    if name is None:
        size = (
            sum(each.numel() for each in model.parameters() if each.requires_grad)
            if isinstance(model, nn.Module)
            else 0
        )
        if isinstance(network, list | tuple):
            widths = [whole_number("A layer's width", width) for width in network]
            size = int(np.dot(widths[1:], widths[:-1]))
        return "adam" if size > _MOST_PARAMETERS or dtype == torch.float32 else "gauss-newton"
    plain = str(name).strip().lower().replace("_", "-")
    if plain not in _OPTIMIZERS:
        raise MeshquadError(
            f'There is no optimizer "{name}".{suggest(name, _OPTIMIZERS)} Use "gauss-newton" or "adam".'
        )
    return plain
