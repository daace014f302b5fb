"""Solve the problem in a TOML file, and write the solution, a .vtu file and a picture."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..support.errors import MeshquadError, warn
from ..support.files import remove
from ..support.launch import is_first
from .options import add_json
from .printing import report, say

if TYPE_CHECKING:
    from .problem_files.reading import ProblemFile

EXAMPLE = "meshquad solve heat.toml -o results"

# The values of a problem file's key `problem`, with meshquad's class for each. The first is the default.
KINDS = {"poisson": "Poisson", "elasticity": "Elasticity"}

# The sections that ask for a series of solutions, each by meshquad's function of that name, and what one is called.
SERIES = {"evolve": "state", "eigenmodes": "mode"}

_RESULTS = ("solution.mq", "solution.vtu", "solution.png")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM.toml", help="the problem file")
    parser.add_argument("-o", "--output", metavar="FOLDER", help="where the results go (default: PROBLEM-results)")
    parser.add_argument("--force", action="store_true", help="replace earlier results in that folder")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint of a run that was stopped")
    add_json(parser)


def run(arguments: Namespace) -> None:
    import meshquad as mq

    from .problem_files.reading import ProblemFile

    kinds = {kind: getattr(mq, name) for kind, name in KINDS.items()}
    file = ProblemFile(arguments.problem, kinds, mq.solve, {name: getattr(mq, name) for name in SERIES})
    folder = Path(arguments.output or f"{Path(arguments.problem).stem}-results")
    if file.analysis is not None:
        if is_first():  # the ranks do not share a series
            _run_series(file, file.analysis, folder, arguments)
    elif is_first():
        _run_single(file, folder, arguments)
    else:  # the other ranks share the work, and write nothing
        mq.solve(file.problem(), **file.options)


def _run_single(file: "ProblemFile", folder: Path, arguments: Namespace) -> None:
    """Solve a steady problem, with a checkpoint in the folder meanwhile."""
    import meshquad as mq

    from ..elements.effort import INTERRUPTED
    from ..io.paths import check_writable
    from ..problems.problem import steady_formulation
    from .probes import checked_probes
    from .summary import check_exact, summary_of

    paths = [folder / name for name in _RESULTS]
    check_writable(paths)
    checkpoint = folder / "checkpoint.mq"
    unfinished = checkpoint.exists()
    if unfinished and not (arguments.resume or arguments.force):
        raise MeshquadError(f"{folder} has an unfinished run. Go on with --resume, or start afresh with --force.")
    if not (arguments.force or unfinished) and any(path.exists() for path in paths):
        raise _earlier_results(folder)

    problem = file.problem()
    with file.with_line():
        steady_formulation(problem)  # which refuses data that depend on the time
    if problem.parameters and (file.exact is not None or file.probes):
        with file.with_line("probes" if file.exact is None else "exact"):
            raise MeshquadError("A family takes neither exact nor [probes]. Read it with meshquad evaluate.")
    if file.exact is not None:
        with file.with_line("exact"):
            check_exact(problem, file.exact)
    with file.with_line("probes"):
        probes = checked_probes(problem, file.probes)
    if unfinished and not arguments.resume:
        remove(checkpoint)
    with file.with_line():
        solution = mq.solve(problem, checkpoint=checkpoint, resume=arguments.resume, **file.options)

    saved, exported, picture = paths
    solution.save(saved)
    interrupted = solution.stop_reason == INTERRUPTED
    if not interrupted:
        try:
            remove(checkpoint)
        except MeshquadError as error:
            warn(f"{error} The run is finished, so you may delete it.")
    for earlier in (exported, picture):  # if a new one fails, the old must not pass for it
        remove(earlier)
    if problem.parameters:
        fields = solution.summary() | ({} if arguments.json else {"errors": None})
    else:
        solution.export(exported)
        fields = summary_of(solution, file.exact, probes, arguments.json)
        _draw(solution, picture)
    files = [str(path) for path in paths if path.exists()]
    fields["files"] = files if arguments.json else ", ".join(files)
    report(fields, arguments.json)
    if interrupted:
        raise KeyboardInterrupt  # so that a script does not take the run for finished


def _run_series(file: "ProblemFile", analysis: str, folder: Path, arguments: Namespace) -> None:
    """Find the states in time or the eigenmodes, and write a .mq and a .vtu file for each."""
    import meshquad as mq

    from ..io.paths import check_writable
    from ..problems.values import with_time
    from .probes import checked_probes
    from .summary import check_exact, summary_of

    noun = SERIES[analysis]
    if arguments.resume:
        raise MeshquadError(f"[{analysis}] keeps no checkpoint, so there is nothing to resume. Use --force.")
    check_writable([folder / f"{noun}-1.mq"])
    own_name = re.compile(rf"{noun}(-\d+\.(mq|vtu|png)|\.pvd)")
    earlier = [path for path in folder.glob(f"{noun}*") if own_name.fullmatch(path.name)]
    if earlier and not arguments.force:
        raise _earlier_results(folder)

    problem = file.problem()
    section = file.analysis_arguments()
    if file.exact is not None:
        with file.with_line("exact"):
            if analysis == "eigenmodes":
                raise MeshquadError("exact gives one function, and [eigenmodes] finds several. Leave it out.")
            check_exact(problem, with_time(file.exact, "the exact solution", 1.0))
    with file.with_line("probes"):
        probes = checked_probes(problem, file.probes)
    with file.with_line():
        found = getattr(mq, analysis)(problem, **section, **file.options)

    for path in sorted(earlier, reverse=True):  # the index goes first; a shorter series must not end in the old one
        remove(path)
    if analysis == "eigenmodes":
        _, solutions = found
        paths = _write_modes(solutions, folder)
        headings = [{"eigenvalue": mode.eigenvalue} for mode in solutions]
    else:
        solutions = found
        paths = _write_states(solutions, folder)
        headings = [{"time": state.time} for state in solutions]
    summaries = [
        heading | summary_of(solution, file.exact, probes, arguments.json)
        for heading, solution in zip(headings, solutions, strict=True)
    ]

    files = [str(path) for path in paths if path.exists()]
    if arguments.json:
        report({f"{noun}s": summaries, "files": files}, as_json=True)
        return
    for number, summary in enumerate(summaries, 1):
        report({noun: number} | summary, as_json=False)
        say()
    report({"files": f"{len(files)} in {folder}"}, as_json=False)


def _write_modes(modes: Any, folder: Path) -> list[Path]:
    """Save, export and draw each mode. Give the paths, some of which may not have been written."""
    paths = []
    for number, mode in enumerate(modes, 1):
        saved, exported, picture = _numbered_paths(folder, "mode", number)
        mode.save(saved)
        mode.export(exported)
        _draw(mode, picture)
        paths += [saved, exported, picture]
    return paths


def _write_states(states: Any, folder: Path) -> list[Path]:
    """Save each state, draw the last, and export all as a series in time. Give the paths, as for modes."""
    paths = []
    for number, state in enumerate(states, 1):
        saved, exported, picture = _numbered_paths(folder, "state", number)
        state.save(saved)
        if number == len(states):
            _draw(state, picture)
        paths += [saved, exported, picture]
    series = folder / "state.pvd"
    states.export(series)  # which writes each state's .vtu file too
    return [*paths, series]


def _numbered_paths(folder: Path, noun: str, number: int) -> list[Path]:
    return [folder / f"{noun}-{number}.{suffix}" for suffix in ("mq", "vtu", "png")]


def _earlier_results(folder: Path) -> MeshquadError:
    return MeshquadError(f"{folder} has earlier results. Replace them with --force, or name another folder with -o.")


def _draw(solution: Any, picture: Path) -> None:
    try:
        from ..plot import plot_solution

        plot_solution(solution, screenshot=picture)
    except Exception as error:  # graphics fail in many ways, and none is worth the solution's summary
        warn(f"The solution is saved, but there is no {picture.name}. {error}")
