"""What `evolve` and `eigenmodes` share: their options, and the solve that turns each result into a `Solution`."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ..elements import Effort, Goal, elements_fit
from ..elements.effort import INTERRUPTED, MET, UNCONFIRMED
from ..problems import Formulation, Problem
from ..ritz.trial import TrialFunction
from ..rules import Stream
from ..support.errors import MeshquadError, MeshquadWarning, filtering, positive_number, warn, whole_number
from .element_correction import allowance, goal_for
from .options import optional, true_or_false
from .report import ADVICE, acceptable_error, verdict
from .solution import Solution, amended
from .solve import solve
from .training import SURE

LEAST_LEFT = 0.5  # of the tolerance, for the network, however much the steps in time have taken


@dataclass(frozen=True)
class SeriesSolver:
    """The checked options. If the `tol` is not `binding`, a result warns only when it is poor."""

    stream: Stream
    tol: float
    binding: bool
    effort: float
    steps: int | None
    elements: bool

    @classmethod
    def of(
        cls, seed: int | None, tol: float, binding: bool, effort: float, steps: int | None, elements: bool
    ) -> "SeriesSolver":
        """Check the options."""
        elements = true_or_false("elements", elements)
        steps = optional(whole_number, "steps", steps)
        tol = positive_number("tol", tol)
        effort = positive_number("effort", effort)
        return cls(Stream(seed), tol, binding, effort, steps, elements)

    def goal_and_effort(self, formulation: Formulation, share: float) -> tuple[Goal, Effort]:
        """Give what the elements aim at, and a `share` of the work of a steady solve."""
        if not elements_fit(formulation):
            raise MeshquadError(
                f"This needs finite elements, which do not fit the collapsed cells of {formulation.mesh.name}. "
                "Mesh it with cells of the standard shapes."
            )
        goal = goal_for(formulation, SURE * self.tol, self.binding, self.effort)
        return goal, allowance(formulation, self.effort, share)

    def solve(
        self, problem: Problem, norm_share: float, space_error: float, time_error: float, reason: str
    ) -> Solution:
        """Minimise a derived problem's energy, and count the errors that it inherits.

        Parameters
        ----------
        problem : Problem
        norm_share : float
            The norm to which `solve` relates its errors, over that to which these are relative.
        space_error, time_error : float
            Of the elements that it was derived from.
        reason : str
            Why those are no better.
        """
        left = math.sqrt(max(self.tol**2 - (time_error / SURE) ** 2, (LEAST_LEFT * self.tol) ** 2))
        tol = left / max(norm_share, left)  # what is left of the tolerance, in the terms of `solve`, and at most 1
        if self.elements:  # a network that is no better than they would add nothing
            tol = max(tol, space_error)
        seed = int(np.random.default_rng(self.stream.seed).integers(2**31))
        with filtering("ignore", "The solution (may miss|misses|is poor|is unfinished)", MeshquadWarning):
            own = solve(
                problem,
                seed=seed,
                tol=tol,
                effort=self.effort,
                steps=self.steps,
                elements=self.elements,
                progress=False,
                distributed=False,
            )
        if own.stop_reason == INTERRUPTED:
            raise KeyboardInterrupt

        def with_inherited(error: float) -> float:
            return math.hypot(max(norm_share * error, space_error), time_error)

        error = with_inherited(own.error_estimate)
        network_error = with_inherited(own.network_error)
        if not self.elements and reason == MET:
            reason = own.stop_reason
        converged = error <= acceptable_error(self.tol if self.binding else None)
        if not converged and reason == MET:
            reason = UNCONFIRMED
        return amended(own, error_estimate=error, network_error=network_error, converged=converged, stop_reason=reason)

    def warn_of_worst(self, solutions: list[Solution], names: list[str]) -> None:
        """Warn of the solution with the greatest error, by its name, unless it has converged."""
        worst = int(np.argmax([each.error_estimate for each in solutions]))
        solution = solutions[worst]
        if not solution.converged:
            error = solution.error_estimate
            advice = ADVICE.get(solution.stop_reason, " Allow more effort.")
            warn(
                f"{names[worst]} {verdict(error, self.tol if self.binding else None)}: its relative error is about "
                f"{error:.2g}, and it stopped because {solution.stop_reason}.{advice}"
            )


def lifting_of(formulation: Formulation) -> TrialFunction:
    """Give a function whose `data_jets` meet the Dirichlet data, with their jumps bridged."""
    # The network is never evaluated, and the paper's is the quickest to make.
    return TrialFunction(formulation, None, "paper", cutoff=False, seed=0, dtype=torch.float64, device=None)
