"""A solution in a .mq file: its network, its elements and its figures, beside the problem that `archive` stores."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ..elements import Approximation
from ..problems.problem import steady_formulation
from ..ritz.network import Network
from ..ritz.network.family import FamilyNetwork
from ..ritz.network.features import Features
from ..ritz.network.models import as_module
from ..ritz.trial import Trial, TrialFunction, trial_of
from ..ritz.trial.cutoff import record_of, restored_fields
from ..support.errors import MeshquadError, is_from_users_code, listing
from ..support.files import PathLike
from .archive import (
    CODE,
    VERSION,
    Arguments,
    Arrays,
    Header,
    describe_problem,
    get_arrays,
    needs_code,
    put_arrays,
    read_archive,
    rebuild_problem,
    write_archive,
)

_FORMAT = "meshquad solution"

State = dict[str, Any]  # of a run: numbers, lists of numbers, and arrays


class History(NamedTuple):
    """The record of a solve, beyond its scalar figures."""

    energies: np.ndarray  # on the draw of each step
    estimates: dict[int, float]  # of the error, by step
    cell_errors: np.ndarray | None  # (C,) at the end; a file of version 1 has none


class Stored(NamedTuple):
    """What a solution's file holds."""

    trial: Trial
    function: TrialFunction  # on the problem as it was solved
    report: dict[str, Any]
    history: History
    shift: float
    approximation: Approximation | None  # the sum with finite elements


# Gives what a file would hold of a datum that is itself a solution, and None for any other.
StoredOf = Callable[[object], Stored | None]


def write_solution(path: PathLike, stored: Stored, stored_of: StoredOf) -> None:
    """Write a solution, with any among its data that need no Python code."""
    write_archive(path, _FORMAT, *_describe_solution(stored, stored_of))


def _describe_solution(stored: Stored, stored_of: StoredOf) -> tuple[Header, Arrays]:
    function, history = stored.function, stored.history
    arrays: Arrays = {"history": history.energies}
    if history.cell_errors is not None:
        arrays["cell_errors"] = history.cell_errors

    def describe_function(datum: object) -> Header:
        inner = stored_of(datum)
        if inner is None:
            return CODE
        inner_header, inner_arrays = _describe_solution(inner, stored_of)
        if inner_header["network"] is None or needs_code(inner_header["arguments"]):
            return CODE
        return {"solution": inner_header | {"version": VERSION}, "arrays": put_arrays(inner_arrays, arrays)}

    header = describe_problem(function.formulation, arrays, describe_function) | {
        "cutoff": function.cutoff is not None,
        "modes": function.modes,
        "corrected": function.corrected,
        "fields": put_arrays(record_of(function.fields), arrays),
        "depth": function.depth,
        "network": describe_network(function),
        "amplitude": function.model.amplitude,
        "weights": put_arrays(weights_of(function, ""), arrays),
        "report": stored.report | {"fluxes": list(stored.report["fluxes"].items())},
        "shift": stored.shift,
        "estimates": list(history.estimates.items()),
        "elements": None,
    }
    if stored.approximation is not None:
        header["elements"] = put_arrays(stored.approximation.record(), arrays)
    return header, arrays


def read_solution(
    path: PathLike, model: nn.Module | None, functions: dict[str, Any], restored: Callable[[Stored], Any]
) -> Stored:
    """Read a solution's file.

    `model` and `functions` are the Python code that it could not hold. `restored` makes a `Solution` of one that is
    stored among its data.
    """
    header, arrays = read_archive(path, _FORMAT)
    return _rebuild_solution(header, arrays, str(path), model, functions, restored)


