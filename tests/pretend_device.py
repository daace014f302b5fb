"""A device that is not the CPU, for a machine that has none.

Its tensors call themselves "meta" but hold real numbers. As on a GPU, they have no `numpy()`, and an operation that
mixes them with a CPU tensor fails. Each copy to the host is counted.
"""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
_CROSSING = {"copy_", "_to_copy"}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # whose indices may stay on the CPU
_WAITING = {"_local_scalar_dense", "nonzero", "masked_select"}  # for which the host must wait


class Away(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset(), "dtype": held.dtype}
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, device=DEVICE, **layout)
        tensor.held = held
        return tensor

    def __repr__(self):
        return f"Away({self.held})"

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _Operations([]).__torch_dispatch__(func, types, args, kwargs)


class _Operations(TorchDispatchMode):
    def __init__(self, copies):
        super().__init__()
        self.copies = copies

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, func.overloadpacket.__name__
        tensors = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
        away, target = any(isinstance(each, Away) for each in tensors), kwargs.get("device")
        if not away and target != DEVICE:
            return func(*args, **kwargs)
        strays = [each for each in tensors if not isinstance(each, Away) and each.ndim]
        if name in _INDEXING and isinstance(args[0], Away):
            strays = [each for each in strays if each.is_floating_point()]
        if away and strays and name not in _CROSSING:
            raise RuntimeError(f"{func} has tensors on two devices")
        home = target not in (None, DEVICE) or (name == "copy_" and not isinstance(args[0], Away))
        self.copies += [name] * (home or name in _WAITING)
        plain, options = tree_map_only(Away, lambda each: each.held, (args, kwargs))
        result = func(*plain, **options | ({"device": torch.device("cpu")} if target else {}))
        if home:
            return result
        return return_and_correct_aliasing(func, args, kwargs, tree_map_only(torch.Tensor, Away, result))


class _Constructors(TorchFunctionMode):
    """torch drops the data when it makes a meta tensor from a list or an array."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and isinstance(args[0], Away):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)).to(DEVICE)
        if func in (torch.tensor, torch.as_tensor) and str(kwargs.get("device")) == "meta":
            return func(*args, **kwargs | {"device": None}).to(DEVICE)
        return func(*args, **kwargs)


@contextmanager
def pretending():
    """Yields the list of the operations that copy to the host or wait for the device."""
    copies = []
    with _Constructors(), _Operations(copies):
        yield copies
