"""The sentences in a row's `reason` that explain a poor score or a doubtful choice."""

import copy
from numbers import Real
from typing import Any

import numpy as np
from sklearn.multiclass import OneVsOneClassifier

from esmopt._support.names import stable_text
from esmopt.estimators.variant import VariantClassifier
from esmopt.experiments.evaluation import Answers, Sample
from esmopt.experiments.grids import Grids
from esmopt.experiments.judging import Judge
from esmopt.experiments.tuning import Search
from esmopt.formulations import Auto, Formulation
from esmopt.metrics.answers import unwrap
from esmopt.selection.rules import suited_rule
from esmopt.selection.search import Choice, Setting, majority_complaint

_FAR_WORSE = 0.02
"""A rule is far worse than the clearance if its accuracy is this much lower."""

_MANY_TIES = 0.05
"""So is r, where it does not suit the formulation and cannot place this share of the rows."""


def rule_notes(model: VariantClassifier, rows: Sample, judge: Judge) -> list[str]:
    """Say why a variant rejects every row, and whether the clearance would do far better."""
    answers, notes = Answers.of(model, rows.X), []
    if judge.reject == "own" and answers.labels.mask.all():
        cause = "every class has the same score"
        if largest := answers.confidence.max():
            cause = (
                f"the largest score is {largest:.2g}, below threshold={model.threshold_:.2g}. Pass "
                'threshold="auto", which follows the scale of the scores'
            )
        notes.append(f"It rejects every row: {cause}.")
    if model._rule == "clearance":
        return notes
    (cleared := copy.copy(model)).rule = "clearance"
    ours, theirs = (
        judge.scores(own, rows)["accuracy"] for own in (answers, Answers.of(cleared, rows.X))
    )
    suits = suited_rule(Formulation.resolve(model.formulation).fixed_alpha) == "clearance"
    has_ties = suits and np.mean(answers.confidence == 0) >= _MANY_TIES
    if theirs >= ours + _FAR_WORSE or (has_ties and theirs >= ours):
        name = "auto" if suits else "clearance"
        notes.append(
            f"Its rule is right on {ours:.1%} of the rows, and the clearance on {theirs:.1%}. "
            f'Pass rule="{name}".'
        )
    return notes


def search_notes(search: Search, grids: Grids, choice: Choice, decision: Setting) -> list[str]:
    """Say whether the choice is on an edge or loses to the majority, and if settings failed."""
    at_limit = {key: choice.chosen[key] for key in choice.at_limit}
    is_given = any(choice.chosen is setting for setting in grids.given)
    notes = [
        edge_note(choice.chosen, grids.given) if is_given else edge_note(at_limit, choice.settings)
    ]
    rows, error = (
        search.all_held_out,
        1 - search.pooled(search.trial(decision | choice.chosen))["accuracy"],
    )
    notes.append(majority_complaint(error, np.unique(rows.y, return_inverse=True)[1], rows.weights))
    trials = search.trials([decision | setting for setting in choice.settings])
    if errors := [trial for trial in trials if isinstance(trial, Exception)]:
        notes.append(f"{len(errors)} of {len(trials)} settings failed in a fold: {errors[0]}")
    return notes


def wrapper_note(model: Any, warnings: list[Warning]) -> str:
    """Say what a classifier's ellipsoids warned of, if a wrapper hides their statuses."""
    inner = unwrap(model, None)[0]
    if not (
        isinstance(inner, OneVsOneClassifier) and isinstance(inner.estimator, VariantClassifier)
    ):
        return ""
    first = (
        f" Its ellipsoids gave {len(warnings)} warnings. The first: {warnings[0]}"
        if warnings
        else ""
    )
    return (
        "OneVsOneClassifier hides a variant's status, objective, bound and rejections. Pass the "
        f'variant itself, with multi_class="ovo".{first}'
    )


def edge_note(chosen: Setting, settings: list[Setting]) -> str:
    """Return a sentence on the chosen numbers that are the least or the greatest that were tried.

    No weight can go below 0.
    """
    edges = []
    for key, value in chosen.items():
        tried = {_size(setting[key]) for setting in settings if key in setting} - {None}
        size, numbers = _size(value), sorted(tried)
        if size and len(numbers) > 1 and size in (numbers[0], numbers[-1]):
            end = "lowest" if size == numbers[0] else "highest"
            edges.append(f"{key}={stable_text(value)} is its {end} value")
    return f"The choice is on the edge of its grid: {', '.join(edges)}." if edges else ""


def _size(value: Any) -> Any:
    """Return the number by which a value is ordered, or None if it has no order."""
    value = value.times if isinstance(value, Auto) else value
    return value if isinstance(value, Real) and not isinstance(value, bool) else None
