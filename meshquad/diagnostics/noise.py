"""How much a loss and its gradient vary from draw to draw."""

from typing import NamedTuple

import numpy as np

from ..mesh import Mesh
from ..quadrature import Quadrature
from ..ritz import Trial
from ..ritz.network.models import count_parameters
from ..ritz.training.loss import SampledEnergy
from ..ritz.trial import function_of
from ..solvers import Solution
from ..support.devices import moved
from ..support.errors import MeshquadError
from ..support.memory import count_in_memory
from .checks import checked_quadrature


class Noise(NamedTuple):
    """The loss's mean and variance, and the trace and largest eigenvalue of its gradient's covariance."""

    mean: float
    variance: float
    trace: float
    largest_eigenvalue: float
    stderr: dict[str, float]  # of each of those, by its name


def loss_noise(trial: Trial | Solution, quadrature: Quadrature, *, draws: int = 500) -> Noise:
    """Measure how much the loss and its gradient in the parameters vary from draw to draw.

    The parameters and their `grad` are left as they are.

    Parameters
    ----------
    trial : Trial or Solution
        The function at which to measure. Of a solution, that is its network, `solution.trial`.
    quadrature : Quadrature
        The rule, over the problem's mesh. The boundary gets nodes to match, as in `RitzLoss`.
    draws : int
        How many draws to make. Memory is 8 bytes × draws × parameters.

    Returns
    -------
    Noise
        A named tuple. `mean` and `variance` are the loss's. `trace` and `largest_eigenvalue` are those of the
        gradient's covariance. `stderr` is a dict with the standard error of each, by name.
    """
    if isinstance(trial, Solution):
        trial = trial.trial
    if not isinstance(trial, Trial):
        raise MeshquadError(f"Expected a Trial or a Solution, not {type(trial).__name__}.")
    if not _same_mesh(checked_quadrature(quadrature).mesh, trial.problem.mesh):
        raise MeshquadError("The quadrature is not over the problem's mesh. Make it with Quadrature(problem.mesh).")
    function = function_of(trial)
    loss = SampledEnergy.over(function, quadrature)
    n_parameters = count_parameters(function.model)
    draws = count_in_memory("draws", draws, 8 * n_parameters, least=3)
    energies = np.empty(draws)
    gradients = np.empty((draws, n_parameters))
    for number in range(draws):
        energies[number], gradient = loss.energy_and_gradient()
        gradients[number] = moved(gradient).numpy()
    if not np.isfinite(energies.sum() + gradients.sum()):
        raise MeshquadError("The energy or its gradient is not finite. Check the model and the data.")
    gradients -= gradients.mean(0)
    # Each figure is a mean over the draws, which gives it an error bar.
    bessel = draws / (draws - 1)
    samples = {
        "mean": energies,
        "variance": bessel * (energies - energies.mean()) ** 2,
        "trace": bessel * np.einsum("kp,kp->k", gradients, gradients),
        "largest_eigenvalue": bessel * _along_principal_axis(gradients) ** 2,
    }
    stderr = {name: float(values.std(ddof=1) / draws**0.5) for name, values in samples.items()}
    return Noise(**{name: float(values.mean()) for name, values in samples.items()}, stderr=stderr)


def _same_mesh(a: Mesh, b: Mesh) -> bool:
    if list(a.cells) != list(b.cells) or not np.array_equal(a.points, b.points):
        return False
    return all(np.array_equal(cells, b.cells[kind]) for kind, cells in a.cells.items())


def _along_principal_axis(rows: np.ndarray) -> np.ndarray:
    """Give each row's coordinate along the first principal axis, from the smaller of the two Gram matrices."""
    if len(rows) > rows.shape[1]:
        return rows @ np.linalg.eigh(rows.T @ rows)[1][:, -1]
    values, vectors = np.linalg.eigh(rows @ rows.T)
    return vectors[:, -1] * max(values[-1], 0) ** 0.5
