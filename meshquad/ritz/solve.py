"""Training a trial function to the least energy, and reporting how good it is."""

import math
import sys
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import nn
from tqdm import tqdm

from ..errors import MeshquadError, positive_number, suggest, warn, whole_number
from ..files import PathLike
from ..problems import Formulation, Problem, formulation_of
from ..ranks import ALONE, Ranks, together
from ..rules import Stream
from ..threads import one_blas_thread
from .estimator import Estimator
from .network.default import default_widths
from .solution import Report, Solution
from .storage import History, State, restore_weights, weights_of
from .training.checkpoint import Checkpoint, identity
from .training.gauss_newton import GaussNewtonStepper
from .training.gradient import EnergyGradient
from .training.nodes import affordable_rule
from .training.runs import POOR, AdamTraining, GaussNewtonTraining, Training
from .trial import Trial, function_of
from .trial.dirichlet import warn_of_jumps

INTERRUPTED = "it was interrupted"
_OPTIMIZERS = ("gauss-newton", "adam")
_MOST_PARAMETERS = 3000  # beyond which Adam is the default
_SECONDS_BETWEEN_CHECKPOINTS = 2.0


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
) -> Solution:
    """Minimise the problem's energy over a network, with fresh nodes at each step.

    tol: the relative error, in the energy norm, at which to stop; by default 1e-5. A result warns if it misses a
        `tol` that was given, or otherwise if its error is over 3 %.
    effort: a factor on the work allowed, which also widens the network.
    steps: the most steps to take, in place of that allowance. Adam takes just this many; by default 10,000 × effort.
    optimizer: "gauss-newton", or "adam", which is the default in float32 and beyond 3,000 parameters.
    rule, points: the quadrature, as in `Quadrature`. By default they suit the mesh and the network.
    model, network, cutoff, dtype, device: as in `Trial`. A `model` is trained in place.
    checkpoint, resume: a file that keeps the run's state, and whether to go on from it.
    callback: called as callback(steps taken, trial) after each step.
    progress: whether to show a bar on standard error; by default, if that is a terminal or a notebook.
    distributed: whether the ranks share the work under torchrun. Each then gets the same solution.

    Ctrl-C ends the run early, and gives the best solution so far.
    """
    formulation, effort = formulation_of(problem), positive_number("effort", effort)
    tol = None if tol is None else positive_number("tol", tol)
    steps = None if steps is None else whole_number("steps", steps)
    optimizer = _optimizer(optimizer, model, network, dtype)
    points = None if points is None else whole_number("points", points)
    given: dict[str, object] = {"seed": seed, "tol": tol, "effort": effort, "steps": steps, "rule": rule}
    given |= {"optimizer": optimizer, "points": points, "network": network, "cutoff": cutoff}
    settings = {key: str(value) for key, value in (given | {"dtype": dtype, "model": model is None}).items()}
    with together(distributed) as ranks, one_blas_thread():
        ranks = ranks if ranks.size == 1 or _alike(ranks, formulation, settings, model) else ALONE
        store = Checkpoint(checkpoint, resume, formulation, settings, ranks)
        stream = Stream(seed).common(ranks) if store.state is None else Stream(store.entropy)
        scaled = network != "paper"
        if model is None and store.network is not None:
            model, network = store.network, None
        elif model is None and network is None:
            network = (30, 30, 30) if optimizer == "adam" else default_widths(formulation, effort)
        trial = Trial(
            problem, model, network=network, cutoff=cutoff, seed=stream.child(0).seed, dtype=dtype, device=device
        )
        function = function_of(trial)
        _copy_first(ranks, trial)
        warn_of_jumps(function.jumps)
        estimator = Estimator(function, ranks)
        training: Training
        if optimizer == "adam":
            steps = steps or math.ceil(10_000 * effort)
            training = AdamTraining(function, rule, points, steps, stream.child(1), scaled, ranks)
        else:
            stepper = GaussNewtonStepper(function, rule, points, stream.child(1), ranks)
            training = GaussNewtonTraining(stepper, estimator, tol or 1e-5, effort, steps)
        history, reason = _train(trial, training, store, stream, callback, ranks.rank == 0 and progress, ranks)
        _copy_first(ranks, trial)
        training.finish()
        return _report(
            trial, estimator, History(np.array(history), training.estimates()), reason, tol, stream.child(2), ranks
        )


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


