"""Taking the steps of a training, with its checkpoints, its deadline and Ctrl-C."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch

from ..elements.effort import INTERRUPTED, NO_TIME
from ..ritz.trial import Trial, function_of
from ..support.ranks import Ranks
from .checkpoint import Checkpoint
from .progress import Stage
from .runs import Training
from .storage import State, blaming, restore_weights, weights_of

SECONDS_BETWEEN_CHECKPOINTS = 2.0


def train(
    trial: Trial,
    training: Training,
    checkpoint: Checkpoint,
    entropy: object,
    callback: Callable[[int, Trial], object] | None,
    stage: Stage,
    deadline: float,
    ranks: Ranks,
) -> tuple[list[float], str]:
    """Give the energy at each step, and why the steps ended. `entropy` is the seed's, for the checkpoint."""
    function = function_of(trial)
    history: list[float] = []
    if checkpoint.state is not None:
        with blaming(checkpoint.name):
            restore_weights(function, checkpoint.state, "now.")
            training.restore(checkpoint.state)
            history = checkpoint.state["history"].tolist()

    def snapshot() -> tuple[State, int]:
        return training.state() | weights_of(function, "now."), len(history)

    def write() -> float:
        checkpoint.write(function, entropy, kept | {"history": np.array(history[:taken])})
        return time.monotonic()

    def is_late() -> bool:
        return math.isfinite(deadline) and bool(ranks.first(torch.tensor([float(time.monotonic() > deadline)])))

    kept, taken = snapshot()
    written = time.monotonic()
    done, reason = training.progress()
    try:
        while reason is None:
            history.append(training.step())
            done, reason = training.progress()
            if reason is None and is_late():
                reason = NO_TIME
            if len(history) % training.every == 0 or reason:
                kept, taken = snapshot()
                if reason or time.monotonic() - written > SECONDS_BETWEEN_CHECKPOINTS:
                    written = write()
                stage.say(_status(training, history))
                stage.advance(done)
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


def _status(training: Training, history: list[float]) -> str:
    words = f"step {len(history)}, energy {np.mean(history[-training.every :]):.7g}"
    if estimates := training.estimates():
        words += f", error {min(estimates.values()):.1e}"
    return words
