"""How good a solution is: its figures, and the warnings that they call for."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from ..elements import Approximation
from ..elements.effort import INTERRUPTED, MET, NO_MEMORY, NO_TIME, STALLED, UNCONFIRMED
from ..mesh.groups import Key
from ..ritz.training.gradient import EnergyGradient
from ..ritz.training.nodes import affordable_rule
from ..ritz.trial import TrialFunction
from ..rules import Stream
from ..support.errors import warn
from ..support.ranks import Ranks
from .element_correction import ElementResult
from .training import POOR, SURE


@dataclass(frozen=True)
class ReportOptions:
    """The fresh draws that give the energy of a network alone."""

    draws: int = 8
    """The energy is the mean of so many."""
    min_nodes: int = 4000
    """The fewest nodes in each."""
    nodes_on_clusters: int = 40_000
    """The nodes in each, on a mesh that is too fine for a rule on every cell."""


OPTIONS = ReportOptions()


# By the reason for which a solve fell short.
ADVICE = {
    INTERRUPTED: "",
    STALLED: " More effort is unlikely to help.",
    UNCONFIRMED: " Ask for a smaller tol.",
    NO_TIME: " Allow more max_seconds.",
    NO_MEMORY: " More effort allows more memory, if the machine has it.",
}
_NO_CUTOFF = " Try cutoff=True: without it, the correction at the wall makes this optimiser slow."
_UNRESOLVED = " Its data have a feature too small for the elements, such as a narrow source: refine the mesh there."


@dataclass(frozen=True)
class Report:
    """The attributes of a `Solution` by the same names."""

    energy: float
    energy_stderr: float
    error_estimate: float
    network_error: float
    converged: bool
    steps: int
    stop_reason: str
    fluxes: dict[Key, Any]
    elements: dict[str, Any] | None
    error_without_network: float | None = None
    l2_error_estimate: float | None = None
    dirichlet_miss: float | None = None

    @classmethod
    def checked(cls, record: dict[str, Any]) -> "Report":
        """Make a report from a stored record, or raise TypeError if that is not one."""
        report = cls(**record)
        figures = report.energy, report.energy_stderr, report.error_estimate, report.network_error, report.steps
        if not all(isinstance(each, int | float) for each in figures) or not isinstance(report.elements, dict | None):
            raise TypeError("the report's figures are not numbers")
        return report


def report(
    function: TrialFunction,
    result: ElementResult,
    steps: int,
    reason: str,
    tol: float | None,
    stream: Stream,
    ranks: Ranks,
    stalls: bool = False,
) -> Report:
    """Report on the network with its elements, or alone if `result` hold none. Warn if it falls short.

    If the optimiser is one that the boundary correction `stalls`, the warning suggests a cutoff.
    """
    formulation = function.formulation
    if result.approximation is None:
        error = result.network_error
        energy, stderr = sampled_energy(function, stream, ranks)
        elements = None
    else:
        error = result.error
        energy, stderr = result.energy, result.energy_error
        elements = _describe_elements(result.approximation)
        if elements["degree"] == 1:
            warn(
                f"{formulation.mesh.name} is too large for quadratic elements within the effort, time and memory "
                "allowed, so the solution has linear ones. Allow more effort, or use a coarser mesh."
            )

    fluxes: dict[Key, Any] = dict(zip(formulation.named_boundaries, result.fluxes, strict=True))
    if formulation.scalar:
        fluxes = {key: flux[0] for key, flux in fluxes.items()}

    for number in result.loaded_pins:
        key = formulation.constraints.pins[number].key
        warn(
            f'The support "{key}" bears a force, but a point or an edge has no stiffness. '
            "The stress next to it and the displacement relative to it grow without limit on finer elements, which "
            "the error estimate leaves out. The stress elsewhere holds only if no other support could take that "
            "force. Hold a small face instead."
        )
    accurate = reason != INTERRUPTED and error <= acceptable_error(tol)
    if not accurate:
        reason = UNCONFIRMED if reason == MET else reason
        advice = ADVICE.get(reason, " Allow more steps or effort.")
        if stalls and function.imposed and function.cutoff is None:
            advice += _NO_CUTOFF
        if not result.unresolved < error / 2:
            advice += _UNRESOLVED
        warn(
            f"The solution {verdict(error, tol)}: its relative error is about {error:.2g}, and it stopped because "
            f"{reason}.{advice}"
        )
    converged = accurate and not result.loaded_pins
    without = error_without_network(function, result.network_error, result.norm, stream.child(0), ranks)
    return Report(energy, stderr, error, result.network_error, converged, steps, reason, fluxes, elements, without)


def error_without_network(
    function: TrialFunction, error: float, norm: float, stream: Stream, ranks: Ranks
) -> float | None:
    """Give the error of a trial function with its network set to zero, if finite elements are a part of it.

    The square of an error is twice the energy's excess over its minimum, exactly so if the problem is linear.
    """
    if not function.fields:
        return None
    sampler = EnergyGradient(function, *affordable_rule(function, OPTIONS.min_nodes, None, 10), False, ranks)
    amplitudes = torch.tensor([0.0, 1.0], dtype=torch.float64)
    without, whole = ranks.total(sampler.scaled_energies(amplitudes, OPTIONS.draws, stream.of_rank(ranks))).mean(1)
    return math.sqrt(max(error**2 + 2 * float(without - whole) / norm**2, 0))


def acceptable_error(tol: float | None) -> float:
    """Give the greatest estimate that counts as converged, for a `tol` that the user gave, or for none."""
    return POOR if tol is None else SURE * tol


def _describe_elements(approximation: Approximation) -> dict[str, Any]:
    space = approximation.space
    return {
        "count": len(space.subdivision),
        "degree": space.degree,
        "unknowns": int((~space.fixed).sum()),
        "network_share": approximation.share,
    }


def verdict(error: float, tol: float | None) -> str:
    """Say in what way a solution falls short. An error that is NaN is the worst."""
    if tol is not None and not error <= SURE * tol:
        return f"may miss tol={tol:g}" if error <= tol else f"misses tol={tol:g}"
    return "is unfinished" if error <= POOR else "is poor"


def sampled_energy(function: TrialFunction, stream: Stream, ranks: Ranks) -> tuple[float, float]:
    """Estimate the network's energy from fresh draws, and give its standard error too."""
    rule, points = affordable_rule(function, OPTIONS.min_nodes, None, 10)
    if points == OPTIONS.min_nodes and function.formulation.mesh.n_cells > OPTIONS.min_nodes:
        points = OPTIONS.nodes_on_clusters
    sampler = EnergyGradient(function, rule, points, False, ranks)
    energies, sizes = ranks.total(sampler.energies(OPTIONS.draws, stream.of_rank(ranks))).numpy()
    noise = energies.std(ddof=1) / math.sqrt(len(energies))
    rounding = torch.finfo(function.dtype).eps * sizes.mean()
    return float(energies.mean()), float(noise + rounding)
