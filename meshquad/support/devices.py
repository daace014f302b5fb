"""Keeping torch's global modes out of meshquad's own work.

Geometry lives on the CPU beside NumPy, and a tensor goes elsewhere only by an explicit `device`. Some libraries, such
as DeepXDE, set a default device on import. So everything public runs with the CPU as the default, and the user's
setting is back when the call returns. It also runs eagerly inside `torch.compile`, which cannot trace NumPy's work.
A tail that underflows to zero is no fault here, even after `np.seterr(all="raise")`.
"""

import inspect
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import is_dataclass
from functools import cached_property, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor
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


def moved(values: Tensor, device: torch.device = CPU, dtype: torch.dtype = torch.float64) -> Tensor:
    """Give a tensor on a device and in a type. The cast is made on the CPU, since a device may have no float64."""
    if values.device == device or dtype != torch.float64:
        return values.to(dtype).to(device)
    return values.to(device).to(dtype)


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Switch off autocast and TF32 meanwhile. Their rounding of a rule's weights would be a bias."""
    with ExitStack() as stack:
        if device.type in ("cpu", "cuda", "mps", "xpu") and torch._C._is_any_autocast_enabled():
            stack.enter_context(torch.autocast(device.type, enabled=False))
        backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
        try:
            precision = backend.matmul.fp32_precision
        except (AttributeError, AssertionError):  # before torch 2.9 there is one setting for all devices
            precision = torch.get_float32_matmul_precision()
            if precision != "highest":
                stack.callback(torch.set_float32_matmul_precision, precision)
                torch.set_float32_matmul_precision("highest")
        else:
            if precision in ("tf32", "bf16"):
                stack.callback(setattr, backend.matmul, "fp32_precision", precision)
                backend.matmul.fp32_precision = "ieee"
        yield


@contextmanager
def ordinary_tensors() -> Iterator[None]:
    """Make tensors that can be kept, and read by NumPy, even within inference mode or a transform of torch.func."""
    grad = torch.is_grad_enabled()
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.set_grad_enabled(grad):
        yield


def cpu_default(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function run eagerly, with the CPU as torch's default device. A generator's body is not covered."""

    def on_cpu(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if not has_torch_function(_NO_TENSOR) and np.geterr()["under"] == "ignore":
            return function(*arguments, **options)
        with default_device(CPU), np.errstate(under="ignore"):
            return function(*arguments, **options)

    eager = torch._disable_dynamo(on_cpu)  # its first call imports the compiler, which takes seconds

    @wraps(function)
    def wrapped(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        return (eager if "torch._dynamo" in sys.modules else on_cpu)(*arguments, **options)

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


def export(package: str) -> None:
    """Apply `cpu_default` to a sub-package's public functions and classes. Its `__init__` calls this.

    Records, such as a `Draw`, do no work and are left alone. So is a class that marks some method of its own instead.
    """
    top, name = package.split(".")
    for public in sys.modules[top]._EXPORTS[name]:
        thing = getattr(sys.modules[package], public)
        if inspect.isfunction(thing):
            covered = cpu_default(thing)
            for module in (package, thing.__module__):  # pickle looks for a function where it is defined
                setattr(sys.modules[module], public, covered)
        elif not (issubclass(thing, tuple) or is_dataclass(thing) or hasattr(thing.__init__, "__wrapped__")):
            cpu_default_methods(thing)
