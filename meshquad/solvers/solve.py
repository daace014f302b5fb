"""Training a network to the least energy, adding finite elements, and reporting how good the result is."""

import copy
import io
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from ..elements.effort import INTERRUPTED, MET, NO_TIME
from ..problems import Formulation, Problem, formulation_of
from ..problems.problem import frozen, restore_materials, steady_formulation
from ..ritz.network.models import evaluating
from ..ritz.network.network import default_widths
from ..ritz.training.family import FamilyStepper
from ..ritz.training.gauss_newton import GaussNewtonStepper, affordable_network, allowed_work
from ..ritz.trial import Trial, TrialFunction, function_of, trial_of
from ..ritz.trial.cutoff import record_of, restored_fields
from ..ritz.trial.dirichlet import warn_of_jumps
from ..rules import Seed, Stream
from ..support.errors import warn
from ..support.files import PathLike
from ..support.ranks import ALONE, Ranks, together
from ..support.threads import one_blas_thread
from .checkpoint import Checkpoint, identity
from .element_correction import ElementCorrection, ElementResult
from .evaluation import DifferentiableEvaluator, Evaluator, warn_of_moving_jumps
from .families import measured_family
from .options import Options
from .progress import stages
from .report import report
from .solution import Solution
from .storage import History
from .training import POOR, FirstOrderTraining, GaussNewtonTraining, Monitor, Training, limit_energy, train

ADAM_WIDTHS = (30, 30, 30)  # as Taylor and Pardo's network has
ADAM_STEPS = 10_000  # at an effort of 1

# The training's share of the time and of the bar. Elements take the rest: to add to the network, or only to measure it.
SHARE_BEFORE_ELEMENTS = 0.3
SHARE_ALONE = 0.75

