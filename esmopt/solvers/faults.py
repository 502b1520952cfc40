"""Messages about a degenerate ellipsoid or badly scaled rows, each with its remedy."""

import numpy as np

from esmopt.errors import one_of
from esmopt.formulations import Auto, Formulation, Problem
from esmopt.geometry.frame import FAR, remoteness, typical_place
from esmopt.geometry.separation import SeparationRule
from esmopt.solution import Status

ADVICE = {
    Status.EMPTY: (
        "The ellipsoid is empty, so r is 0 everywhere and no point is classified. Raise c1 or "
        "c3, or use CenteredFormulation."
    ),
    Status.UNBOUNDED: (
        "The ellipsoid is unbounded. It has an infinite axis, and can still classify. To bound "
        "it, lower c1, add a small ridge, or use LogDet or BoxSize."
    ),
    Status.SWALLOWS_CLASS: (
        "The ellipsoid swallows a class, so r is 0 everywhere and no point is classified. Every "
        "row of that class is inside it. Raise c2, or lower c1 or c3."
    ),
}

_WEIGHTS = ("c1", "c2", "c3", "cohesion", "c_inverse")

_CHECKED_ROWS = 250

_BLAMED = 1e5
"""A message names a value that is this many typical distances from its column's median. Skewed
columns of real tables reach 1e4."""


def rule_complaint(rule: SeparationRule, problem: Problem) -> str | None:
    """Return a message if r classifies the training rows badly, or None. Many are sampled."""
    pairs = problem.pairs
    sample = pairs.thinned(_CHECKED_ROWS)
    separation = rule.place_embedded(sample.points).separation
    if not separation.any() and len(sample.points) < len(pairs.points):
        sample = pairs.thinned(20 * _CHECKED_ROWS)
        separation = rule.place_embedded(sample.points).separation
    if not separation.any():
        return (
            "The ellipsoid gives r = 0 on every training row, where r is the paper's score, so "
            "it classifies none of them. If it is too small to meet any segment, raise c1. If it "
            "meets all segments, even those within a class, add cohesion."
        )
    margins = separation * np.repeat([1, -1], sample.counts)
    right = sample.weights[margins > 0].sum() / sample.weights[margins != 0].sum()
    if right >= 0.5 - 1e-9:
        return None
    return (
        f"The ellipsoid's r is right on {min(right, 0.49):.0%} of the training rows where that "
        "score is not 0, which is worse than chance. Add cohesion or raise c1, or use "
        "ESMClassifier()."
    )


def input_complaint(formulation: Formulation, problem: Problem) -> str | None:
    """Return what the user can change to make the problem easier to solve, or None."""
    extreme = [
        name for name in _WEIGHTS if getattr(formulation, name, None) not in (None, 0, Auto())
    ]
    extreme += ["stiffness"] if formulation.stiffness != 1 else []
    changes = [] if formulation.standardize else ["use standardize=True"]
    changes += [f"move {one_of(extreme)} nearer the default"] if extreme else []
    return _scaling_complaint(problem) or (
        f"It may help to {one_of(changes)}." if changes else None
    )


def _scaling_complaint(problem: Problem) -> str | None:
    """Return a message that names a row or column whose scale causes large rounding errors."""
    if not problem.frame.is_affine:
        return None
    frame, rows = problem.frame.affine("row"), problem.in_all_columns().pairs.points[:, 1:]
    distances, sizes = remoteness(rows), np.abs(typical_place(rows)).max(axis=0)
    oddness = np.abs(np.log(np.where(sizes > 0, sizes, 1.0)))
    row, column = np.unravel_index(distances.argmax(), distances.shape)
    is_raw = not frame.origin.any() and np.all(frame.scale == 1)
    if distances.max() < _BLAMED:
        if oddness.max() < np.log(FAR) or not is_raw:
            return None
        column = oddness.argmax()
    name = column if frame.names is None else repr(frame.names[column])
    if distances.max() < _BLAMED:
        return (
            f"Column {name} has values of about {sizes[column]:.0e}, at which rounding errors "
            "swamp the other terms. Use standardize=True."
        )
    value = frame.origin[column] + frame.scale[column] * rows[row, column]
    return (
        f"Row {row if problem.rows is None else problem.rows[row]} has {value:.9g} in column "
        f"{name}, which is {distances.max():.0e} times as far out as a typical row, so rounding "
        "errors swamp the others. If that is a code for a missing value, replace it"
        f"{'; otherwise use standardize=True' if is_raw else ''}."
    )
