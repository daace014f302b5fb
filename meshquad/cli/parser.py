"""The table of commands, and parsing with them."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..support.errors import MeshquadError, listing, suggest
from . import compare, evaluate, info, init, integrate, mesh, sample, show, solve

# A command is a module with `add_arguments(parser)`, `run(arguments)` and an `EXAMPLE`. Its docstring is its help.
COMMANDS = {
    "info": info,
    "mesh": mesh,
    "integrate": integrate,
    "compare": compare,
    "sample": sample,
    "init": init,
    "solve": solve,
    "evaluate": evaluate,
    "show": show,
}
_SHARED = ("integrate", "solve")  # in which every rank takes part, under torchrun
_WITH_FORMULA = ("integrate", "compare")


class _Parser(argparse.ArgumentParser):
    """Raises its errors, so that they are printed like any other mistake."""

    def error(self, message: str) -> NoReturn:
        raise MeshquadError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the arguments. The result has the command's function as `run`, and whether it is `shared` by all ranks."""
    parser, commands = _parsers()
    words = list(argv) or ["--help"]
    name = words[0]
    if name not in COMMANDS and not name.startswith("-"):
        raise MeshquadError(
            f'There is no command "{name}".{suggest(name, COMMANDS)} The commands: {listing(COMMANDS)}.'
        )
    if name in _WITH_FORMULA:
        words = [_shielded(word) for word in words]
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        raise _unexpected(unknown[0], commands.get(name, parser))
    return arguments


def _parsers() -> tuple[_Parser, dict[str, _Parser]]:
    """Make the program's parser, and each command's by name."""
    parser = _Parser(
        prog="meshquad",
        description="Stochastic quadrature and a Deep Ritz solver on finite element meshes.",
        epilog="Each command has its own help, as in: meshquad solve --help",
        allow_abbrev=False,  # an abbreviation that works today would stop working when an option is added
    )
    parser.add_argument("--version", action="version", version=f"meshquad {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            epilog=f"example:\n  {module.EXAMPLE}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.set_defaults(run=module.run, shared=name in _SHARED)
        module.add_arguments(command)
    return parser, commands.choices


def _shielded(word: str) -> str:
    """Put a blank before a formula such as -x, which argparse would otherwise take for an option."""
    if re.match(r"-[^-]", word) and word not in ("-h", "-o"):
        return f" {word}"
    return word


def _unexpected(word: str, parser: _Parser) -> MeshquadError:
    hint = " Put a text with blanks in quotes."
    if word.startswith("--"):
        hint = suggest(word, re.findall(r"--[\w-]+", parser.format_help()))
    return MeshquadError(f'Unexpected argument "{word.strip()}".{hint} See {parser.prog} --help.')