# Each stage draws from its own child of the seed's stream, so that no stage's draws depend on those of another.
_WEIGHTS, _TRAINING, _REPORT, _ELEMENTS, _AMPLITUDE, _GRADIENTS = range(6)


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
    cutoff: bool | None = None,
    modes: int = 0,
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
) -> Any:
    """Minimise the problem's energy over a network, with fresh nodes at each step, and then over finite elements too.

    Parameters
    ----------
    problem : Poisson, Elasticity or Energy
        It must not use the time t. A family, which has `parameters`, gets one network for all its members.
    seed : int, optional
        Makes the result repeatable.
    tol : float, optional
        The relative error, in the energy norm, at which to stop; by default 1e-5. A result warns if it misses a `tol`
        that was given, or otherwise if its error is over 3 %.
    effort : float
        A factor on the work and the memory allowed, which also widens Gauss-Newton's network.
    steps : int, optional
        The most steps that the network takes, in place of its allowance of work. Adam and SOAP take just this many; by
        default 10,000 × effort.
    optimizer : {"gauss-newton", "adam", "soap"}, optional
        SOAP is the default beyond 3,000 parameters, and otherwise Adam in float32.
    rule : str, optional
        The quadrature rule of the training, as in `Quadrature`. By default it suits the mesh.
    points : int, optional
        About how many nodes a draw has. By default they suit the mesh and the network.
    model : torch.nn.Module, optional
        A network of your own, from points (N, D) to (N,) or (N, m). It is trained in place.
    network : sequence of int or "paper", optional
        The widths of the built-in network's layers, or "paper" for Taylor and Pardo's 3 × 30, unscaled.
    cutoff : bool, optional
        Whether a factor on the network meets the Dirichlet data, as in `Trial`. By default it does for the built-in
        network under Adam or SOAP.
    modes : int
        How many of the mesh's lowest eigenfunctions the network gets as further inputs, as in `Trial`.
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
        a `cutoff`, `modes`, Adam or SOAP. Without them they only measure its error.
    max_seconds : float, optional
        Stop at about this time with the best solution so far. One step and one level of elements always finish.
    differentiable : bool
        Whether the solution's fields, energy and fluxes carry gradients to the torch parameters in the problem's data.
        A backward pass takes one adjoint solve.

    Returns
    -------
    Solution, or FamilySolution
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
    fixed = frozen(problem, family=True)  # so that later changes to the data's parameters leave the solution as it is
    formulation = formulation_of(fixed)
    options = Options(
        seed=seed,
        tol=tol,
        effort=effort,
        steps=steps,
        optimizer=optimizer,
        rule=rule,
        points=points,
        model=model,
        network=network,
        cutoff=cutoff,
        modes=modes,
        dtype=dtype,
        device=device,
        elements=elements,
        max_seconds=max_seconds,
        differentiable=differentiable,
    )

    with together(distributed) as ranks, one_blas_thread(), ExitStack() as stack:
        if ranks.size > 1 and not _ranks_agree(ranks, formulation, options):
            ranks = ALONE
        store = Checkpoint(checkpoint, resume, formulation, ranks)
        options = options.checked(formulation, store.earlier_settings)
        store.open(options.settings())
        stream = Stream(seed).common(ranks) if store.state is None else Stream(store.entropy)

        trial = _first_trial(fixed, options, store, stream.child(_WEIGHTS).seed, ranks)
        stack.enter_context(evaluating(trial))
        function = function_of(trial)
        _copy_from_first_rank(ranks, trial)
        warn_of_jumps(function.jumps)
        if formulation.parameters is not None:
            training = _family_training(function, options, stream.child(_TRAINING), ranks)
            with stages(ranks.rank == 0 and progress, SHARE_ALONE) as (first, last):
                deadline = start + SHARE_ALONE * options.seconds
                energies, reason = train(trial, training, store, stream.seed.entropy, callback, first, deadline, ranks)
                _copy_from_first_rank(ranks, trial)
                end = start + options.seconds
                return measured_family(trial, energies, reason, options.tol, end, stream.child(_REPORT), last, ranks)

        monitor = Monitor(function, ranks)
        correction = ElementCorrection(
            function, options.effort, start + options.seconds, stream.child(_ELEMENTS), ranks
        )
        training = _training(function, options, monitor, correction, stream.child(_TRAINING), ranks)

        share = SHARE_BEFORE_ELEMENTS if options.elements else SHARE_ALONE
        deadline = start + share * options.seconds
        with stages(ranks.rank == 0 and progress, share) as (first, last):
            energies, reason = train(trial, training, store, stream.seed.entropy, callback, first, deadline, ranks)
            _copy_from_first_rank(ranks, trial)
            training.finish(hurry=reason == NO_TIME)
            interrupted = reason == INTERRUPTED
            if options.elements:
                result = correction.complete(options.goal, options.tol is not None, last, hurry=interrupted)
                if not interrupted:
                    reason = result.reason
            else:
                measured_as_good = reason == MET and options.goal <= POOR
                if not measured_as_good:
                    limit_energy(function, stream.child(_AMPLITUDE), ranks)
                result = correction.measure(last, hurry=interrupted)

        evaluator = Evaluator(function, result.approximation, _shift_to_zero_mean(formulation, result, monitor))
        summary = report(
            function,
            result,
            len(energies),
            reason,
            options.tol,
            stream.child(_REPORT),
            ranks,
            stalls=options.optimizer != "gauss-newton",
        )
        history = History(np.array(energies), training.estimates(), result.cell_errors)
        if summary.converged:
            formulation.check_solution(evaluator.jets)

        trial.problem = problem  # the user's own, with any learnable data
        gradients = None
        if options.differentiable and _has_parameters(formulation_of(problem)):
            allowance = correction.allowance_for_gradients()
            gradients = DifferentiableEvaluator(
                evaluator, function_of(trial), summary.error_estimate, options.tol, allowance, stream.child(_GRADIENTS)
            )
        return Solution(trial, evaluator, summary, history, ranks, gradients)


def _first_trial(problem: Problem, options: Options, store: Checkpoint, seed: Seed, ranks: Ranks) -> Trial:
    """Make the function to train, with the user's model, the checkpoint's network, or one that suits the problem."""
    formulation = formulation_of(problem)
    if store.materials is not None:
        problem = copy.copy(problem)
        restore_materials(problem, store.materials)

    model, network = options.model, options.network
    if model is None and store.network is not None:
        model, network = store.network, None
    elif model is None and network is None and formulation.parameters is None:
        if options.optimizer != "gauss-newton":
            network = ADAM_WIDTHS
        elif options.elements and options.steps is None and not (options.cutoff or options.modes):
            work = allowed_work(formulation, options.effort, options.goal, before_elements=True)
            model = affordable_network(formulation_of(problem), options.effort, work, seed)
        else:
            network = default_widths(formulation, options.effort)

    formulation = steady_formulation(problem)
    make = partial(
        TrialFunction, formulation, model, network, bool(options.cutoff), seed, options.dtype, options.device
    )
    if ranks.rank == 0:
        function = make(options.modes, store.fields)
        if ranks.size > 1:
            arrays: Any = record_of(function.fields)
            np.savez(content := io.BytesIO(), **arrays)
            ranks.first_bytes(content.getvalue())
    else:  # the others take rank 0's finite element functions, since rounding could refine their own otherwise
        record = dict(np.load(io.BytesIO(ranks.first_bytes(b"")), allow_pickle=False))
        function = make(options.modes, restored_fields(record, formulation))
    function.check_trainable()
    function.depth = store.depth or function.depth
    return trial_of(problem, function)


def _training(
    function: TrialFunction,
    options: Options,
    monitor: Monitor,
    correction: ElementCorrection,
    stream: Stream,
    ranks: Ranks,
) -> Training:
    """Set up the optimiser that the options name."""
    if options.optimizer != "gauss-newton":
        return _first_order_training(function, options, stream, ranks)
    stepper = GaussNewtonStepper(function, options.rule, options.points, stream, ranks)
    measure = None if options.elements else lambda: correction.measure().network_error
    return GaussNewtonTraining(stepper, monitor, measure, options.goal, options.effort, options.steps)


def _first_order_training(function: TrialFunction, options: Options, stream: Stream, ranks: Ranks) -> Training:
    steps, scaled = options.steps or math.ceil(ADAM_STEPS * options.effort), options.network != "paper"
    optimizer = str(options.optimizer)
    return FirstOrderTraining(function, optimizer, options.rule, options.points, steps, stream, scaled, ranks)


def _family_training(function: TrialFunction, options: Options, stream: Stream, ranks: Ranks) -> Training:
    if options.optimizer != "gauss-newton":
        return _first_order_training(function, options, stream, ranks)
    limits = options.steps, options.effort, options.tol
    return FamilyStepper(function, options.rule, options.points, stream, ranks, *limits)


def _shift_to_zero_mean(formulation: Formulation, result: ElementResult, monitor: Monitor) -> float:
    """Find the constant to add to u. It is zero, unless nothing else fixes the level."""
    if not formulation.constraints.floating:
        return 0.0
    if result.approximation is None:
        return -monitor.mean()
    return -result.mean


def _has_parameters(formulation: Formulation) -> bool:
    """Say whether the data have parameters. Warn of what their gradients leave out."""
    if formulation.domain.moves:
        warn(
            "differentiable=True gives gradients to the data's parameters, and none to the mesh's points. "
            "RitzLoss gives the energy's gradient in those."
        )
    warn_of_moving_jumps(formulation)
    return bool(formulation.data_state().parameters)


def _ranks_agree(ranks: Ranks, formulation: Formulation, options: Options) -> bool:
    """Say whether every rank was given the same problem and options. If not, it warns."""
    own = identity(formulation)
    shapes = None
    if isinstance(options.model, nn.Module):
        shapes = [list(each.shape) for each in options.model.parameters()]
    facts = {"mesh": own["mesh"], "problem": own["problem"], "model's shape": shapes}
    facts |= options.settings() | {"max_seconds": str(options.max_seconds)}
    logarithms = np.log(np.add(own["data"], 1e-300))  # so that a small sum counts beside a large one
    return ranks.agree("solve", facts, {"problem's data": logarithms.tolist()}, rtol=1e-11)


def _copy_from_first_rank(ranks: Ranks, trial: Trial) -> None:
    """Give every rank the weights of rank 0. A model of the user's own may start from other ones on each."""
    if ranks.size > 1:
        for values in trial.model.state_dict().values():
            values.copy_(ranks.first(values))
