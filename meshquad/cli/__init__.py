"""The command line: arguments and printing. A command loads the library only when it runs, so help comes at once."""

from .running import main

__all__ = ["main"]