def _rebuild_solution(
    header: Header,
    arrays: Arrays,
    path: str,
    model: nn.Module | None,
    functions: dict[str, Any],
    restored: Callable[[Stored], Any],
) -> Stored:
    def read_inner(record: Header) -> Any:
        inner_arrays = get_arrays(record["arrays"], arrays)
        return restored(_rebuild_solution(record["solution"], inner_arrays, path, None, {}, restored))

    arguments = Arguments(header["arguments"], functions, read_inner)
    _check_code(path, arguments, needs_model=not header["network"], has_model=model is not None)
    problem = rebuild_problem(header, arrays, arguments.values)

    formulation = steady_formulation(problem)
    modes, corrected = header.get("modes", 0), header.get("corrected", True)  # files before version 3 have neither
    if not (isinstance(modes, int) and isinstance(corrected, bool)):
        raise TypeError("the trial function's options are not such")
    function = TrialFunction(
        formulation,
        as_module(rebuild_network(header["network"]) or model, formulation),
        None,
        header["cutoff"],
        None,
        torch.float64,
        None,
        modes=modes,
        fields=restored_fields(get_arrays(header.get("fields", {}), arrays), formulation),
        corrected=corrected,
    )
    trial = trial_of(problem, function)
    function.depth = float(header["depth"])
    if not 0 < function.depth <= 1:
        raise IndexError(f"no correction has the depth {function.depth}")
    restore_weights(function, get_arrays(header["weights"], arrays), "")
    function.model.scale(float(header.get("amplitude", 1.0)))

    report = header["report"] | {"fluxes": dict(header["report"]["fluxes"])}
    approximation = None
    if header["version"] == 1:  # which held the network alone
        report |= {"network_error": report["error_estimate"], "elements": None}
    elif header["elements"] is not None:
        record = get_arrays(header["elements"], arrays)
        approximation = Approximation.restore(record, function.formulation, function.jets, function.boundary_jets)

    history = History(arrays["history"], dict(header.get("estimates", [])), arrays.get("cell_errors"))
    if history.cell_errors is not None and history.cell_errors.shape != (problem.mesh.n_cells,):
        raise IndexError("the errors are not those of the cells")
    return Stored(trial, function, report, history, float(header["shift"]), approximation)


def _check_code(path: str, arguments: Arguments, needs_model: bool, has_model: bool) -> None:
    """Refuse a call of `load` that gives less Python code than the file needs, or more."""
    missing, needless = arguments.missing, arguments.needless
    if needs_model and not has_model:
        missing = ["model", *missing]
    if has_model and not needs_model:
        needless = [*needless, "model"]
    if missing:
        keyword = missing[0].split("[")[0]
        raise MeshquadError(
            f"{path} was solved with Python code, which a file cannot hold: {listing(missing)}. "
            f"Give it again, as in load(path, {keyword}=...)."
        )
    if needless:
        raise MeshquadError(f"{path} needs no {listing(needless)}: load takes only what was given as Python code.")


@contextmanager
def blaming(path: PathLike) -> Iterator[None]:
    """Report a fault in a file's contents as such. An exception in the user's own functions stays what it is."""
    try:
        yield
    except MeshquadError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RuntimeError, AssertionError) as error:
        if is_from_users_code(error):
            raise
        raise MeshquadError(f"{path} is damaged: its contents do not fit together ({error!r}).") from error


def weights_of(function: TrialFunction, prefix: str) -> State:
    """Copy the network's state into arrays, with a `prefix` on each key."""
    state = function.model.module.state_dict()
    return {prefix + key: values.detach().cpu().numpy().copy() for key, values in state.items()}


def restore_weights(function: TrialFunction, state: State, prefix: str) -> None:
    """Set the network's state from those entries of `state` whose keys have the `prefix`."""
    own = {key.removeprefix(prefix): torch.tensor(each) for key, each in state.items() if key.startswith(prefix)}
    try:
        function.model.module.load_state_dict(own)
    except RuntimeError as error:
        raise MeshquadError(f"The stored weights do not fit the model: {error}") from None


def describe_network(function: TrialFunction) -> Header | None:
    """Describe all but the weights of the built-in network. Give None for any other model."""
    model = function.model.module
    if isinstance(model, FamilyNetwork):
        shapes = None if model.shapes is None else list(model.shapes.shape)
        return {
            "networks": list(map(_described, model.networks)),
            "exponents": model.exponents.tolist(),
            "shapes": shapes,
        }
    return _described(model) if type(model) is Network else None


def _described(network: Network) -> Header:
    features = network._features.record()
    return {"features": features, "hidden": network.hidden, "outputs": network.outputs, "direct": network.direct}


def rebuild_network(record: Header | None) -> Any:
    """Make the network that `describe_network` described, with weights that are still to be restored."""
    if record is None:
        return None
    if "networks" in record:
        shapes = record["shapes"] and torch.zeros(record["shapes"], dtype=torch.float64)
        return FamilyNetwork(list(map(rebuild_network, record["networks"])), np.array(record["exponents"]), shapes)
    features = Features.from_record(record["features"])
    return Network(features, record["hidden"], record["outputs"], direct=record["direct"], seed=0)
