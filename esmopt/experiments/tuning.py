"""Scoring an entry's settings on folds of the training rows, for the search to choose from."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.checks import check_labels, check_rows
from esmopt._support.rows import LabelledRows
from esmopt._typing import Floats
from esmopt.errors import BackendError, InputError, held_warnings
from esmopt.estimators.probabilities import calibrate, pair_scores
from esmopt.experiments.entries import DECIDING, Plan, vary
from esmopt.experiments.evaluation import Answers, Folds, Sample
from esmopt.experiments.fitting import ScoredVariant, fit_classifier
from esmopt.experiments.grids import Grids
from esmopt.experiments.judging import LOWER_IS_BETTER, Judge
from esmopt.formulations import Variant
from esmopt.selection.calibration import Calibration
from esmopt.selection.fold_fits import FAULTS, Folded, FoldFits, Request, is_weak
from esmopt.selection.search import Choice, Merit, Setting, choose

_N_PARTS = 10
"""The held-out rows are scored in this many parts too, which gives a standard error."""


class Trial(NamedTuple):
    """What a setting gave on the folds.

    Attributes
    ----------
    answers : list of Answers
        Those of each fold's model on the rows that it did not see.
    further : list of float
        Its score there by the further scorer that the search goes by, if there is one.
    calibration : Calibration or None
        The calibration, if the judge needs one.
    start : object
        A warm start for the final fit, or None.
    """

    answers: list[Answers]
    further: list[float]
    calibration: Calibration | None
    converged: bool = True
    start: Any = None
    swallows_class: bool = False
    is_weak: bool = False


class Search:
    """Tries settings of one entry on some folds. It never sees a test row, and fits nothing twice.

    `effort` is that of :class:`~esmopt.selection.fold_fits.Request`.
    """

    def __init__(
        self, entry: Any, folds: Folds, judge: Judge, by: str, effort: str = "rough"
    ) -> None:
        self.entry, self.folds, self.judge, self.by, self.effort = entry, folds, judge, by, effort
        self.held_out = [folds.rows.take(test) for _, test in folds.indices]
        self.all_held_out = folds.rows._replace(X=folds.rows.y[:, None]).take(
            held := np.concatenate([test for _, test in folds.indices])
        )
        self._classes, self._codes = check_labels(folds.rows.y, len(folds.rows.y))
        self._truth = self._codes[held]
        self._trials: dict[Hashable, Trial | Exception] = {}
        self._held: list[Setting] = []  # so that no id in a key is reused

    @cached_property
    def fold_fits(self) -> FoldFits:
        """The fitter of a plan's variants."""
        X, y, weights, _ = self.folds.rows
        rows = LabelledRows(
            check_rows(X), self._codes, np.ones(len(y)) if weights is None else weights
        )
        return FoldFits(rows, self._classes, self.folds.indices)

    def choose(
        self, grids: Grids, judge: Judge | None = None, beside: Sequence[Setting] = ({},)
    ) -> Choice:
        """Choose by the mean score over the folds. A setting that fails is passed over.

        If all fail, the first one's error is raised. `judge` may have other costs than the search's
        own. Each setting is joined to the first of `beside`, and the others share its fit.
        """
        merits: list[Merit | None] = []

        def rate(settings: list[Setting]) -> list[Merit | None]:
            trials = self.trials([own | setting for own in beside for setting in settings])
            merits.extend(
                found := [self._merit(t, judge or self.judge) for t in trials[: len(settings)]]
            )
            return found

        choice = choose(*grids, rate)
        if all(merit is None for merit in merits):
            trials = self.trials([beside[0] | setting for setting in choice.settings])
            if all(isinstance(trial, Exception) for trial in trials):
                raise trials[0]  # type: ignore[misc]
            raise InputError(f"The score {self.by!r} is NaN in every fold. Tune by another.")
        return choice

    def trial(self, setting: Setting) -> Trial:
        """Return one setting's trial, or raise the error that ended it."""
        if isinstance(trial := self.trials([setting])[0], Exception):
            raise trial
        return trial

    def trials(self, settings: Sequence[Setting]) -> list[Trial | Exception]:
        """Return each setting's trial, or the error that ended it."""
        self._held += settings
        groups = self._sharing_a_fit([s for s in settings if _key(s) not in self._trials])
        with held_warnings():
            if isinstance(self.entry, Plan):
                self._try_plans(groups)
            else:
                for ((setting, entry),) in groups:
                    self._record(setting, self._of_classifier, entry)
        return [self._trials[_key(setting)] for setting in settings]

    def pooled(self, trial: Trial) -> dict[str, float]:
        """Return a trial's scores on the held-out rows of all folds together."""
        return self.judge.scores(_joined(trial.answers), self.all_held_out)

    def _sharing_a_fit(self, settings: list[Setting]) -> list[list[tuple[Setting, Any]]]:
        """Return the settings with their entries, in groups that differ only in the decision."""
        groups: dict[Hashable, dict[Hashable, tuple[Setting, Any]]] = {}
        for setting in settings:
            try:
                entry = vary(self.entry, setting)[0]
            except InputError as error:
                self._trials[_key(setting)] = error
            else:
                groups.setdefault(fit_key(entry, setting), {})[_key(setting)] = setting, entry
        return [list(group.values()) for group in groups.values()]

    def _record(self, setting: Setting, attempt: Any, *arguments: Any) -> None:
        """Store what an attempt gives, or the error that it raises."""
        try:
            found = attempt(*arguments)
        except BackendError:
            raise
        except FAULTS as error:
            found = error
        self._trials[_key(setting)] = found

    def _try_plans(self, groups: list[list[tuple[Setting, Plan]]]) -> None:
        requested = []
        for group in groups:
            try:
                requested.append((group, self._request(group)))
            except InputError as error:
                self._trials |= {_key(setting): error for setting, _ in group}
        for number, folded in self.fold_fits.fit([request for _, request in requested]):
            for setting, plan in requested[number][0]:
                self._record(setting, self._of_plan, plan, folded)

    def _request(self, group: list[tuple[Setting, Plan]]) -> Request:
        first, plan = group[0]
        # A search over the solver's own settings must run the solver as it is set.
        is_exact = self.effort == "rough" and any(key.startswith("solver") for key in first)
        keeps = self.effort != "rough" or self.by in self.judge.scorers
        keeps |= any(callable(own.rule) for _, own in group)
        variant = Variant(plan.formulation, plan.solver)
        return Request(variant, plan.multi_class, "cold" if is_exact else self.effort, keeps)

    def _of_plan(self, plan: Plan, folded: Folded | Exception) -> Trial:
        if isinstance(folded, Exception):
            raise folded
        models, folds = [], zip(self.folds.indices, self.held_out, *folded[:2], strict=True)
        for (train, _), rows, placed, solutions in folds:
            model, spread = ScoredVariant(*plan), float(np.mean([own.spread for own in placed]))
            if solutions:
                model._around(solutions, self.folds.rows.X[train])
            models.append(
                model.knowing(rows.X, [own.placement for own in placed], self._classes, spread)
            )
        return self._scored(models)._replace(
            converged=folded.converged,
            start=folded.start,
            swallows_class=folded.swallows_class,
            is_weak=is_weak(folded.placement().clearance, self._truth, len(self._classes)),
        )

    def _of_classifier(self, entry: Any) -> Trial:
        rows = self.folds.rows
        return self._scored([fit_classifier(entry, rows.take(a)) for a, _ in self.folds.indices])

    def _scored(self, models: list[Any]) -> Trial:
        judge, calibration = self.judge, None
        folds = list(zip(models, self.held_out, strict=True))
        if judge.needs_folds(models[0]):
            weights = self.all_held_out.weights
            weights = np.ones(len(self._truth)) if weights is None else weights
            scored = [pair_scores(model, rows.X) for model, rows in folds]
            calibration = calibrate(scored, self._truth, weights, self._classes)
        folds = [(judge.rejecting(model, calibration), rows) for model, rows in folds]
        further = [judge.further(self.by, *fold) for fold in folds if self.by in judge.scorers]
        return Trial([judge.answers(*fold) for fold in folds], further, calibration)

    def _merit(self, trial: Trial | Exception, judge: Judge) -> Merit | None:
        """Return the mean score over the folds that have one, so that higher is better."""
        if isinstance(trial, Exception):
            return None
        sign = -1 if self.by in LOWER_IS_BETTER else 1
        by_fold = parts = np.array(trial.further)
        if not trial.further:
            folds = zip(trial.answers, self.held_out, strict=True)
            by_fold = self._each(judge, list(folds))
            answers, rows = _joined(trial.answers), self.all_held_out
            strides = (slice(n, None, _N_PARTS) for n in range(min(_N_PARTS, len(rows.y))))
            parts = self._each(judge, [(answers.take(own), rows.take(own)) for own in strides])
        if np.isnan(by_fold).all():
            return None
        score = sign * float(np.nanmean(by_fold))
        return Merit(score, sign * parts, trial.swallows_class, trial.is_weak)

    def _each(self, judge: Judge, parts: list[tuple[Answers, Sample]]) -> Floats:
        """Return the score of each part of the rows, or NaN if it has no weight."""
        return np.array(
            [
                judge.scores(answers, rows)[self.by]
                if rows.weights is None or rows.weights.any()
                else np.nan
                for answers, rows in parts
            ]
        )


def _joined(answers: list[Answers]) -> Answers:
    labels, confidence, tied = zip(*answers, strict=True)
    ties = None if tied[0] is None else np.concatenate(tied)
    return Answers(np.ma.concatenate(labels), np.concatenate(confidence), ties)


def fit_key(entry: Any, setting: Setting) -> Hashable:
    """Return what is equal for the settings that share one fit."""
    is_plan = isinstance(entry, Plan)
    return _key({k: v for k, v in setting.items() if not (is_plan and k in DECIDING)})


def _key(setting: Setting) -> Hashable:
    def known(value: Any) -> Any:
        try:
            return type(value), hash(value), value
        except TypeError:
            return id(value)

    return tuple((key, known(setting[key])) for key in sorted(setting))
