"""Loops that Numba compiles, for the few places where whole-array calls are several times slower."""

import hashlib
import pickle
import pkgutil
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, update_wrapper
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

_compiling = threading.RLock()

# These two files shape every kernel's machine code. They are read now, since an upgrade may replace them during a run.
try:
    _SHARED_SOURCE = [pkgutil.get_data(__name__, name) for name in ("kernels.py", "lanes.py")]
except OSError:  # the package was shipped as bytecode, which Numba does not cache
    _SHARED_SOURCE = []


class Kernel:
    """A function of arrays and numbers that is compiled at its first call, and kept on disk where that is possible.

    It releases the interpreter's lock, checks no index, and divides by zero as NumPy does. It may call other kernels,
    and read constants by their bare names. Numba is imported only when one is first called.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        return self.compiled(*arguments)

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        from numba import config, njit

        own = self._function
        if getattr(config, "DISABLE_JIT", False):
            return np.errstate(all="ignore")(own)  # compiled code overflows and divides by zero in silence
        with _compiling:
            callees = {name: each.compiled for name, each in self._globals.items() if isinstance(each, Kernel)}
            function = FunctionType(own.__code__, own.__globals__ | callees, own.__name__)
            options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
            dispatcher: Any = njit(**options)(function)
            with suppress(Exception):  # as when no folder can be written to
                dispatcher._cache = _DiskCache(function, self._digest)
            return dispatcher

    @property
    def _globals(self) -> dict[str, Any]:
        """The global names that the function uses, with their values."""
        own = self._function
        return {name: own.__globals__[name] for name in own.__code__.co_names if name in own.__globals__}

    @cached_property
    def _digest(self) -> bytes:
        """A hash of all that is compiled into the kernel: its code, its constants, and the kernels that it calls."""
        code = self._function.__code__
        parts: list[object] = [_SHARED_SOURCE, code.co_code, code.co_consts, code.co_names, code.co_varnames]
        for each in self._globals.values():
            if isinstance(each, Kernel):
                parts.append(each._digest)
            elif isinstance(each, ModuleType) or callable(each):
                parts.append(each.__name__)
            else:
                parts.append(pickle.dumps(each))
        return hashlib.sha256(repr(parts).encode()).digest()


class _DiskCache:
    """Takes the place of Numba's cache of one function, in the same files. Whatever goes wrong costs a compilation.

    Numba's own watches one source file only, and raises the errors of the disk. It also renews its index before the
    machine code, so that after a failed write the index vouches for old code. Here each entry has a checksum, which
    covers the kernel's `digest` too.
    """

    def __init__(self, function: Callable[..., Any], digest: bytes) -> None:
        from numba.core.caching import CompileResultCacheImpl, IndexDataCacheFile

        self._digest = digest
        self._format = CompileResultCacheImpl(function)
        self.cache_path = self._format.locator.get_cache_path()
        self._files = IndexDataCacheFile(self.cache_path, self._format.filename_base, digest)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Give the compiled function for some types of arguments, or None."""
        context.refresh()
        key = signature, context.codegen().magic_tuple()
        try:
            checksum, content = self._files.load(key) or (None, b"")
            if checksum == self._checksum(key, content):
                return self._format.rebuild(context, pickle.loads(content))
        except Exception:  # unpickling a damaged file may raise anything
            with suppress(OSError):
                self._files.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        """Keep the compiled function, if the disk takes it."""
        from numba.core.serialize import dumps

        with suppress(Exception):
            if self._format.check_cachable(result):
                key, content = (signature, result.codegen.magic_tuple()), dumps(self._format.reduce(result))
                self._files.save(key, (self._checksum(key, content), content))

    def _checksum(self, key: object, content: bytes) -> bytes:
        from numba import __version__

        return hashlib.sha256(repr((self._digest, __version__, key)).encode() + content).digest()


def kernel(function: Callable[..., Any]) -> Kernel:
    """Mark a function for compiling."""
    return Kernel(function)


def doubles(array: np.ndarray) -> np.ndarray:
    """Give an array in the one form for which kernels are compiled. Another type or layout would compile them anew."""
    return np.require(array, np.float64, ["C", "W"])


def integers(array: np.ndarray) -> np.ndarray:
    """Do the same for whole numbers."""
    return np.require(array, np.int64, ["C", "W"])
