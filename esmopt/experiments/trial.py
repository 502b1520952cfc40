"""One case of a comparison: tune an entry on the training rows, fit it once, and score it."""

import time
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import get_tags

from esmopt._support.checks import check_points
from esmopt._support.compiling import clock
from esmopt.errors import IncompatibleError, TooLargeError, held_warnings
from esmopt.estimators.variant import VariantClassifier
from esmopt.experiments.entries import Plan, Setting, vary
from esmopt.experiments.evaluation import Split, make_folds
from esmopt.experiments.fitting import ScoredVariant, described_fit, fit_classifier
from esmopt.experiments.grids import Grids, described, grids_for
from esmopt.experiments.judging import Judge
from esmopt.experiments.notes import rule_notes, search_notes, wrapper_note
from esmopt.experiments.runner import Row
from esmopt.experiments.tuning import Search, fit_key
from esmopt.metrics.answers import how_it_rejects
from esmopt.selection.search import Choice
from esmopt.solvers import GlobalSolver


class Tuning(NamedTuple):
    """How to choose: the grids, the keys that they leave alone, the score, the folds and a seed.

    With `certify`, the chosen model also gets the bound of `GlobalSolver`.
    """

    grids: list[Any]
    taken: frozenset[str]
    by: str
    folds: Any
    seed: int
    certify: bool = False


def run_entry(
    entry: Any, decisions: list[Setting], split: Split, judge: Judge, tuning: Tuning
) -> list[Row]:
    """Return a row for each of the `decisions`: rules and thresholds, which share their fits."""
    if isinstance(entry, Plan):
        entry.solver.prepare()
    elif not (isinstance(entry, BaseEstimator) and get_tags(entry).input_tags.sparse):
        split = Split._make(side._replace(X=check_points(side.X)) for side in split)
    return _Case(entry, split, judge, tuning).rows(decisions)


def _times() -> np.ndarray:
    """Return the wall time and the processor time, both without the time spent compiling."""
    wall = clock()
    return np.array([wall, time.process_time() - (time.perf_counter() - wall)])


@dataclass
class _Case:
    entry: Any
    split: Split
    judge: Judge
    tuning: Tuning

    @cached_property
    def search(self) -> Search:
        folds = make_folds(self.split.train, self.tuning.folds, self.tuning.seed)
        return Search(self.entry, folds, self.judge, self.tuning.by)

    def rows(self, decisions: list[Setting]) -> list[Row]:
        began, tuning = _times(), self.tuning
        grids = grids_for(self.entry, tuning.grids, tuning.taken, self.split.train)
        choices = [Choice(grids.given or [{}], 0, [])] * len(decisions)
        if grids.are_several:
            choices = [self.search.choose(grids, beside=[own, *decisions]) for own in decisions]
        settings = [own | choice.chosen for own, choice in zip(decisions, choices, strict=True)]
        if isinstance(self.entry, Plan) and self.judge.needs_folds(self.entry):
            self.search.trials(settings)
        searching, rows = _times() - began, []
        fits: dict[Hashable, tuple[Any, Row]] = {}
        for decision, choice, setting in zip(decisions, choices, settings, strict=True):
            entry = vary(self.entry, setting)[0]
            if (key := fit_key(entry, setting)) not in fits:
                began = _times() - searching
                model, row = self._fit(entry, setting, grids)
                fits[key] = model, row | _spent(_times() - began)
                if any(grids) and tuning.certify and isinstance(entry, Plan):
                    fits[key][1]["lower_bound"] = row["lower_bound"] or self._certified(entry)
            model, row = fits[key]
            scores, notes = self._scores(entry, model, setting)
            if any(grids):
                row = row | _naming(entry, choice.chosen, choice.settings)
                notes += (
                    search_notes(self.search, grids, choice, decision) if grids.are_several else []
                )
            rows.append(row | scores | {"reason": " ".join(filter(None, [row["reason"], *notes]))})
        return rows

    def _fit(self, entry: Any, setting: Setting, grids: Grids) -> tuple[Any, Row]:
        """Fit on all training rows, and calibrate if that is needed."""
        with held_warnings() as held:
            if not isinstance(entry, Plan):
                model = fit_classifier(entry, self.split.train)
                if self.judge.needs_folds(model):
                    self.search.trial(setting)
                return model, {"status": "fitted", "reason": wrapper_note(model, held)}
            start = self.search.trial(setting).start if grids.are_several else None
            model = VariantClassifier(*entry)._fit(*self.split.train[:3], start)
        placements = [solution.rule.place(self.split.test.X) for solution in model.solutions_]
        return (model, placements), described_fit(entry, model.solutions_, held)

    def _certified(self, plan: Plan) -> float | None:
        plan = plan._replace(solver=GlobalSolver(time_limit=plan.solver.time_limit))
        try:
            solutions = VariantClassifier(*plan).fit(*self.split.train[:3]).solutions_
        except (IncompatibleError, TooLargeError):
            return None
        return described_fit(plan, solutions, [])["lower_bound"]

    def _scores(self, entry: Any, model: Any, setting: Setting) -> tuple[Row, list[str]]:
        """Return the scores on the test rows, and why any of them is missing or poor."""
        judge, test, notes = self.judge, self.split.test, []
        if isinstance(entry, Plan):
            fitted, placements = model
            model = ScoredVariant(*entry)._around(fitted.solutions_, self.split.train.X)
            model.n_features_in_ = fitted.n_features_in_
            notes += rule_notes(
                model.knowing(test.X, placements, fitted.classes_, 1.0), test, judge
            )
        calibration = self.search.trial(setting).calibration if judge.needs_folds(model) else None
        model = judge.rejecting(model, calibration)
        row: Row = judge.scores(judge.answers(model, test), test)
        if np.isnan(row["aurc"]):
            notes.append("It has neither predict_proba nor decision_function, and so no AURC.")
        for name in judge.scorers:
            try:
                row[name] = judge.further(name, model, test)
            except (AttributeError, ValueError) as error:
                notes.append(f"It has no score {name!r}: {error}")
        return row | {"rejects": how_it_rejects(model, judge.cost)}, notes


def _spent(times: np.ndarray) -> Row:
    return {"seconds": float(times[0]), "cpu_seconds": max(float(times[1]), 0.0)}


def _naming(entry: Any, chosen: Setting, settings: list[Setting]) -> Row:
    """Return the columns that say what was chosen. Only equal models have comparable objectives."""
    row: Row = {"chosen": described(chosen, settings)}
    if not isinstance(entry, Plan):
        return row
    of_model = {key: value for key, value in chosen.items() if key.startswith("formulation")}
    return row | entry.parts | {"tuned": described(of_model, settings)}
