"""The stages of a fit: the feature map, the ellipsoids, the calibration, the rejection policy."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from esmopt._support.rows import LabelledRows
from esmopt._typing import Mask
from esmopt.errors import held_warnings, warn
from esmopt.selection.calibration import Calibration
from esmopt.selection.rejection import HeldOutRows, Verdict
from esmopt.tabular.geometry import Geometry, HeldOut, Tick
from esmopt.tabular.model import FittedModel
from esmopt.tabular.outliers import fit_novelty
from esmopt.tabular.rejection import Answers, Policy
from esmopt.tabular.settings import Settings
from esmopt.tabular.training import Training
from esmopt.tabular.wide import WideEncoder, WideModel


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

    def held_out_rows(self, rows: LabelledRows) -> HeldOutRows:
        """Return those rows, which are among these training `rows`, as a goal takes them."""
        places = self.held_out.places
        return HeldOutRows(
            lambda policy: self.with_policy(policy).answers().verdict(policy),
            rows.codes[places],
            rows.weights[places],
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
        warn(complaint)


def calibrated(
    settings: Settings, training: Training, geometry: Geometry, held_out: HeldOut, novelty: Any
) -> Fit:
    """Fit the calibration and the policy. `novelty` is the result of :func:`fit_novelty`."""
    rows, (outliers, is_outlier) = training.rows, novelty
    codes, weights = rows.codes[held_out.places], rows.weights[held_out.places]
    calibration = None
    if settings.calibrate:
        method = Calibration.fit_joint if held_out.is_joint else Calibration.fit
        calibration = method(held_out.placement.clearance, codes, weights)

    policy = settings.policy(rows.n_classes)
    kind = WideModel if isinstance(training.encoder, WideEncoder) else FittedModel
    fit = Fit(kind(training.encoder, geometry, calibration, outliers, policy), held_out, is_outlier)
    return fit.with_policy(settings.goal.planned(policy, fit.held_out_rows(rows), training.classes))


def guarantee(settings: Settings, training: Training, fit: Fit) -> FittedModel:
    """Return the model, with a threshold that keeps its error within any `max_error`."""
    model, (cells, codes, weights) = fit.model, training.testing

    def verdict(policy: Policy) -> Verdict:
        return replace(model, policy=policy).answer(cells).verdict(policy)

    testing = HeldOutRows(verdict, codes, weights) if len(codes) else None
    planning = fit.held_out_rows(training.rows)
    return fit.with_policy(
        settings.goal.tested(model.policy, planning, testing, training.classes)
    ).model
