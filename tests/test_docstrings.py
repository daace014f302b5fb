"""`help()` on a public name lists its arguments, and the examples there give what they show."""

import doctest
import inspect
import re

import pytest
import torch
from helpers import MADE_BY_MESHQUAD

import meshquad as mq

ENTRY_POINTS = (
    *("Mesh", "box", "read", "write", "generate", "Rule", "check_rule", "Quadrature", "integrate", "to_deepxde"),
    *("Poisson", "Elasticity", "Energy", "solve", "Solution", "load", "evolve", "eigenmodes"),
    *("Trial", "RitzLoss", "GaussNewton", "compare_rules", "plot_mesh", "plot_samples", "plot_solution"),
)


def public():
    """By name, everything that users can ask for help on: the package's names, and their methods and properties."""
    found = {name: getattr(mq, name) for name in mq.__all__}
    for name, owner in list(found.items()):
        members = vars(owner).items() if inspect.isclass(owner) else ()
        for key, member in members:
            offered = key == "__call__" or not key.startswith("_")
            is_code = inspect.isfunction(member) or hasattr(member, "fget") or hasattr(member, "func")
            if offered and is_code and (key == "__call__" or not hasattr(torch.nn.Module, key)):
                found[f"{name}.{key}"] = member
    return found


def listed(thing, section):
    """The names under a heading of a NumPy-style docstring."""
    body = re.search(rf"(?ms)^{section}\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", inspect.getdoc(thing))
    entries = re.findall(r"(?m)^(\S.*?)(?: :.*)?$", body[1]) if body else []
    return [name.strip("* ") for entry in entries for name in entry.split(",")]


PUBLIC = public()
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if name in ENTRY_POINTS or ">>>" in (thing.__doc__ or "")]


@pytest.mark.parametrize("name", PUBLIC)
def test_help_lists_the_arguments(name):
    thing = PUBLIC[name]
    assert thing.__doc__, "no docstring"
    if name in MADE_BY_MESHQUAD:
        fields = [*getattr(thing, "__dataclass_fields__", ()), *getattr(thing, "_fields", ())]
        assert {field for field in fields if not field.startswith("_")} <= set(listed(thing, "Attributes"))
    elif callable(thing) and not (inspect.isclass(thing) and issubclass(thing, Exception)):
        arguments = [each for each in inspect.signature(thing).parameters if each != "self"]
        assert sorted(listed(thing, "Parameters")) == sorted(arguments)


@pytest.mark.usefixtures("smooth_data")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    report = []
    failed, attempted = doctest.DocTestRunner().run(example, out=report.append)
    assert attempted, "no example"
    assert not failed, "".join(report)
