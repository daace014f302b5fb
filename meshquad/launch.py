"""What torchrun tells a process through its environment. This loads no torch, so the command line can ask at once."""

import os


def launched_rank() -> str | None:
    """This process's rank, if it is one of several."""
    several = os.environ.get("WORLD_SIZE", "1") != "1" and "MASTER_ADDR" in os.environ
    return os.environ.get("RANK") if several else None


def is_first() -> bool:
    """All ranks work on an integral or a solve, and only the first speaks and writes."""
    return launched_rank() in (None, "0")
