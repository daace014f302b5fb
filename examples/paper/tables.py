"""The columns of the paper's two tables, for a trained run."""

import torch
from model import energy_density

import meshquad as mq


def noise_row(run, draws):
    samples = (run.quadrature.sample() for _ in range(draws))
    at_exact = torch.stack([energy_density(nodes) @ weights for nodes, weights in samples])
    noise = mq.loss_noise(run.trial, run.quadrature, draws=draws)
    return run.summary() | {
        "loss_variance_exact": float(at_exact.var()),
        "loss_variance": noise.variance,
        "trace": noise.trace,
        "largest_eigenvalue": noise.largest_eigenvalue,
        "stderr": noise.stderr,
    }
