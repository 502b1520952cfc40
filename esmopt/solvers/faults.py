"""Messages about a degenerate ellipsoid or badly scaled rows, each with its remedy."""

import numpy as np

from esmopt._support.rows import leads_of
from esmopt._typing import Floats, Labels
from esmopt.data.frame import FAR, remoteness, typical_place
from esmopt.errors import one_of
from esmopt.formulations import Auto, Formulation, Problem
from esmopt.geometry.pairs import Pairs
from esmopt.geometry.separation import Placement
from esmopt.solution import Solution, Status

ADVICE = {
    Status.EMPTY: (
        "The ellipsoid is empty, so its r is 0 everywhere and cannot tell its classes apart. Raise "
        "c1 or c3, or use CenteredFormulation."
    ),
    Status.UNBOUNDED: (
        "The ellipsoid is unbounded. It has an infinite axis, and can still classify. To bound "
        "it, lower c1, add a small ridge, or use LogDet or BoxSize."
    ),
    Status.SWALLOWS_CLASS: (
        "The ellipsoid swallows a class: every row of that class is inside it. Its r is 0 "
        "everywhere for that class, so only the clearance can find it. Raise c2, or lower c1 or c3."
    ),
}

_WEIGHTS = ("c1", "c2", "c3", "cohesion", "c_inverse")

_CHECKED_ROWS = 250

_RARE = 0.45
"""Of two classes, one with more of the weight than this gains nothing from balanced weights."""

_GIVEN_UP = ((0.25, 0.5), (0.5, 0.99))
"""A rule has given up a class if it finds less than the first share of its training rows, and more
than the second of the other class. Among new rows it finds about half as many."""

_BLAMED = 1e5
"""A message names a value that is this many typical distances from its column's median. Skewed
columns of real tables reach 1e4."""


def rule_complaint(solution: Solution, problem: Problem) -> str | None:
    """Return a message if the rule classifies a sample of the training rows badly, or None."""
    rule, pairs = solution.rule, problem.pairs
    if solution.status is Status.EMPTY:
        return None
    most = 2 * _CHECKED_ROWS // len(pairs.classes)
    placement = rule.place_embedded((sample := pairs.thinned(most)).points)
    given_up, margins = (
        _given_up(placement, sample, solution.classes),
        _margins(placement.separation, sample),
    )
    if solution.status is Status.SWALLOWS_CLASS:
        return given_up
    if not margins.any() and len(sample.points) < len(pairs.points):
        sample = pairs.thinned(20 * most)
        margins = _margins(rule.place_embedded(sample.points).separation, sample)
    if not margins.any():
        return (
            "The ellipsoid gives r = 0 on every training row, where r is the paper's score, so "
            "it classifies none of them. If it is too small to meet any segment, raise c1. If it "
            "meets all segments, even those within a class, add cohesion."
        )
    right = sample.weights[margins > 0].sum() / sample.weights[margins != 0].sum()
    if right >= 1 / len(pairs.classes) - 1e-9:
        return given_up
    return (
        f"The ellipsoid's r is right on {min(right, 0.49):.0%} of the training rows where that "
        "score is not 0, which is worse than chance. Add cohesion or raise c1, or use "
        "ESMClassifier()."
    )


def _margins(scores: Floats, rows: Pairs) -> Floats:
    """Return by how much each row's own class leads the others."""
    return leads_of(scores)[np.arange(len(scores)), rows.codes]


def _given_up(placement: Placement, rows: Pairs, classes: Labels) -> str | None:
    """Return a message if r or the clearance finds few rows of the lightest class, or None."""
    totals = rows.class_weights
    rare = int(np.argmin(totals))
    share, is_rare = totals[rare] / sum(totals), rows.by_class(np.arange(len(totals))) == rare
    for name, scores in (("clearance", placement.clearance), ("r", placement.separation)):
        is_right = _margins(scores, rows) > 0
        found, other = (
            np.average(is_right, weights=rows.weights * own) for own in (is_rare, ~is_rare)
        )
        if share < 2 * _RARE / len(totals) and any(
            found < few and other > many for few, many in _GIVEN_UP
        ):
            return (
                f"Uncalibrated, the ellipsoid's {name} finds {found:.0%} of the training rows of "
                f"the class {classes.tolist()[-1 - rare]!r}, which has {share:.0%} of the weight. "
                'Give the formulation class_weight="balanced", or a dict of weights.'
            )
    return None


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
