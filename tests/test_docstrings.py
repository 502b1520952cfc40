"""`help()` is enough to use any public name: numpydoc's validator reads each one's docstring."""

import argparse
import importlib
import inspect
import re
from enum import Enum
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.validate import validate

import esmopt
from esmopt.cli.parser import build_parser

# Not asked for: a long summary, See Also, examples everywhere, quotes on lines of their own, and
# a second description of a result that the summary describes.
OPTIONAL = {"ES01", "SA01", "EX01", "GL01", "GL02", "RT03"}
MAIN = ["Formulation", "GlobalSolver", "SmoothSolver", "BundleSolver", "compare", "validate"]
MAIN += ["ESMClassifier", "ESMClassifierCV", "check_part", "save"]


def resolve(name):
    module, _, last = name.rpartition(".")
    return getattr(importlib.import_module(module), last)


def public():
    """Yield each name of the API reference, and then the methods that it shows."""
    reference = (Path(__file__).parents[1] / "docs/api.rst").read_text()
    for kind, name, options in re.findall(r"auto(\w+):: (\S+)((?:\n +:.*)*)", reference):
        names = [name if "." in name else f"esmopt.{name}"]
        if kind == "module":
            module = importlib.import_module(name)
            names = [f"{name}.{own}" for own in getattr(module, "__all__", [])]
        listed = re.search(r":members: (.*)", options)
        for full in names:
            if callable(value := resolve(full)):
                yield full, value
            if inspect.isclass(value) and "no-members" not in options:
                for own in listed[1].split(", ") if listed else dir(value):
                    if is_shown(own, member := getattr(value, own, None)):
                        yield f"{full}.{own}", member


def is_shown(name, member):
    is_code = inspect.isroutine(member) and not isinstance(member, cached_property)
    is_ours = is_code and (getattr(member, "__module__", None) or "").startswith("esmopt")
    return is_ours and name[0] != "_" and ":meta private:" not in (inspect.getdoc(member) or "")


PUBLIC = dict(public())


def faults(name):
    found = [fault for fault in validate(name)["errors"] if fault[0] not in OPTIONAL]
    value, text = PUBLIC[name], inspect.getdoc(PUBLIC[name])
    parameters = inspect.signature(value).parameters.values() if not is_plain(value) else []
    if "Parameters\n" not in text and ("Attributes\n" in text or is_plain(value)):
        # A result is read and not built, so its fields are listed as attributes.
        names = [p.name for p in parameters if not p.name.startswith("_")]
        missing = [name for name in names if not re.search(rf"^(\w+, )*{name}\b", text, re.M)]
        return [fault for fault in found if fault[0] != "PR01"] + [("fields", n) for n in missing]
    unstated = [
        p.name
        for p in parameters
        if p.default is not p.empty and not re.search(rf"^{p.name} : .*default", text, re.M)
    ]
    return found + [("default", n) for n in unstated]


def is_plain(value):
    return inspect.isclass(value) and issubclass(value, Enum | Exception)


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_name_follows_numpydoc(name):
    assert faults(name) == []


@pytest.mark.parametrize("name", [n for n, value in PUBLIC.items() if inspect.isclass(value)])
def test_every_method_that_help_shows_lists_its_parameters(name):
    for own in dir(PUBLIC[name]):
        if is_shown(own, method := getattr(PUBLIC[name], own, None)):
            names = set(inspect.signature(method).parameters) - {"self"}
            listed = re.findall(r"^\**(\w+(?:, \w+)*) : ", inspect.getdoc(method), re.M)
            assert names <= set(", ".join(listed).split(", ")), own


def test_an_inherited_description_keeps_all_its_paragraphs():
    for kind in (esmopt.ESMClassifier, esmopt.ESMClassifierCV):
        assert '\n\n    "auto" is "learned"' in kind.__doc__


@pytest.mark.parametrize("name", MAIN)
def test_a_main_entry_point_has_an_example(name):
    assert ">>> " in getattr(esmopt, name).__doc__


def test_each_flag_says_what_it_does_and_its_default():
    commands = next(a for a in build_parser()._actions if a.dest == "command").choices
    for command in commands.values():
        for action in command._actions:
            assert len(action.help.split()) > 2
            takes_value = action.nargs != 0 or isinstance(action, argparse.BooleanOptionalAction)
            assert action.required or not takes_value or "default: " in action.help, action.dest
