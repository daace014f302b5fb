"""A private source of random numbers, so that no call touches a global seed."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..support.errors import MeshquadError, whole_number
from ..support.ranks import Ranks

Seed = int | np.random.SeedSequence | None

_RANKS = 1 << 31  # a key that no count of draws or steps reaches


class Stream:
    """Random tensors of one dtype on one device. The same seed gives the same numbers."""

    def __init__(
        self, seed: Seed = None, dtype: torch.dtype = torch.float64, device: torch.device | str | None = None
    ) -> None:
        if dtype not in (torch.float32, torch.float64):
            raise MeshquadError(f"dtype must be torch.float64 or torch.float32, not {dtype!r}.")
        if not isinstance(seed, np.random.SeedSequence):
            seed = np.random.SeedSequence(None if seed is None else whole_number("seed", seed, least=0))
        self.seed, self.dtype, self.device = seed, dtype, torch.device(device or "cpu")
        # On the CPU, NumPy's generator is about three times as fast as torch's.
        self._numpy = np.random.Generator(np.random.SFC64(seed))

    def __getstate__(self) -> dict[str, Any]:
        state = self.__dict__.copy()
        if "generator" in state:  # which older versions of torch cannot pickle
            state["generator"] = self.generator.get_state().numpy()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({key: value for key, value in state.items() if key != "generator"})
        if "generator" in state:
            self.generator.set_state(torch.from_numpy(np.array(state["generator"])))

    @cached_property
    def generator(self) -> torch.Generator:
        """A generator for code that draws with torch's own functions."""
        device = "cpu" if self.device.type == "meta" else self.device
        return torch.Generator(device).manual_seed(int(self.seed.generate_state(5, np.uint64)[-1]) >> 1)

    def uniform(self, *shape: int, dtype: torch.dtype | None = None) -> Tensor:
        """Draw independent numbers, uniform on (0, 1]."""
        dtype = dtype or self.dtype
        if self.device.type != "cpu":
            return 1 - torch.rand(shape, generator=self.generator, dtype=dtype, device=self.device)
        values = self._numpy.random(shape, np.float64 if dtype == torch.float64 else np.float32)
        return torch.from_numpy(np.subtract(1, values, out=values))

    def integers(self, bits: int, *shape: int) -> Tensor:
        """Draw independent whole numbers, uniform from 0 to 2^bits - 1, for up to 52 bits."""
        if self.device.type != "cpu":
            return torch.randint(1 << bits, shape, generator=self.generator, device=self.device)
        return self.uniform(*shape, dtype=torch.float64).mul_(2.0**bits).ceil_().long().sub_(1)

    def child(self, *key: int) -> "Stream":
        """Make an independent stream that depends on the seed and `key` alone, not on what has been drawn."""
        seed = np.random.SeedSequence(self.seed.entropy, spawn_key=(*self.seed.spawn_key, *key))
        return Stream(seed, self.dtype, self.device)

    def common(self, ranks: Ranks) -> "Stream":
        """Make a stream that is the same on every rank, even if the seed was left to chance."""
        entropy = ranks.gather(np.asarray(self.seed.entropy, object).tolist())[0]
        return Stream(np.random.SeedSequence(entropy, spawn_key=self.seed.spawn_key), self.dtype, self.device)

    def of_rank(self, ranks: Ranks) -> "Stream":
        """Give a stream for this rank's own draws. A lone process keeps this one."""
        return self if ranks.size == 1 else self.child(_RANKS, ranks.rank)
