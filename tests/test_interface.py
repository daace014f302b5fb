"""What is public stays so. Run as a script, this records what has been added."""

import argparse
import importlib
import inspect
import json
import pydoc
import re

import pytest
import torch
from helpers import MADE_BY_MESHQUAD, ROOT

import meshquad as mq
from meshquad.cli.parser import COMMANDS

RECORD = ROOT / "tests" / "fixtures" / "interface.json"
DECLARED = {"Mesh": mq.Mesh.__annotations__}  # attributes that only its instances have


def arguments(function):
    """As in a signature, without the types: a name, then any default. "*" starts those that go by keyword alone."""
    plain = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    words = [str(each) for each in plain if each.name != "self"]
    by_place = sum(each.kind is each.POSITIONAL_OR_KEYWORD for each in plain if each.name != "self")
    return " ".join(word.replace(" ", "") for word in [*words[:by_place], "*", *words[by_place:]])


def interface():
    found = {}
    for name in mq.__all__:
        thing = getattr(mq, name)
        is_class = inspect.isclass(thing)
        callable_ = name not in MADE_BY_MESHQUAD and not (is_class and issubclass(thing, Exception))
        found[name] = arguments(thing) if callable_ else "*"
        for key in (
            [*vars(thing), *getattr(thing, "__dataclass_fields__", ()), *DECLARED.get(name, ())] if is_class else ()
        ):
            if not key.startswith("_") and not hasattr(torch.nn.Module, key):
                member = vars(thing).get(key)
                found[f"{name}.{key}"] = arguments(member) if inspect.isfunction(member) else "*"
    for name, command in COMMANDS.items():
        command.add_arguments(parser := argparse.ArgumentParser(add_help=False))
        found[f"meshquad {name}"] = " ".join(["*", *sorted(parser._option_string_actions)])
    return found


def test_what_was_public_still_takes_the_same_arguments():
    now = interface()
    for name, recorded in json.loads(RECORD.read_text()).items():
        assert name in now
        (by_place, by_name), (now_by_place, now_by_name) = (
            [part.split() for part in each.split("*", 1)] for each in (recorded, now[name])
        )
        assert now_by_place[: len(by_place)] == by_place and set(by_name) <= set(now_by_name), name


def test_what_is_public_is_recorded_and_in_the_manual():
    assert interface() == json.loads(RECORD.read_text())
    manual = (ROOT / "docs" / "command-line.md").read_text("utf-8")
    flags = {flag for name, words in interface().items() if " " in name for flag in words.split()[1:]}
    assert {flag for flag in flags if flag not in manual} <= {"--output"}


def test_the_page_of_the_interface_lists_each_name_and_no_member_that_help_lacks():
    page = (ROOT / "docs" / "interface.md").read_text("utf-8")
    listed = []
    for names, text in re.findall(r"(?m)^\| (`.*?) \|(.*)", page):
        own = re.findall(r"`(\w+)`", names)
        listed += own
        helps = "".join(pydoc.plain(pydoc.render_doc(getattr(mq, name))) for name in own)
        assert all(word in helps for word in re.findall(r"`(\w+)`", text)), own
    assert sorted(listed) == mq.__all__


@pytest.mark.parametrize(
    ("home", "names"),
    [
        ("errors", "MeshError MeshquadError MeshquadWarning"),
        ("quadrature", "Draw Estimate Quadrature integrate"),
        ("ritz", "Adam Elasticity Energy GaussNewton Network Poisson RitzLoss Solution Trial"),
        ("ritz", "eigenmodes evolve load solve"),
        ("ritz.solution", "Solution load"),
        ("ritz.solve", "solve"),
    ],
)
def test_a_name_still_imports_from_where_it_was_released(home, names):
    module = importlib.import_module(f"meshquad.{home}")
    assert all(getattr(module, name) is getattr(mq, name) for name in names.split())
    assert mq.solve is mq.ritz.solve and mq.errors.MeshError is mq.MeshError


def test_other_names_are_not_offered():
    with pytest.raises(AttributeError, match="no attribute 'Stream'"):
        _ = mq.Stream
    assert dir(mq) == sorted([*mq.__all__, "__version__"])


if __name__ == "__main__":
    RECORD.write_text(json.dumps(interface(), indent=0) + "\n")
