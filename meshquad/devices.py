"""Keeping torch's default device, and NumPy's traps on underflow, out of meshquad's own work.

Geometry lives on the CPU beside NumPy, and a tensor goes elsewhere only by an explicit `device`. Some libraries, such
as DeepXDE, set a default device on import. So everything public runs with the CPU as the default, and the user's
setting is back when the call returns. Likewise a tail that underflows to zero is no fault here, even after
`np.seterr(all="raise")`.
"""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch.overrides import has_torch_function

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)

CPU = torch.device("cpu")
# torch keeps a default device as a "function mode". `has_torch_function` of no tensor is a quick test for any mode.
_NO_TENSOR = (None,)


def default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Put `device` in the place of the user's default device meanwhile. If the user has set none, do nothing.

    Call a user's function within `default_device(x.device)`, so that the tensors it makes lie beside its points x.
    """
    if has_torch_function(_NO_TENSOR) and torch.empty(0).device != device:
        return device
    return nullcontext()


def cpu_default(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function run with the CPU as torch's default device. A generator's body is not covered."""

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not has_torch_function(_NO_TENSOR) and np.geterr()["under"] == "ignore":
            return function(*arguments, **options)
        with default_device(CPU), np.errstate(under="ignore"):
            return function(*arguments, **options)

    return wrapped


def cpu_default_methods(cls: Class) -> Class:
    """Apply `cpu_default` to the public and special methods and the public properties that a class itself defines."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and not name.endswith("__"):
            continue
        if inspect.isfunction(member):
            setattr(cls, name, cpu_default(member))
        elif isinstance(member, staticmethod | classmethod):
            setattr(cls, name, type(member)(cpu_default(member.__func__)))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(cpu_default(member.fget)))
        elif isinstance(member, cached_property):
            member.func = cpu_default(member.func)
    return cls
