"""Training with the paper's network, cutoff and optimiser. A run is saved as it ends."""

import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
import torch
from model import exact, quadrature, source

import meshquad as mq

FIELDS = ("steps", "h1_error", "l2_error")


def last_of(steps):
    """Say how many of the last steps the box plots and the summary cover."""
    return min(1000, steps // 4)


@dataclass
class Run:
    trial: mq.Trial
    quadrature: mq.Quadrature
    losses: np.ndarray  # at every step
    errors: mq.ErrorHistory
    seconds: float  # of processor time

    def summary(self):
        """Average the errors and the loss over the last steps."""
        last = last_of(len(self.losses))
        late = np.array(self.errors.steps) > len(self.losses) - last
        h1_error = np.array(self.errors.h1_error)[late]
        l2_error = np.array(self.errors.l2_error)[late]
        return {
            "points": self.quadrature.n_points,
            "steps": len(self.losses),
            "h1_error": h1_error.mean(),
            "h1_quartiles": np.percentile(h1_error, [25, 50, 75]).tolist(),
            "l2_error": l2_error.mean(),
            "loss": self.losses[-last:].mean(),
            "loss_spread": self.losses[-last:].std(),
            "seconds": self.seconds,
        }


def train(options, dim, rule, points, steps, dtype=torch.float64):
    """Train on the model problem, or with --reuse load a saved run."""
    nodes = quadrature(dim, rule, points, options.seed)
    problem = mq.Poisson(nodes.mesh, source=source, dirichlet=0)
    trial = mq.Trial(problem, network="paper", cutoff=True, seed=options.seed, dtype=dtype)
    errors = mq.ErrorHistory(exact, dense_from=steps - last_of(steps))
    name = f"{dim}d-{rule}-{nodes.n_points}-{steps}-{str(dtype).removeprefix('torch.')}-{options.seed}"
    path = options.out / "runs" / f"{name}.npz"
    if options.reuse and path.exists():
        with np.load(path) as saved, torch.no_grad():
            trial.model.weights.copy_(torch.from_numpy(saved["weights"]))
            for field in FIELDS:
                getattr(errors, field).extend(saved[field].tolist())
            return Run(trial, nodes, saved["losses"], errors, float(saved["seconds"]))

    print(f"training {name}", file=sys.stderr)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* is not unbiased", mq.MeshquadWarning)  # which two scripts set out to show
        loss = mq.RitzLoss(trial, rule, points=points if rule == "MC" else None, seed=options.seed)
    assert loss.n_points == nodes.n_points
    adam = mq.Adam(trial.parameters(), steps)
    losses = np.empty(steps)
    start = time.process_time()
    for step in range(steps):
        losses[step] = loss.backward()
        adam.step()
        errors(step + 1, trial)
    seconds = time.process_time() - start

    histories = {field: getattr(errors, field) for field in FIELDS}
    path.parent.mkdir(exist_ok=True)
    np.savez(path, weights=trial.model.weights.detach().numpy(), losses=losses, seconds=seconds, **histories)
    return Run(trial, nodes, losses, errors, seconds)
