"""List what a program can use of esmopt: names, parameters and command-line flags.

To record a release, run this file in a checkout of it, with the folder of the earlier records:

    python tests/public_surface.py tests/data/releases > new.txt

It prints the entries that no earlier record has. Store them as <number>-<commit>.txt.
"""

import argparse
import importlib
import inspect
import sys
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ["", ".cli", ".datasets", ".errors", ".estimators", ".experiments", ".formulations"]
PACKAGES += [".io", ".metrics", ".plotting", ".solution", ".solvers"]


def parameters(function):
    """Return the parameters as words: "a" is required, "a=" has a default, "*" ends positions."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    words = []
    for p in signature.parameters.values():
        if p.kind is p.KEYWORD_ONLY and not {"*", "*args"} & set(words):
            words.append("*")
        name = {p.VAR_POSITIONAL: "*args", p.VAR_KEYWORD: "**options"}.get(p.kind, p.name)
        words.append(name + "=" * (p.default is not p.empty))
    return [word for word in words if word not in ("self", "cls")]


def entry(name, value):
    words = parameters(value) if callable(value) else None
    if inspect.isclass(value) and words == ["*args", "**options"]:
        words = parameters(value.__init__)
    return name if words is None else f"{name}({', '.join(words)})"


def members(kind):
    """Return the names without an underscore that a class has from esmopt's own classes."""
    owners = [base for base in kind.__mro__ if base.__module__.startswith("esmopt")]
    names = {name for base in owners for name in (*vars(base), *inspect.get_annotations(base))}
    # scikit-learn adds the request methods, with parameters that depend on its version.
    return sorted(name for name in names if name[0] != "_" and not name.endswith("_request"))


def names():
    """Yield each exported name with its parameters, and the members of each exported class."""
    seen = set()
    for package in (f"esmopt{suffix}" for suffix in PACKAGES):
        module = importlib.import_module(package) if find_spec(package) else None
        for name in getattr(module, "__all__", ()):
            value = getattr(module, name)
            yield entry(f"{package}:{name}", value)
            if inspect.isclass(value) and value not in seen:
                seen.add(value)
                for member in members(value):
                    found = getattr(value, member, None)
                    is_method = inspect.isroutine(found) and callable(found)
                    yield entry(f"{package}:{name}.{member}", found if is_method else None)


def flags(parser=None, command="esmopt"):
    """Yield each command with each of its flags, and with each choice of a flag."""
    parser = parser or importlib.import_module("esmopt.cli.parser").build_parser()
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{command} {name}")
            continue
        for flag in action.option_strings or [f"<{action.dest}>"]:
            yield f"{command} {flag}"
            yield from (f"{command} {flag} {choice}" for choice in action.choices or ())


if __name__ == "__main__":
    earlier = {line for p in Path(sys.argv[1]).iterdir() for line in p.read_text().splitlines()}
    print(*(line for line in (*names(), *flags()) if line not in earlier), sep="\n")
