"""What meshquad raises and warns, and the wording that its messages share."""

import difflib
import math
import numbers
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import Literal

_FILTERS_LOCK = threading.RLock()
_PACKAGE = str(Path(__file__).parent.parent)
_NOTE_PREFIX = "meshquad called "
# Controls, direction marks, line separators and undecodable bytes: with them a name could rewrite the screen.
_UNSAFE_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")

# What an error is about, if known: an argument's keyword, and then perhaps a key of its dict, such as a group.
ErrorKey = tuple[object, ...]


class MeshquadError(ValueError):
    """A mistake in what meshquad was given. The message names the thing, the cause and the way out.

    It is a `ValueError`. The command line prints its message and exits with status 2.
    """

    def __init__(self, *args: object, key: ErrorKey | str = ()) -> None:
        super().__init__(*(printable(each) if isinstance(each, str) else each for each in args))
        self._key = (key,) if isinstance(key, str) else key


class MeshError(MeshquadError):
    """A `MeshquadError` for a mesh, a mesh file, a geometry or a group that cannot be used."""


class NoSuchGroup(MeshError):
    """A name or number that is none of a mesh's groups."""


class NotFinite(MeshquadError):
    """An energy that is not finite where it was tried. A solver may step back from there."""


class MeshquadWarning(UserWarning):
    """A warning that a result may not be what the user meant.

    To make these errors, call ``warnings.simplefilter("error", meshquad.MeshquadWarning)``.
    """


def printable(text: str) -> str:
    """Spell out the characters that a terminal would act on. Names come from files, and may hold any."""
    if text.isprintable():
        return text
    return "".join(map(_printable_letter, text))


def _printable_letter(letter: str) -> str:
    if unicodedata.category(letter) in _UNSAFE_CATEGORIES:
        return ascii(letter)[1:-1]
    return letter


def warn(message: str) -> None:
    """Warn at the first caller outside the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (frame.f_code.co_filename.startswith(_PACKAGE) or _only_passes_on(frame)):
        frame = frame.f_back
        level += 1
    warnings.warn(printable(message), MeshquadWarning, stacklevel=level)


def _only_passes_on(frame: FrameType) -> bool:
    """Say whether a frame is one of those by which torch runs a function without compiling it."""
    return frame.f_globals.get("__name__") in ("torch._compile", "torch._dynamo.eval_frame")


@contextmanager
def filtering(
    action: Literal["error", "ignore"], message: str = "", category: type[Warning] = Warning
) -> Iterator[None]:
    """Add a filter on warnings for the length of a block. The filters are global, so threads take turns."""
    with _FILTERS_LOCK, warnings.catch_warnings():
        warnings.filterwarnings(action, message, category)
        yield


@contextmanager
def concerning(*key: object) -> Iterator[None]:
    """Give this key to any `MeshquadError` of a block that has none yet."""
    try:
        yield
    except MeshquadError as error:
        error._key = error._key or key
        raise


@contextmanager
def users_code(note: str) -> Iterator[None]:
    """Mark an exception as raised by the user's own function, with a `note` on how that was called."""
    try:
        yield
    except Exception as error:
        if not isinstance(error, MeshquadError) and not is_from_users_code(error):
            error.add_note(f"{_NOTE_PREFIX}{printable(note)}.")
        raise


def is_from_users_code(error: BaseException) -> bool:
    """Say whether `users_code` has marked an exception."""
    return any(note.startswith(_NOTE_PREFIX) for note in getattr(error, "__notes__", ()))


def suggest(word: object, choices: Iterable[object]) -> str:
    """Give the sentence ' Did you mean "..."?' for the choice nearest to `word`, or "" if none is near."""
    by_lower = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    return f' Did you mean "{by_lower[close[0]]}"?' if close else ""


def listing(items: Iterable[object], most: int = 20) -> str:
    """Join the items with commas, and cut the list short after `most`."""
    words = [printable(str(item)) for item in items]
    if not words:
        return "none"
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return ", ".join(words)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Give `value` as an int, or raise an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise MeshquadError(
            f"{name} must be a whole number, {least} or more, not {value!r}.", key=name if name.isidentifier() else ()
        )
    return int(value)


def positive_number(name: str, value: object, wanted: str = "a positive number") -> float:
    """Give `value` as a finite float above 0, or raise an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise MeshquadError(f"{name} must be {wanted}, not {value!r}.", key=name if name.isidentifier() else ())
    return float(value)
