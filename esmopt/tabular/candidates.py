"""Fitting the candidates of a search: one by one, or together with warm starts."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

from joblib import delayed

from esmopt._support.parallel import as_finished
from esmopt.errors import held_warnings
from esmopt.tabular.fitting import Fit, calibrated, fit_model, minded_warnings
from esmopt.tabular.geometry import Geometry, QuickFolds
from esmopt.tabular.outliers import fit_novelty
from esmopt.tabular.settings import Settings
from esmopt.tabular.training import Training

Candidate = tuple[int, Fit, list[Warning], float]
"""A candidate's number, its fit, the warnings that it raised, and its seconds."""


class Candidates:
    """Fits candidates on the same training rows. With quick folds, it fits only those at first."""

    def __init__(self, training: Training, calibrate: bool, n_jobs: int | None) -> None:
        self._training, self._n_jobs = training, n_jobs
        self._folds = QuickFolds(training, calibrate)
        self._novelty: tuple[Any, list[Warning]] | None = None

    def fit(self, candidates: list[Settings]) -> Iterator[Candidate]:
        """Yield each fitted candidate. Pass the winner to :meth:`completed` before using it."""
        training = self._training
        if not all(settings.has_quick_folds for settings in candidates):
            tasks = [delayed(_timed_fit)(n, each, training) for n, each in enumerate(candidates)]
            yield from as_finished(tasks, self._n_jobs)
            return
        began = time.perf_counter()
        placed = list(self._folds.held_out(candidates))
        if self._novelty is None:
            # With no map, the test for outliers is the same for all.
            with held_warnings() as complaints:
                self._novelty = fit_novelty(candidates[0], training, placed[0][1]), complaints
        (novelty, complaints), seconds = self._novelty, time.perf_counter() - began
        for number, held_out in placed:
            with held_warnings() as own:
                fit = calibrated(
                    candidates[number], training, cast(Geometry, None), held_out, novelty
                )
            yield number, fit, complaints + own, seconds / len(candidates)

    def completed(self, settings: Settings, fit: Fit) -> Fit:
        """Fit the winner's final ellipsoids, if the search fitted only its folds."""
        if fit.model.geometry is not None:
            return fit
        with minded_warnings(settings):
            geometry = self._folds.final(settings, fit.held_out)
        return fit._replace(model=replace(fit.model, geometry=geometry))


def _timed_fit(number: int, settings: Settings, training: Training) -> Candidate:
    began = time.perf_counter()
    with held_warnings() as complaints:
        return number, fit_model(settings, training), complaints, time.perf_counter() - began
