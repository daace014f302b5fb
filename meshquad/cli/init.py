"""Write a problem file to start from, with comments and with the groups of a mesh or a CAD file."""

import os
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path

from ..support.errors import MeshquadError
from ..support.files import replacing
from .options import MESHING, add_reading, given, one_or_several
from .printing import say

EXAMPLE = "meshquad init example:bracket -o heat.toml"


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "mesh",
        metavar="MESH",
        nargs="+",
        help="a mesh file, a geometry such as part.step, example:bracket, or one surface for each boundary",
    )
    parser.add_argument("-o", "--output", metavar="PROBLEM.toml", help="the file to write (default: MESH.toml, here)")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    add_reading(parser)


def run(arguments: Namespace) -> None:
    from ..io.examples import resolved
    from ..io.meshing.mesh_or_geometry import generate_or_read, is_geometry, with_curved_cells
    from ..io.paths import check_writable
    from .problem_files.template import problem_template

    paths = [resolved(each) for each in arguments.mesh]
    path = paths[0]
    output = Path(arguments.output or f"{Path(path).stem}.toml")
    if output.suffix.lower() != ".toml":
        raise MeshquadError(f"Cannot write {output}: the name of a problem file ends in .toml.")
    check_writable([output])
    if output.exists() and not arguments.force:
        raise MeshquadError(f"{output} exists. Replace it with --force, or name another file with -o.")
    options = given(arguments, "format", *MESHING)
    if is_geometry(path, **options):
        options = with_curved_cells(path, options)
    mesh = generate_or_read(one_or_several(paths), **options)
    named = one_or_several(
        [each if resolved(each) != each else _relative(Path(each), output) for each in arguments.mesh]
    )
    with replacing(output) as scratch:
        scratch.write_text(problem_template(mesh, {"mesh": named} | options), encoding="utf-8")
    say(f"Wrote {output}. Put your values in it, then run: meshquad solve {output}")


def _relative(file: Path, problem: Path) -> str:
    """Spell a file's path from the folder of a problem file."""
    file = file.parent.resolve() / file.name
    with suppress(ValueError):  # on Windows, no relative path leads to another drive
        file = Path(os.path.relpath(file, problem.parent.resolve()))
    return file.as_posix()
