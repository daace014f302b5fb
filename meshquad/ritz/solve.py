"""Training a trial function to the least energy."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import nn
from tqdm.auto import tqdm

from ..errors import MeshquadError, suggest, whole_number
from ..quadrature import Quadrature
from ..rules import Seed, Stream
from .adam import Adam
from .dirichlet import warn_of_jumps
from .loss import RitzLoss
from .places import places_of
from .problem import Problem
from .solution import Report, Solution
from .trial import Trial


def solve(
    problem: Problem,
    *,
    seed: Seed = None,
    rule: str | None = None,
    points: int | None = None,
    optimizer: str = "adam",
    model: nn.Module | None = None,
    network: str | Sequence[int] | None = None,
    cutoff: bool = False,
    steps: int | None = None,
    progress: bool | None = None,
) -> Solution:
    """Minimise the problem's energy over a network, with a fresh draw of nodes at each step."""
    if optimizer != "adam":
        raise MeshquadError(f'There is no optimizer "{optimizer}".{suggest(optimizer, ["adam"])}')
    stream, steps = Stream(seed), 10_000 if steps is None else whole_number("steps", steps)
    trial = Trial(problem, model, network=network, cutoff=cutoff, seed=stream.child(0).seed)
    warn_of_jumps(trial._jumps)
    if rule is None and points is None:
        points = int(np.clip(Quadrature(problem.mesh, "P2").n_points, 200 * 3**problem.mesh.dim // 2, 20_000))
    loss = RitzLoss(trial, rule or "P2", points=points, seed=stream.child(1).seed)
    adam = Adam(trial._model.parameters, steps)
    _, spread, stiffness = problem._scales()
    unit = stiffness * (spread or 1) ** 2 * problem.mesh.measure / problem._length**2
    history = np.empty(steps)
    with tqdm(range(steps), disable=None if progress is None else not progress, unit="step") as bar:
        for step in bar:
            history[step] = loss.backward(1 if network == "paper" else 100 / unit)
            if not math.isfinite(history[step]):
                raise MeshquadError(f"The energy is not finite at step {step}. Check the model and the data.")
            adam.step()
            if step % 50 == 0:
                bar.set_postfix_str(f"energy {history[max(step - 49, 0) : step + 1].mean():.6g}", refresh=False)
    final = RitzLoss(trial, "P2", points=5000, seed=stream.child(2).seed)
    energies = np.array([final._energy()[0] for _ in range(16)])
    shift = 0.0
    if problem._floating:
        draw = Quadrature(problem.mesh, "gauss5").draw()
        shift = -float(trial._jets(places_of(draw))[0, 0] @ draw.weights / torch.sum(draw.weights))
    report = Report(float(energies.mean()), float(energies.std(ddof=1) / 4), steps, "it took all its steps")
    return Solution(trial, report, history, shift)
