"""The work, time and memory that the elements may take, and the reasons for which a solve stops.

Work is counted, never timed, so that a seed gives one result on a fast machine and a slow one. Its unit is about half a
microsecond of one core.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass

MET = "the error estimate met the tolerance"
STALLED = "the error estimate stopped falling"
UNCONFIRMED = "an earlier estimate was too hopeful"
SLOW = "more work would gain little"
SPENT = "it spent its effort"
ALL_STEPS = "it took all its steps"
NO_MEMORY = "finer elements would outgrow the memory"
KINKS = "finer elements would only resolve the kinks between curved cells"
NO_TIME = "it reached max_seconds"
INTERRUPTED = "it was interrupted"


@dataclass(frozen=True)
class Costs:
    """Each operation's work, from profiles. A tuple has an entry for each dimension."""

    setup: float = 0.25
    """For a point of the rule: bisecting, numbering and mapping the elements."""
    density: float = 0.1
    """For a component at a point: evaluating the density and its derivative."""
    user_density: float = 0.3
    """The same if autograd differentiates the user's own density."""
    remainder: float = 4.0
    """For a component at a point: evaluating the remainder of the Dirichlet data."""
    element_unknown: float = 0.02
    """For an unknown of an element, in a step of conjugate gradients."""
    table_entry: float = 0.0003
    """For each entry of the basis's table that the unknown meets in that step."""
    tangent_entry: float = 0.0015
    """For an entry of a tangent, in that step."""
    matrix_entry: float = 0.04
    """For an entry of a matrix: assembling it, or one cycle of multigrid."""
    multigrid_setup: float = 0.6
    """For an entry of a matrix: setting up multigrid."""
    factoring: float = 4.0
    """For an unknown: factoring, apart from the fill."""
    fill: tuple[tuple[float, float], ...] = ((0, 1), (0.004, 1.5), (0.0012, 2))
    """With n unknowns the fill takes a n ** b more, for these (a, b), since it grows with a cut through the mesh."""
    substitution: tuple[float, ...] = (0.2, 0.4, 0.8)
    """For an unknown, in one solve with the factors."""


COSTS = Costs()


class OutOfTime(Exception):
    """The deadline has passed."""


class Effort:
    """Counts the work against what is `allowed`.

    Parameters
    ----------
    allowed : float
        The work to plan for.
    most : float
        What a first level may take, rather than have linear elements.
    memory : float
        The most bytes to plan for.
    trial_cost : float
        The work of evaluating the trial function at a point.
    deadline : float
        On the clock of `time.monotonic`.
    on_progress : function
        Called with the share of the work or the time that is spent.

    Attributes
    ----------
    spent : float
        The work so far.
    binding : bool
        Whether work past the deadline raises `OutOfTime`. It must not, until there is a result to fall back on.
    """

    def __init__(
        self,
        allowed: float = math.inf,
        most: float = math.inf,
        memory: float = math.inf,
        trial_cost: float = 0.0,
        deadline: float = math.inf,
        on_progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self.allowed = allowed
        self.memory = memory
        self.trial_cost = trial_cost
        self.spent = 0.0
        self.binding = False
        self._most = most
        self._start = time.monotonic()
        self._deadline = deadline
        self._on_progress = on_progress

    def spend(self, work: float) -> None:
        """Count some work, and raise `OutOfTime` if a binding deadline has passed."""
        self.spent += work
        self._on_progress(self.spent / max(self.spent + self.left, 1))
        if self.binding and time.monotonic() > self._deadline:
            raise OutOfTime

    def lift_limits(self) -> None:
        """Let whatever is done from now on finish, however late."""
        self.allowed = self._most = self._deadline = math.inf

    @property
    def left(self) -> float:
        """The work that is still allowed, and that there is time for."""
        return max(min(self.allowed - self.spent, self._time_left()), 0)

    @property
    def most_left(self) -> float:
        """What is left of the `most` work, and that there is time for."""
        return min(self._most - self.spent, self._time_left())

    @property
    def overspent(self) -> bool:
        """Whether even a level that is under way should be cut short: at twice the `most` work, or the deadline."""
        return self.spent > 2 * self._most or self._time_left() < 0

    @property
    def short_of_time(self) -> bool:
        """Whether the deadline will come before the allowed work is spent."""
        return self._time_left() < self.allowed - self.spent

    def _time_left(self) -> float:
        """Give the work that there is time for, at the rate so far. That starts from a million units a second."""
        now = time.monotonic()
        return (self._deadline - now) * (self.spent + 1e6) / (now - self._start + 1)
