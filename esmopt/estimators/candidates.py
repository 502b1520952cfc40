"""Fitting the candidates of a search: one by one, or together with warm starts."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
from joblib import delayed

from esmopt._support.parallel import as_finished
from esmopt._typing import Floats
from esmopt.errors import held_warnings
from esmopt.estimators.fitting import Fit, calibrated, fit_model, minded_warnings
from esmopt.estimators.geometry import Geometry, held_out_along
from esmopt.estimators.outliers import fit_novelty
from esmopt.estimators.settings import Settings
from esmopt.estimators.training import Training
from esmopt.formulations import Formulation
from esmopt.formulations.base import is_thin
from esmopt.parts.kernels import Kernel

_WIDTHS = (0.1, 0.4, 1.6)
_STIFFNESSES = (0.3, 2.0, 12.0)
"""The multiples of a kernel's default γ, and of a formulation's stiffness, that a search tries."""

_MANY_ROWS, _THIN_STIFFNESSES = 1000, (0.8, 5.0, 30.0)
"""On more rows than this, the nuclear norm classifies better with these stiffer weights."""

Candidate = tuple[int, Fit, list[Warning], float]
"""A candidate's number, its fit, the warnings that it raised, and its seconds."""


def own_kernel_grid(formulation: Formulation, training: Training) -> dict[str, list[Any]]:
    """Return the default grid for a formulation that has a kernel. A given width is kept."""
    is_stiffer = is_thin(formulation) and len(training.rows.X) > _MANY_ROWS
    multiples = _THIN_STIFFNESSES if is_stiffer else _STIFFNESSES
    grid = {"formulation__stiffness": [formulation.stiffness * times for times in multiples]}
    kernels = kernel_widths(formulation, training.rows.X)
    return grid | {"formulation__kernel": cast(Any, kernels)} if kernels else grid


def kernel_widths(formulation: Formulation, X: Floats) -> list[Kernel]:
    """Return a formulation's kernel at the widths to try, or none if it has no open width."""
    if (kernel := formulation.kernel) is None:
        return []
    variances = X.var(axis=0)
    variance = float(np.count_nonzero(variances) if formulation.standardize else variances.sum())
    kernels = [kernel.scaled_to(variance / times) for times in _WIDTHS]
    return [] if kernels[0] == kernel else kernels


def fit_candidates(
    candidates: list[Settings], training: Training, n_jobs: int | None
) -> Iterator[Candidate]:
    """Yield each fitted candidate. Pass the winner to :func:`completed` before using it."""
    if not all(settings.has_quick_folds for settings in candidates):
        tasks = [delayed(_timed_fit)(n, each, training) for n, each in enumerate(candidates)]
        yield from as_finished(tasks, n_jobs)
        return
    began = time.perf_counter()
    placed = held_out_along(candidates, training, lambda: None)
    # With no map, the test for outliers is the same for all.
    with held_warnings() as complaints:
        novelty = fit_novelty(candidates[0], training, placed[0])
    seconds = (time.perf_counter() - began) / len(candidates)
    for number, (settings, held_out) in enumerate(zip(candidates, placed, strict=True)):
        with held_warnings() as own:
            fit = calibrated(settings, training, cast(Geometry, None), held_out, novelty)
        yield number, fit, complaints + own, seconds


def completed(settings: Settings, training: Training, fit: Fit) -> Fit:
    """Fit the winner's final ellipsoids, if the search fitted only its folds."""
    if fit.model.geometry is not None:
        return fit
    with minded_warnings(settings):
        geometry = Geometry.in_own_kernel(settings, training, fit.held_out)
    return fit._replace(model=replace(fit.model, geometry=geometry))


def _timed_fit(number: int, settings: Settings, training: Training) -> Candidate:
    began = time.perf_counter()
    with held_warnings() as complaints:
        return number, fit_model(settings, training), complaints, time.perf_counter() - began
