"""The result of an integration."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """An integral with its error bar. `interval` holds the true value 95 times in 100."""

    value: float
    stderr: float
    interval: tuple[float, float]
    n_points: int
    converged: bool

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{self.value:.12g} ± {self.stderr:.2g}"
