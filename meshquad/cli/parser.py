"""The table of commands, and parsing with them."""

import argparse
import re
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from ..errors import MeshquadError, listing, suggest
from . import compare, info, init, integrate, mesh, sample, show, solve

# A command is a module with `add_arguments(parser)`, `run(arguments)` and an `EXAMPLE`. Its docstring is its help.
COMMANDS = {
    "info": info,
    "mesh": mesh,
    "integrate": integrate,
    "compare": compare,
    "sample": sample,
    "init": init,
    "solve": solve,
    "show": show,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise MeshquadError(f"{message[:1].upper()}{message[1:]}. See {self.prog} --help.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The arguments, with the command's function as `run`, and as `shared` whether every rank takes part."""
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
        command.set_defaults(run=module.run, shared=module in (integrate, solve))
        module.add_arguments(command)

    words = list(argv) or ["--help"]
    if words[0] not in COMMANDS and not words[0].startswith("-"):
        raise MeshquadError(
            f'There is no command "{words[0]}".{suggest(words[0], COMMANDS)} The commands: {listing(COMMANDS)}.'
        )
    if words[0] in ("integrate", "compare"):
        # argparse would take the formula -x for an option, but not with a blank before it.
        words = [f" {word}" if re.match(r"-[^-]", word) and word not in ("-h", "-o") else word for word in words]
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        command = commands.choices[words[0]] if words[0] in COMMANDS else parser
        options = re.findall(r"--[\w-]+", command.format_help())
        hint = suggest(unknown[0], options) if unknown[0].startswith("--") else " Put a text with blanks in quotes."
        raise MeshquadError(f'Unexpected argument "{unknown[0].strip()}".{hint} See {command.prog} --help.')
    return arguments
