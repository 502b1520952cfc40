"""The stages of a fit: the feature map, the ellipsoids, the calibration, the rejection policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from esmopt._typing import Mask
from esmopt.errors import held_warnings, warn
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.geometry import Geometry, HeldOut, Tick
from esmopt.estimators.model import FittedModel
from esmopt.estimators.outliers import fit_novelty
from esmopt.estimators.rejection import Answers, Policy
from esmopt.estimators.settings import Settings
from esmopt.estimators.training import Training


class Fit(NamedTuple):
    """A model, and the held-out rows that set its calibration and its policy."""

    model: FittedModel
    held_out: HeldOut
    is_outlier: Mask

    def answers(self) -> Answers:
        """Return the model's answers on those rows."""
        model = self.model
        return model.policy.decide(
            model.policy.weigh(self.held_out.placement, model.calibration), self.is_outlier
        )

    def with_policy(self, policy: Policy) -> "Fit":
        """Return the same fit with another rejection policy."""
        return self._replace(model=replace(self.model, policy=policy))


def fit_model(settings: Settings, training: Training, tick: Tick = lambda: None) -> Fit:
    """Run the stages."""
    with minded_warnings(settings):
        geometry, held_out = Geometry.cross_fit(settings, training, tick)
    return calibrated(
        settings, training, geometry, held_out, fit_novelty(settings, training, held_out)
    )


@contextmanager
def minded_warnings(settings: Settings) -> Iterator[None]:
    """Re-issue, once each, the solvers' warnings that affect the classifier's predictions."""
    with held_warnings() as complaints:
        yield
    for complaint in {str(c): c for c in complaints if settings.minds(c)}.values():
        warn(complaint, stacklevel=6)


def calibrated(
    settings: Settings, training: Training, geometry: Geometry, held_out: HeldOut, novelty: Any
) -> Fit:
    """Fit the calibration and the policy. `novelty` is the result of :func:`fit_novelty`."""
    rows, (outliers, is_outlier) = training.rows, novelty
    codes, weights = rows.codes[held_out.places], rows.weights[held_out.places]
    calibration = None
    if settings.calibrate:
        calibration = Calibration.fit(held_out.placement.clearance, codes, weights)

    policy = settings.policy(rows.n_classes)
    fit = Fit(
        FittedModel(training.encoder, geometry, calibration, outliers, policy), held_out, is_outlier
    )
    if settings.coverage is None:
        return fit
    return fit.with_policy(policy.with_coverage(fit.answers(), weights, settings.coverage))


def guarantee(settings: Settings, training: Training, fit: Fit) -> FittedModel:
    """Return the model, with a threshold that keeps its error within any `max_error`."""
    if settings.max_error is None:
        return fit.model
    planned = (fit.answers(), training.rows.codes[fit.held_out.places])
    cells, codes, _ = training.testing
    tested = (fit.model.answer(cells), codes) if len(cells) else None
    error, level = settings.max_error, settings.confidence_level
    return fit.with_policy(fit.model.policy.with_guarantee(planned, tested, error, level)).model
