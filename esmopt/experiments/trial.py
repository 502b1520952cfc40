"""One case of a comparison: tune an entry on the training rows, fit it once, and score it."""

import time
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from esmopt._support.compiling import clock
from esmopt.errors import TooLargeError, held_warnings
from esmopt.experiments.entries import Plan, Setting, vary
from esmopt.experiments.evaluation import Answers, Split, make_folds
from esmopt.experiments.fitting import SolvedPlan, fit_classifier
from esmopt.experiments.grids import described, edge_note, settings_for
from esmopt.experiments.judging import Judge
from esmopt.experiments.runner import Row
from esmopt.experiments.tuning import Search, Trial, fit_key
from esmopt.metrics.answers import how_it_rejects
from esmopt.solution import Solution, Status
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
        settings = settings_for(self.entry, tuning.grids, set(tuning.taken), self.split.train)
        crossed = [[decision | s for s in settings or [{}]] for decision in decisions]
        if len(settings) > 1 or self.judge.needs_folds(self.entry):
            self.search.trials([setting for own in crossed for setting in own])
        best = [self.search.best(own) if len(own) > 1 else own[0] for own in crossed]
        searching, rows = _times() - began, []
        fits: dict[Hashable, tuple[Any, Row]] = {}
        for own, setting in zip(crossed, best, strict=True):
            entry = vary(self.entry, setting)[0]
            if (key := fit_key(entry, setting)) not in fits:
                start = self._trial(setting).start if len(own) > 1 else None
                fits[key] = self._fit(entry, start, searching, is_tuned=bool(settings))
            model, row = fits[key]
            model = model.deciding_by(entry) if isinstance(entry, Plan) else model
            scores, notes = self._scores(model, setting)
            if settings:
                chosen = settings[next(n for n, each in enumerate(own) if each is setting)]
                row, notes = (
                    row | _naming(entry, chosen, settings),
                    notes + self._notes(own, chosen, settings),
                )
            rows.append(row | scores | {"reason": " ".join(filter(None, [row["reason"], *notes]))})
        return rows

    def _fit(
        self, entry: Any, start: Solution | None, searching: np.ndarray, is_tuned: bool
    ) -> tuple[Any, Row]:
        """Fit on all training rows. The row's times include the search."""
        began, (X, y, weights, _) = _times(), self.split.train
        if not isinstance(entry, Plan):
            model = fit_classifier(entry, self.split.train)
            return model, {"status": "fitted", "reason": ""} | _spent(searching + _times() - began)
        with held_warnings() as held:
            solution = entry.formulation.solve(
                entry.solver, X, y, sample_weight=weights, warm_start=start
            )
        row = _described(entry, solution, held) | _spent(searching + _times() - began)
        if is_tuned and self.tuning.certify and solution.lower_bound is None:
            row["lower_bound"] = self._certified(entry)
        return SolvedPlan.around(entry, solution), row

    def _certified(self, plan: Plan) -> float | None:
        solver, (X, y, weights, _) = (
            GlobalSolver(time_limit=plan.solver.time_limit),
            self.split.train,
        )
        if solver.refusal(plan.formulation):
            return None
        try:
            return plan.formulation.solve(solver, X, y, sample_weight=weights).lower_bound
        except TooLargeError:
            return None

    def _scores(self, model: Any, setting: Setting) -> tuple[Row, list[str]]:
        """Return the scores on the test rows, and why any of them is missing."""
        judge, test, notes = self.judge, self.split.test, []
        model = judge.rejecting(
            model, self._trial(setting).platt if judge.needs_folds(model) else None
        )
        row: Row = judge.scores(Answers.of(model, test.X), test)
        for name in judge.scorers:
            try:
                row[name] = judge.further(name, model, test)
            except (AttributeError, ValueError) as error:
                notes.append(f"It has no score {name!r}: {error}")
        return row | {"rejects": how_it_rejects(model, judge.cost)}, notes

    def _trial(self, setting: Setting) -> Trial:
        (trial,) = self.search.trials([setting])
        if not isinstance(trial, Trial):
            raise trial
        return trial

    def _notes(self, tried: list[Setting], chosen: Setting, settings: list[Setting]) -> list[str]:
        """Say whether the choice is on an edge, and whether some settings failed."""
        if len(settings) < 2:
            return []
        # The automatic grid has some weights at only two values, on purpose.
        is_own = any(grid != "auto" and chosen.keys() & grid.keys() for grid in self.tuning.grids)
        notes = [edge_note(chosen, settings, 2 if is_own else 3)]
        if errors := [t for t in self.search.trials(tried) if isinstance(t, Exception)]:
            notes.append(f"{len(errors)} of {len(tried)} settings failed in a fold: {errors[0]}")
        return notes


def _spent(times: np.ndarray) -> Row:
    return {"seconds": float(times[0]), "cpu_seconds": max(float(times[1]), 0.0)}


def _described(plan: Plan, solution: Solution, warnings: list[Warning]) -> Row:
    reasons = list(map(str, warnings))
    if solution.stop is Status.TIME_LIMIT:
        reasons.insert(0, f"It ran out of time after {plan.solver.time_limit:g} s.")
    return {
        "status": str(solution.status),
        "objective": solution.objective,
        "lower_bound": solution.lower_bound,
        "iterations": solution.n_iter,
        "sampled": solution.sampled,
        "reason": " ".join(reasons),
    }


def _naming(entry: Any, chosen: Setting, settings: list[Setting]) -> Row:
    """Return the columns that say what was chosen. Only equal models have comparable objectives."""
    row: Row = {"chosen": described(chosen, settings)}
    if not isinstance(entry, Plan):
        return row
    of_model = {key: value for key, value in chosen.items() if key.startswith("formulation")}
    return row | entry.parts | {"tuned": described(of_model, settings)}
