"""The inputs of the built-in network: scaled coordinates, and functions that a smooth network cannot make."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Features:
    """The inputs are matrix @ (x - centre)."""

    centre: list[float]
    matrix: list[list[float]]

    @classmethod
    def unit(cls, dim: int) -> "Features":
        return cls([0.5] * dim, np.eye(dim).tolist())

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Features":
        return cls(**record)

    def record(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def count(self) -> int:
        return len(self.matrix)

    def jets(self, x: Tensor) -> Tensor:
        """(count, 1 + D, N) at points (N, D)."""
        matrix = x.new_tensor(self.matrix)
        values = matrix @ (x - x.new_tensor(self.centre)).T
        return torch.cat([values[:, None], matrix[..., None].expand(-1, -1, len(x))], 1)
