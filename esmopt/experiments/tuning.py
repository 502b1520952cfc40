"""The one search: choosing an entry's settings by cross-validation inside the training rows."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from esmopt.errors import BackendError, InputError, SolverError, held_warnings
from esmopt.experiments.entries import DECIDING, Plan, Setting, vary
from esmopt.experiments.evaluation import Answers, Sample, Split
from esmopt.experiments.fitting import SolvedPlan, fit_classifier
from esmopt.experiments.judging import LOWER_IS_BETTER, Judge, Platt
from esmopt.formulations import Variant
from esmopt.formulations.base import is_thin
from esmopt.formulations.path import Path, path_order
from esmopt.solution import Solution, Status


class Trial(NamedTuple):
    """What a setting gave on the folds.

    Attributes
    ----------
    answers : list of Answers
        Those of each fold's model on the rows that it did not see.
    further : list of float
        Its score there by the further scorer that the search goes by, if there is one.
    platt : Platt or None
        The calibration, if the judge needs one.
    converged : bool
        Whether every fold's solver converged.
    start : Solution or None
        One fold's solution, if it is a thin factor of a convex problem: a start for the final fit.
    """

    answers: list[Answers]
    further: list[float]
    platt: Platt | None
    converged: bool
    start: Solution | None


class Search:
    """Tries settings of one entry on some folds. It never sees a test row, and fits nothing twice.

    Each fold's variants are solved as a path. `effort` is "rough" for the solver's own quick
    approximation, "warm" for the solver as it is, and "cold" for that with no warm starts.
    """

    def __init__(
        self, entry: Any, folds: list[Split], judge: Judge, by: str, effort: str = "rough"
    ) -> None:
        self.entry, self.folds, self.judge, self.by, self.effort = entry, folds, judge, by, effort
        self._paths = [Path(*train[:3]) for train, _ in folds]
        self._trials: dict[Hashable, Trial | Exception] = {}
        self._held: list[Setting] = []  # so that no id in a key is reused

    def best(self, settings: Sequence[Setting], judge: Judge | None = None) -> Setting:
        """Return the first setting with the best mean score over the folds.

        A setting that fails is passed over. If all do, the first one's error is raised. `judge` may
        have other costs than the search's own.
        """
        trials = self.trials(settings)
        merits = [
            self._merit(t, judge or self.judge) if isinstance(t, Trial) else None for t in trials
        ]
        if all(merit is None for merit in merits):
            raise next(trial for trial in trials if isinstance(trial, Exception))
        if np.isnan(scored := np.array(merits, dtype=float)).all():
            raise InputError(f"The score {self.by!r} is NaN in every fold. Tune by another.")
        # Equal scores must tie, in whatever order they were summed.
        top = np.nanmax(scored)
        return settings[int(np.argmax(scored >= top - 1e-12 * abs(top)))]

    def trials(self, settings: Sequence[Setting]) -> list[Trial | Exception]:
        """Return each setting's trial, or the error that ended it."""
        self._held += settings
        for group in self._sharing_a_fit([s for s in settings if _key(s) not in self._trials]):
            try:
                with held_warnings():
                    self._try(group)
            except BackendError:
                raise
            except (SolverError, ValueError, ArithmeticError) as error:
                # A grid may span 16 orders of magnitude, and its corners can overflow.
                self._trials |= {_key(s): error for s, _ in group if _key(s) not in self._trials}
        return [self._trials[_key(setting)] for setting in settings]

    def pooled(self, trial: Trial) -> dict[str, float]:
        """Return a trial's scores on the held-out rows of all folds together."""
        labels, confidence, tied = zip(*trial.answers, strict=True)
        answers = Answers(np.ma.concatenate(labels), np.concatenate(confidence), np.hstack(tied))
        y = np.concatenate([test.y for _, test in self.folds])
        return self.judge.scores(answers, Sample(np.empty((len(y), 0)), y))

    def _sharing_a_fit(self, settings: list[Setting]) -> Iterator[list[tuple[Setting, Any]]]:
        """Yield the settings with their entries, in groups that differ only in the decision."""
        groups: dict[Hashable, list[tuple[Setting, Any]]] = {}
        for setting in settings:
            try:
                entry = vary(self.entry, setting)[0]
            except InputError as error:
                self._trials[_key(setting)] = error
            else:
                groups.setdefault(fit_key(entry, setting), []).append((setting, entry))
        listed = list(groups.values())
        if isinstance(self.entry, Plan):
            listed = [listed[n] for n in path_order([group[0][1].formulation for group in listed])]
        yield from listed

    def _try(self, group: list[tuple[Setting, Any]]) -> None:
        first, entry = group[0]
        held_out, converged, start = [test for _, test in self.folds], True, None
        if isinstance(entry, Plan):
            # A search over the solver's own settings must run the solver as it is set.
            is_rough = self.effort == "rough" and not any(key.startswith("solver") for key in first)
            variant = Variant(entry.formulation, entry.solver.rough() if is_rough else entry.solver)
            solutions = [path.solve(variant, self.effort != "cold") for path in self._paths]
            fitted: list[Any] = [SolvedPlan.around(entry, solution) for solution in solutions]
            converged = all(solution.stop is Status.CONVERGED for solution in solutions)
            start = solutions[0] if is_thin(entry.formulation) else None
        else:
            fitted = [fit_classifier(entry, train) for train, _ in self.folds]
        for setting, entry in group:
            models = [m.deciding_by(entry) for m in fitted] if isinstance(entry, Plan) else fitted
            platt = Platt.fit(models, held_out) if self.judge.needs_folds(models[0]) else None
            scored = [
                (self.judge.rejecting(m, platt), r) for m, r in zip(models, held_out, strict=True)
            ]
            is_further = self.by in self.judge.scorers
            further = [self.judge.further(self.by, *each) for each in scored if is_further]
            answers = [Answers.of(model, rows.X) for model, rows in scored if not is_further]
            self._trials[_key(setting)] = Trial(answers, further, platt, converged, start)

    def _merit(self, trial: Trial, judge: Judge) -> float:
        """Return the mean score over the folds that have one, so that higher is better."""
        held_out = zip(trial.answers, self.folds, strict=False)
        scores = trial.further or [judge.scores(own, test)[self.by] for own, (_, test) in held_out]
        known = [score for score in scores if not np.isnan(score)] or [np.nan]
        return float(np.mean(known)) * (-1 if self.by in LOWER_IS_BETTER else 1)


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
