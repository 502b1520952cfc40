"""A program that was written against a release keeps working: its names, parameters and flags."""

from functools import cache
from pathlib import Path

import numpy as np
import public_surface
import pytest

from esmopt import Formulation, datasets

RELEASES = sorted((Path(__file__).parent / "data" / "releases").iterdir())


def split(entry):
    name, _, words = entry.removesuffix(")").partition("(")
    return name, words.split(", ") if words else []


@cache
def today():
    return dict(map(split, (*public_surface.names(), *public_surface.flags())))


def positional(words):
    ends = [place for place, word in enumerate(words) if word.startswith("*")]
    return [word.rstrip("=") for word in words[: min(ends, default=None)]]


def broken_call(old, new):
    """Return how a call that the old parameters allowed would fail with the new, or None."""
    if positional(new)[: len(positional(old))] != positional(old):
        return "a positional parameter has moved or has another name"
    for word in set(old) - {"*"}:
        if word not in new and f"{word}=" not in new:
            return f"{word} is gone, or has lost its default"
    required = {word for word in new if word[0] != "*" and word[-1] != "="}
    return f"{required - set(old)} is required now" if required - set(old) else None


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_everything_that_a_release_offered_is_still_there(release):
    offered = [split(line) for line in release.read_text().splitlines()]
    assert len(offered) > 50
    faults = [
        (name, broken_call(words, today()[name]) if name in today() else "it is gone")
        for name, words in offered
    ]
    assert [fault for fault in faults if fault[1]] == []


@pytest.mark.parametrize(
    ("old", "new", "is_broken"),
    [
        ("f(a, b=)", "f(a, b=, *, c=)", False),
        ("f(a, *, b)", "f(a, b=)", False),
        ("f(a, b=)", "f(a, c=, b=)", True),
        ("f(a, b=)", "f(a, *, b=)", True),
        ("f(a, b=)", "f(a, b)", True),
        ("f(a)", "f(a, *, b)", True),
        ("f(*, a=)", "f()", True),
        ("f(**options)", "f()", True),
    ],
)
def test_a_broken_call_is_noticed(old, new, is_broken):
    assert bool(broken_call(split(old)[1], split(new)[1])) == is_broken


def test_loads_and_rounding_error_are_deprecated_and_still_right():
    problem = Formulation(c1=2.0, c2=3.0).bind(*datasets.make_toy("overlap", 20))
    matrix, (n_positive, n_negative) = np.eye(3), problem.pairs.shape
    with pytest.deprecated_call():
        loads = problem.loads(matrix, 2.0, 3.0)
    assert loads.tolist() == [2 * n_negative + 3] * n_positive + [2 * n_positive + 3] * n_negative
    with pytest.deprecated_call():
        assert 0 < problem.rounding_error(matrix) < 1e-10 * problem.objective(matrix)
