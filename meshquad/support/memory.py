"""The machine's memory, and the refusal of sizes that it cannot hold."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

from .errors import MeshquadError, whole_number

_LARGEST_MACHINE = 2 * 10**12  # bytes, which stand in where the system does not say


@cache
def available_memory() -> int:
    """Give the bytes that the machine, or the container, has in all."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min((limit for limit in limits if limit > 0), default=_LARGEST_MACHINE)


def check_memory(cause: str, least_bytes: int, way_out: str = "Ask for fewer.") -> None:
    """Refuse a size before anything is allocated. The `cause` names the argument and its value.

    `least_bytes` is a lower bound, so that nothing is refused that would fit.
    """
    if least_bytes > available_memory():
        gigabytes = min(least_bytes, 10**30) / 1e9  # a Python int may be too large for a float
        raise MeshquadError(
            f"{cause} would take at least {gigabytes:.3g} GB of memory, and there are "
            f"{available_memory() / 1e9:.3g} GB. {way_out}"
        )


def count_in_memory(name: str, value: object, bytes_each: int, least: int = 1) -> int:
    """Give `value` as a whole number of things that are held at once, or raise an error that names the argument."""
    count = whole_number(name, value, least)
    check_memory(f"{name}={count}", count * bytes_each)
    return count