def _train(
    trial: Trial,
    training: Training,
    store: Checkpoint,
    stream: Stream,
    callback: Callable[[int, Trial], object] | None,
    progress: bool | None,
    ranks: Ranks,
) -> tuple[list[float], str]:
    """The energy at each step, and why the steps ended."""
    function = function_of(trial)
    history: list[float] = []
    if store.state is not None:
        restore_weights(function, store.state, "now.")
        training.restore(store.state)
        history = store.state["history"].tolist()

    def snapshot() -> tuple[State, int]:
        return training.state() | weights_of(function, "now."), len(history)

    def write() -> float:
        store.write(function, stream.seed.entropy, kept | {"history": np.array(history[:taken])})
        return time.monotonic()

    kept, taken = snapshot()
    written, (done, reason) = time.monotonic(), training.progress()
    layout = "{percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"
    hidden = not progress if progress is not None else False if "ipykernel" in sys.modules else None
    with tqdm(total=1, initial=done, bar_format=layout, disable=hidden, smoothing=0.1, miniters=0) as bar:
        try:
            while reason is None:
                history.append(training.step())
                done, reason = training.progress()
                if len(history) % training.every == 0 or reason:
                    kept, taken = snapshot()
                    if reason or time.monotonic() - written > _SECONDS_BETWEEN_CHECKPOINTS:
                        written = write()
                    error = f", error {min(known.values()):.1e}" if (known := training.estimates()) else ""
                    energy = np.mean(history[-training.every :])
                    bar.set_postfix_str(f"step {len(history)}, energy {energy:.7g}{error}", refresh=False)
                    bar.update(min(done, 1) - bar.n)
                if callback is not None:
                    callback(len(history), trial)
        except KeyboardInterrupt:
            # The step in hand may be half done, so the run ends at the last whole state.
            write()
            if ranks.size > 1:  # each has stopped at another point, and they could not finish together
                raise
            restore_weights(function, kept, "now.")
            training.restore(kept)
            return history[:taken], INTERRUPTED
    return history, reason


def _report(
    trial: Trial,
    estimator: Estimator,
    history: History,
    reason: str,
    tol: float | None,
    stream: Stream,
    ranks: Ranks,
) -> Solution:
    function = function_of(trial)
    formulation, assessment = function.formulation, estimator.assess()
    rule, points = affordable_rule(function, 4000, None, 10)
    sampler = EnergyGradient(function, rule, 40_000 if rule == "P0" else points, False, ranks)
    energies, sizes = ranks.total(sampler.energies(8, stream.of_rank(ranks))).numpy()
    stderr = energies.std(ddof=1) / math.sqrt(len(energies)) + torch.finfo(function.dtype).eps * sizes.mean()
    fluxes = {
        key: flux.item() if formulation.scalar else flux.tolist() for key, flux in estimator.fluxes(assessment).items()
    }

    error = assessment.error
    converged = reason != INTERRUPTED and error <= (tol or POOR)
    if not converged:
        verdict = f"misses tol={tol:g}" if tol and error > tol else "is poor" if not error <= POOR else "is unfinished"
        advice = "" if reason == INTERRUPTED else " Allow more steps or effort."
        warn(
            f"The solution {verdict}: its relative error is about {error:.2g}, and it stopped because {reason}.{advice}"
        )
    report = Report(float(energies.mean()), float(stderr), error, converged, len(history.energies), reason, fluxes)
    return Solution(trial, report, history, -float(assessment.mean[0]) if formulation.floating else 0.0, ranks)
