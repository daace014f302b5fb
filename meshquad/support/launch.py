"""What torchrun tells a process through its environment. This loads no torch, so the command line can ask at once."""

import os


def launched_rank() -> str | None:
    """Give this process's rank, or None if it is not one of several."""
    several = os.environ.get("WORLD_SIZE", "1") != "1" and "MASTER_ADDR" in os.environ
    return os.environ.get("RANK") if several else None


def is_first() -> bool:
    """Say whether this is the rank that prints and writes. All ranks work on an integral or a solve."""
    return launched_rank() in (None, "0")
