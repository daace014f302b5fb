"""Noticing a jump that moves with the parameters, whose part of the gradient automatic differentiation leaves out.

A jump comes from a comparison or a rounding. Where one acts on a tensor that needs gradients, its threshold is moved
past a few nodes, and then past many. Across a kink the values change in proportion, and across a jump they do not.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

COMPARISONS = {"lt", "le", "gt", "ge", "less", "less_equal", "greater", "greater_equal"}
SIGNS = {"sign", "sgn", "signbit", "heaviside"}
ROUNDINGS = {"floor": 0.0, "ceil": 0.0, "trunc": 0.0, "round": 0.5}  # and where each jumps, between 0 and 1
FEW, MANY = 1 / 512, 1 / 16  # the shares of the nodes that a threshold is moved past
JUMP = 0.3  # the least ratio of the two changes; a kink gives 1/32, and a square root 0.18


class Thresholds(TorchFunctionMode):
    """Within this, each threshold that depends on a parameter is moved past a `share` of the nodes.

    `met` says afterwards whether there was one.
    """

    def __init__(self, share: float = 0.0) -> None:
        super().__init__()
        self._share = share
        self.met = False

    def __torch_function__(self, function: Any, types: Any, arguments: tuple = (), options: Any = None) -> Any:
        name = getattr(function, "__name__", "").strip("_")
        operands = arguments[:2] if name in COMPARISONS else arguments[:1]
        stepped = name in SIGNS or name in ROUNDINGS or (name in COMPARISONS and len(operands) == 2)
        if stepped and any(isinstance(each, Tensor) and each.requires_grad for each in operands):
            self.met = True
            if self._share:
                arguments = (arguments[0] + self._shift(_gaps(name, operands)), *arguments[1:])
        return function(*arguments, **(options or {}))

    def _shift(self, gaps: Tensor) -> float:
        """Find what to add to the gaps, so that the share nearest to zero on the fuller side changes its sign."""
        below, above = -gaps[gaps < 0], gaps[gaps > 0]
        if not (len(below) and len(above)):
            return 0.0

        def reach(side: Tensor) -> float:
            rank = min(2 + int(self._share * gaps.numel()), len(side))
            return float(side.kthvalue(rank).values)

        return reach(below) if len(below) > len(above) else -reach(above)


def has_moving_jump(evaluate: Callable[[], Tensor]) -> bool:
    """Say whether a function has one. `evaluate` gives its values (N, ...) at the same nodes, and is called 3 times."""
    values = evaluate().detach()
    changes = []
    for share in (FEW, MANY):
        with Thresholds(share):
            moved = evaluate().detach()
        # Beyond its threshold a branch may have no value.
        changes.append((moved - values).abs().nan_to_num(0, 0, 0).amax(0))
    rounding = torch.finfo(torch.float32).eps * values.abs().nan_to_num(0, 0, 0).mean(0)
    return bool((changes[0] > JUMP * changes[1] + rounding).any())


def _gaps(name: str, operands: tuple) -> Tensor:
    """Give how far each number is above its threshold."""
    if name in COMPARISONS:
        return (operands[0] - operands[1]).detach()
    numbers = operands[0].detach()
    if name in SIGNS:
        return numbers.real
    numbers = numbers - ROUNDINGS[name]
    return numbers - numbers.round()
