"""Running one command, and turning however it ends into a message and an exit status."""

import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from ..support.errors import MeshquadError, MeshquadWarning
from ..support.launch import is_first
from .parser import parse
from .printing import remark

_MISTAKE = 2
_INTERRUPTED, _PIPE_CLOSED = 130, 141  # what a shell reports for SIGINT and SIGPIPE

# The library's remedies, in the command line's terms.
_WORDS = {
    "Pass screenshot=": "Add -o ",
    "screenshot must be": "-o must be",
    "give format=": "give --format",
    "raise max_points or rtol, or give atol": "raise --max-points or --rtol, or give --atol",
    "max_points is too small": "--max-points is too small",
    "Leave out cut=": "Leave out --cut",
    "Allow more steps or effort.": "Under [solver], allow more steps or effort, as in effort = 3.",
    "Allow more max_seconds.": "Under [solver], allow more max_seconds.",
    "with with_boundaries() or under": "under",
    "Mesh it with generate()": "Give it its usual extension, such as .step",
    "and use generate()": "and use meshquad mesh",
    "use read() to work": "leave out --size and --order to work",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, by default the program's own arguments, and return the exit status."""
    try:
        try:
            arguments = parse(sys.argv[1:] if argv is None else argv)
            with _plain_warnings():
                if is_first() or arguments.shared:
                    arguments.run(arguments)
        finally:
            if sys.stdout is not None:
                sys.stdout.flush()
    except SystemExit as stop:  # argparse's way to end after --help
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        _drop_output()
        return _PIPE_CLOSED
    except MeshquadError as error:
        remark("error", _reworded(str(error)))
        return _MISTAKE
    except MemoryError:
        remark("error", "There is not enough memory. Use a coarser mesh or fewer points.")
        return _MISTAKE
    return 0


def _reworded(message: str) -> str:
    for python, shell in _WORDS.items():
        message = message.replace(python, shell)
    return message


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show each warning once, as one line with no source code."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if is_first() and str(message) not in shown:
            shown.add(str(message))
            remark("warning", _reworded(str(message)))

    with warnings.catch_warnings(action="always", category=MeshquadWarning):
        warnings.showwarning = show
        yield


def _drop_output() -> None:
    """Python flushes standard output again as it exits, and would report the closed pipe then."""
    with suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), sys.stdout.fileno())
