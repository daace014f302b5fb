"""Problem files: a mesh's path, a problem's arguments and the solver's, as TOML.

The keys come from the signatures of the problem class and of `solve`, which the caller hands in.
"""

import datetime
import os
import re
import typing
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...io.examples import resolved
from ...io.meshing.gmsh_process import checked_order, checked_size
from ...io.meshing.mesh_or_geometry import generate_or_read
from ...mesh import Mesh
from ...solvers import load
from ...support.errors import MeshquadError, NoSuchGroup, listing, suggest
from ...support.files import PathLike
from .keys import GROUP_KEYS, MESH_KEYS, OWN_KEYS, PYTHON_ONLY, SOLUTION_KEYS, VERSION, Parameters, parameters_of
from .typed_toml import Document, Keys, leaves


class ProblemFile:
    """A checked problem file.

    Parameters
    ----------
    path : path
    kinds : dict
        For each value of the key `problem`, its class. The first is the default.
    solve : function
    analyses : dict
        Functions that may take its place, each asked for by a section of its name, which holds its required arguments.

    Attributes
    ----------
    analysis : str or None
        The name of such a section.
    options : dict
        Those under [solver].
    exact, probes
        The values of those keys, which are not checked here.
    """

    def __init__(
        self,
        path: PathLike,
        kinds: Mapping[str, Callable[..., Any]],
        solve: Callable[..., Any],
        analyses: Mapping[str, Callable[..., Any]] | None = None,
    ) -> None:
        self._document = Document(path, paths=["mesh", *SOLUTION_KEYS])
        self._typed: dict[Keys, Keys] = {}  # how the user spelt each key
        values = self._lowered((), self._document.values)
        # The version goes first, since a later one may have any keys.
        self._check_version(values.get("version", VERSION))
        self._kind = self._chosen_kind(values, kinds)
        arguments = parameters_of(self._kind)
        analyses = analyses or {}
        self._top_keys = [*OWN_KEYS, *arguments, *analyses]
        self._homes = _homes_of_keys(kinds, analyses)
        for key in arguments:
            self._homes[key] = "above the first [section]"
        self.analysis = self._chosen_analysis(values, analyses)
        if self.analysis is None:
            options = parameters_of(solve)
        else:
            options = self._read_analysis(self.analysis, values[self.analysis], parameters_of(analyses[self.analysis]))

        solver = values.get("solver", {})
        if not isinstance(solver, dict):
            raise self._error(("solver",), "solver is a section: write [solver], with keys such as seed = 0 under it.")
        self.options = self._lowered(("solver",), solver)
        self._check_keys((), values, self._top_keys, options, "under [solver]")
        self._check_keys(("solver",), self.options, options, self._top_keys, "above the first [section]")
        self._arguments = {key: value for key, value in values.items() if key in arguments}
        self._check_values((), self._arguments, arguments)
        self._check_values(("solver",), self.options, options)
        self._read_mesh_keys(values)
        self.exact = values.get("exact")
        self.probes = values.get("probes", {})

    def problem(self) -> Any:
        """Read or make the mesh, and make the problem."""
        mesh = self._mesh()
        arguments = self._with_solutions((), self._arguments)
        with self.with_line():
            return self._kind(mesh, **arguments)

    def analysis_arguments(self) -> dict[str, Any]:
        """Give the entries of the `analysis`'s section."""
        assert self.analysis is not None
        return self._with_solutions((self.analysis,), self._section)

    @contextmanager
    def with_line(self, key: str | None = None) -> Iterator[None]:
        """Put the file and line before an error: the line of `key`, or else of the key that the error carries."""
        try:
            yield
        except MeshquadError as error:
            argument, *groups = map(str, (key,) if key else error._key or ("",))
            places = [(*section, argument) for section in ((), ("solver",), (self.analysis or "",))]
            keys = next(((*self._typed[each], *groups) for each in places if each in self._typed), ())
            message = str(error)
            if isinstance(error, NoSuchGroup) and groups and groups[0].lower() in self._top_keys:
                message = f'"{groups[0]}" is not a group of the mesh. As a key, it belongs above the first [section].'
            raise self._document.error(keys, message) from error

    def _chosen_kind(self, values: dict[str, Any], kinds: Mapping[str, Callable[..., Any]]) -> Callable[..., Any]:
        typed = values.get("problem", next(iter(kinds)))
        name = str(typed).strip().lower()
        if name not in kinds:
            cause = f'There is no problem "{typed}".{suggest(typed, kinds)} Use: {listing(kinds)}.'
            raise self._error(("problem",), cause)
        return kinds[name]

    def _chosen_analysis(self, values: dict[str, Any], analyses: Collection[str]) -> str | None:
        asked = [name for name in analyses if name in values]
        if len(asked) > 1:
            raise self._error((asked[1],), f"A file takes [{asked[0]}] or [{asked[1]}], and not both.")
        return asked[0] if asked else None

    def _read_mesh_keys(self, values: dict[str, Any]) -> None:
        """Check and keep the mesh's name, how to load it, and the tests that make further groups."""
        self._mesh_names: Any = values.get("mesh")
        names = self._mesh_names if isinstance(self._mesh_names, list) else [self._mesh_names]
        if not names or not all(isinstance(name, str) and name.strip() for name in names):
            raise self._error(("mesh",), 'Name the mesh file above the first [section], as in mesh = "part.msh".')
        self._mesh_options = {key: values[key] for key in MESH_KEYS if key in values}
        for key, check in (("size", checked_size), ("order", checked_order)):
            with self.with_line(key):
                check(values.get(key))
        self._group_tests = {key: values[key] for key in GROUP_KEYS if key in values}
        for key, tests in self._group_tests.items():
            if not isinstance(tests, dict):
                cause = f'{key} is a section: write [{key}], with lines like left = "x < 0.001" under it.'
                raise self._error((key,), cause)

    def _mesh(self) -> Mesh:
        """Load the mesh, and add the groups that the file gives by position."""
        with self.with_line("mesh"):
            mesh = generate_or_read(self._mesh_files(self._mesh_names), **self._mesh_options)
        for key, tests in self._group_tests.items():
            for name, test in tests.items():
                keys = (*self._typed[key,], name)
                if not isinstance(test, str):
                    raise self._document.error(
                        keys, f'"{name}" needs a test on position in quotes, such as "x < 0.001".'
                    )
                try:
                    mesh = GROUP_KEYS[key](mesh, {name: test})
                except MeshquadError as error:
                    raise self._document.error(keys, str(error)) from error
        return mesh

    def _mesh_files(self, names: str | list[str]) -> Any:
        """Find the mesh's file, or each of a list."""
        return list(map(self._mesh_files, names)) if isinstance(names, list) else self._beside(resolved(names.strip()))

    def _beside(self, name: str) -> Path:
        """Find a file that this one names, perhaps as Windows spells it."""
        folder = Path(self._document.path).parent
        path = folder / os.path.expanduser(name)  # noqa: PTH111 (Path's own raises for an unknown user)
        if "\\" in name and not os.path.exists(path):  # noqa: PTH110 (Path's own raises for a bad name)
            return folder / name.replace("\\", "/")
        return path

    def _read_analysis(self, name: str, table: object, parameters: Parameters) -> Parameters:
        """Check and keep its section. Give the function's other parameters, which are its options."""
        required = {key: each for key, each in parameters.items() if each.default is each.empty}
        options = {key: each for key, each in parameters.items() if key not in required}
        if not isinstance(table, dict):
            raise self._error((name,), f"{name} is a section: write [{name}], with {listing(required)} under it.")
        self._section = self._lowered((name,), table)
        self._check_keys((name,), self._section, required, options, "under [solver]")
        self._check_values((name,), self._section, required)
        return options

    def _with_solutions(self, section: Keys, table: dict[str, Any]) -> dict[str, Any]:
        """Load the saved solutions that some entries name."""
        found = dict(table)
        for key in SOLUTION_KEYS:
            name = table.get(key)
            if isinstance(name, str) and name.strip().lower().endswith(".mq"):
                try:
                    found[key] = load(self._beside(name.strip()))
                except MeshquadError as error:
                    raise self._error((*section, key), str(error)) from error
        return found

    def _error(self, keys: Keys, cause: str) -> MeshquadError:
        """Make an error at the line of some keys, which are in their lowered form."""
        return self._document.error(self._typed.get(keys, ()), cause)

    def _lowered(self, section: Keys, table: dict[str, Any]) -> dict[str, Any]:
        """Put a table's keys in small letters with underscores, and note how they were typed."""
        found = {}
        for typed, value in table.items():
            key = re.sub(r"[\s-]+", "_", typed.strip().lower())
            spelling = (*self._typed.get(section, ()), typed)
            if key in found:
                raise self._document.repeated(spelling, self._typed[*section, key])
            found[key] = value
            self._typed[*section, key] = spelling
        return found

    def _check_version(self, version: object) -> None:
        if isinstance(version, bool) or not isinstance(version, int) or version < 1:
            raise self._error(("version",), f"version must be a whole number, as in version = {VERSION}.")
        if version > VERSION:
            raise self._error(
                ("version",),
                f"This file has version {version}, but this meshquad reads up to version {VERSION}. Upgrade meshquad.",
            )

    def _check_keys(
        self, section: Keys, keys: Collection[str], allowed: Collection[str], others: Collection[str], elsewhere: str
    ) -> None:
        """Refuse any of a section's `keys` that is not `allowed`. One of the `others` belongs `elsewhere`."""
        for key in keys:
            if key in allowed:
                continue
            typed = self._typed[*section, key][-1]
            if key in others:
                cause = f'"{typed}" belongs {elsewhere}.'
            elif key in self._homes:
                cause = f'"{typed}" belongs {self._homes[key]}.'
            elif key in PYTHON_ONLY:
                cause = f'"{typed}" cannot come from a file: give it to solve() in Python.'
            else:
                cause = f'There is no key "{typed}".{suggest(key, allowed)} The keys here: {listing(allowed, 40)}.'
            raise self._error((*section, key), cause)

    def _check_values(self, section: Keys, table: dict[str, Any], parameters: Parameters) -> None:
        """Refuse what Python would take for something else: "no" for true, or true for 1."""
        for key, parameter in parameters.items():
            if key not in table:
                if parameter.default is parameter.empty:
                    raise self._error(section, f'The key "{key}" is missing.')
                continue
            types = set(typing.get_args(parameter.annotation) or [parameter.annotation]) - {type(None)}
            for keys, value in leaves(self._typed[*section, key], table[key]):
                if types == {bool} and not isinstance(value, bool):
                    raise self._document.error(keys, f"{key} must be true or false, without quotes.")
                stray_bool = isinstance(value, bool) and bool not in types
                if stray_bool or isinstance(value, datetime.date | datetime.time):
                    raise self._document.error(keys, f"{key} cannot be {str(value).lower()}.")


def _homes_of_keys(
    kinds: Mapping[str, Callable[..., Any]], analyses: Mapping[str, Callable[..., Any]]
) -> dict[str, str]:
    """Say where each key belongs that only some problem or some analysis takes."""
    homes = {}
    for name, kind in kinds.items():
        for key in parameters_of(kind):
            homes[key] = f'in a file with problem = "{name}"'
    for name, analysis in analyses.items():
        for key, parameter in parameters_of(analysis).items():
            if parameter.default is parameter.empty:
                homes[key] = f"under [{name}]"
    return homes
