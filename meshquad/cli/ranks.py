"""Which of torchrun's processes this is. All work on an integral or a solve, and only the first speaks and writes."""

import os


def is_first() -> bool:
    return os.environ.get("RANK", "0") == "0" or not {"WORLD_SIZE", "MASTER_ADDR"} <= os.environ.keys()
