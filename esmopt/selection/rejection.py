"""The one rejection rule, and how held-out rows set it to meet a goal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.stats import binom

from esmopt._support.checks import check_number
from esmopt._typing import Floats, Integers, Labels, Mask
from esmopt.errors import InputError, RejectionWarning, a_few, warn

DEFAULT_COST = 0.25
"""The default cost of a rejection, where an error costs 1."""

GOALS = ("reject_cost", "coverage", "max_error", "max_class_error")
"""The parameters that each state a goal."""

TESTING_SHARE = 0.3
"""The fraction of rows set aside to test `max_error`. Fewer would seldom pass the test, and more
would cost accuracy."""

_COVERAGES = np.linspace(0.05, 1, 39)
"""The fractions of accepted rows whose thresholds `max_error` tests, 2.5% apart."""

_SHIFTED = 1.5
"""Probabilities refer to weighted classes if a class's mean is this factor from its share."""

_SHIFT_STEPS = 30
"""The steps of the iterative scaling that undoes such weights."""

_NEGLECTED = 0.25
"""A class is neglected if this share of its accepted rows is wrong, and thrice `max_error`."""

_LEAST_WRONG = 3
"""Fewer wrong rows than this say nothing about their class."""


class Verdict(NamedTuple):
    """Each row's class and confidence, whether it is too unsure, and any class probabilities.

    A negative confidence marks a row that is rejected at any threshold.
    """

    codes: Integers
    confidence: Floats
    is_unsure: Mask
    proba: Floats | None


@dataclass(frozen=True, eq=False, kw_only=True)
class RejectionRule:
    """Accept the likeliest class if its probability reaches `threshold`.

    Attributes
    ----------
    cuts : array or None
        A probability for each class. A row is then accepted if exactly one class reaches its cut,
        and is given that class.
    class_factors : array or None
        Factors that undo a weighting of the classes. They change the confidence, and no class.
    """

    threshold: float
    cuts: Floats | None = None
    class_factors: Floats | None = None

    def judge(self, proba: Floats) -> Verdict:
        """Predict or reject each row, given its class probabilities."""
        codes, is_single = proba.argmax(axis=1), np.True_
        if self.cuts is not None:
            sets = proba >= self.cuts
            is_single = sets.sum(axis=1) == 1
            codes = np.where(is_single, sets.argmax(axis=1), codes)
        shares = proba if self.class_factors is None else _reweighted(proba, self.class_factors)
        confidence = shares[np.arange(len(codes)), codes]
        return Verdict(codes, confidence, (confidence < self.threshold) | ~is_single, proba)


_Rule = TypeVar("_Rule", bound=RejectionRule)


class HeldOutRows(NamedTuple):
    """Rows that a model did not see: its verdict under any rule, their classes and weights."""

    verdict: Callable[[Any], Verdict]
    truth: Integers
    weights: Floats


class Goal(NamedTuple):
    """What rejection should achieve. The fields are the parameters of the same name."""

    reject_cost: float | None = None
    coverage: float | None = None
    max_error: float | None = None
    max_class_error: float | None = None
    confidence_level: float = 0.9

    @classmethod
    def of(cls, params: Mapping[str, Any], rivals: tuple[str, ...] = ()) -> "Goal":
        """Check an estimator's parameters. `rivals` are its further ways to reject."""
        check_number("confidence_level", params["confidence_level"], positive=True, at_most=1)
        given = [name for name in (*rivals, *GOALS) if params[name] is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} are different ways to reject. Give only one.")
        for name in given:
            check_number(name, params[name], positive=name in GOALS[1:], at_most=1)
        return cls._make(params[name] for name in cls._fields)

    @property
    def needs_rows(self) -> bool:
        """Whether held-out rows set the rule."""
        return any((self.coverage, self.max_error, self.max_class_error))

    @property
    def least_probability(self) -> float:
        """The threshold of Chow's rule, below which an answer costs more than a rejection."""
        return 1 - (DEFAULT_COST if self.reject_cost is None else self.reject_cost)

    def planned(self, rule: _Rule, rows: HeldOutRows, classes: Labels) -> _Rule:
        """Return the rule for a `coverage` or a `max_class_error`, and else the rule as it is."""
        if self.coverage is not None:
            threshold = for_coverage(rows.verdict(rule).confidence, rows.weights, self.coverage)
            return replace(rule, threshold=max(threshold, 0.0))
        if self.max_class_error is not None:
            proba = rows.verdict(rule).proba
            assert proba is not None
            cuts = for_class_error(proba, rows.truth, self.max_class_error, classes)
            return replace(rule, threshold=0.0, cuts=cuts)
        return rule

    def tested(
        self, rule: _Rule, planning: HeldOutRows, testing: HeldOutRows | None, classes: Labels
    ) -> _Rule:
        """Return the rule for a `max_error`, by :func:`for_error`, and else the rule as it is."""
        if self.max_error is None:
            return rule
        if (proba := planning.verdict(rule).proba) is not None:
            rule = replace(rule, class_factors=_unweighting(proba, planning.truth))
        plan, threshold = planning.verdict(rule), None
        if testing is not None:
            test = testing.verdict(rule)
            threshold = for_error(
                (plan.confidence, plan.codes != planning.truth),
                (test.confidence, test.codes != testing.truth),
                self.max_error,
                self.confidence_level,
            )
        if threshold is None:
            message = (
                f"{len(testing.truth) if testing else 0} held-out rows cannot show an error of at "
                f"most {self.max_error:g} with probability {self.confidence_level:g}, so every row "
                "is rejected. Allow a higher error (max_error), lower confidence_level, fit on "
                "more rows, or use max_class_error, which needs far fewer."
            )
            warn(RejectionWarning(message))
            return replace(rule, threshold=np.inf)
        _warn_of_neglect(plan, threshold, planning.truth, self.max_error, classes)
        return replace(rule, threshold=threshold)


def masked_labels(classes: Labels, codes: Integers, is_rejected: Mask) -> np.ma.MaskedArray:
    """Return the classes of some rows, with the rejected ones masked."""
    # Strings of a fixed width would cut short whatever the mask is filled with.
    classes = classes.astype(object) if classes.dtype.kind in "US" else classes
    return np.ma.array(classes[codes], mask=is_rejected)


def for_coverage(confidence: Floats, weights: Floats, coverage: float) -> float:
    """Return the highest threshold that accepts a share `coverage` of held-out rows."""
    if coverage == 1:
        return 0.0
    return -float(np.quantile(-confidence, coverage, weights=weights, method="inverted_cdf"))


def for_error(
    planning: tuple[Floats, Mask], testing: tuple[Floats, Mask], max_error: float, level: float
) -> float | None:
    """Return a threshold that keeps the error within `max_error`, with probability `level`.

    Each sample holds its rows' confidences, and which of them are wrong. A negative confidence
    marks an outlier. `testing` must be independent of the model and of `planning`.

    Thresholds are tested from strict to lenient by an exact binomial test, until one fails. Testing
    in a fixed sequence needs no correction for multiplicity. `planning` fixes that sequence, which
    starts at the threshold that is most likely to pass. The result is None if that one fails.
    """
    ones = np.ones(len(planning[0]))
    thresholds = np.maximum([for_coverage(planning[0], ones, share) for share in _COVERAGES], 0)
    accepted, wrong = _counts(*planning, thresholds)
    risk, expected = (wrong + 0.5) / (accepted + 1), accepted * len(testing[0]) / len(ones)
    start = int(np.argmax((max_error - risk) * np.sqrt(expected)))
    accepted, wrong = _counts(*testing, thresholds[start:])
    passed = np.logical_and.accumulate(binom.cdf(wrong, accepted, max_error) <= 1 - level)
    return float(thresholds[start:][passed][-1]) if passed.any() else None


def _counts(confidence: Floats, is_wrong: Mask, thresholds: Floats) -> tuple[Floats, Floats]:
    accepted = confidence >= thresholds[:, None]
    return accepted.sum(axis=1), (accepted & is_wrong).sum(axis=1)


def for_class_error(proba: Floats, truth: Integers, alpha: float, classes: Labels) -> Floats:
    """Return each class's cut: the ⌊α(n + 1)⌋-th lowest probability that its n rows gave it.

    A new row of that class is below the cut with probability at most α. This is label-conditional
    conformal prediction (Vovk, "Conditional validity of inductive conformal predictors").
    """
    cuts, small = np.zeros(len(classes)), []
    for code, label in enumerate(classes.tolist()):
        own = np.sort(proba[truth == code, code])
        if rank := min(int(alpha * (len(own) + 1) + 1e-9), len(own)):
            cuts[code] = own[rank - 1]
        else:
            small.append(f"{label!r} has {len(own)}")
    if small:
        message = (
            f"max_class_error={alpha:g} needs {int(np.ceil(1 / alpha - 1e-9)) - 1} held-out rows "
            f"of each class, and class {a_few(small)}. No row can be shown not to be of such a "
            "class, so the rows of all others are rejected. Raise max_class_error, or add rows."
        )
        warn(RejectionWarning(message))
    return cuts


def _reweighted(proba: Floats, factors: Floats) -> Floats:
    shares = proba * factors
    return shares / shares.sum(axis=1, keepdims=True)


def _unweighting(proba: Floats, truth: Integers) -> Floats | None:
    """Return factors after which each class's mean probability is its share, if it is far from it.

    `max_error` counts rows. Probabilities for weighted classes would rank those rows badly.
    """
    shares = (np.bincount(truth, minlength=proba.shape[1]) + 0.5) / len(truth)
    factors = shares / (proba.mean(axis=0) + 0.5 / len(truth))
    if np.abs(np.log(factors)).max() < np.log(_SHIFTED):
        return None
    for _ in range(_SHIFT_STEPS):
        factors *= shares / (_reweighted(proba, factors).mean(axis=0) + 0.5 / len(truth))
    return factors / factors.max()


def _warn_of_neglect(
    verdict: Verdict, threshold: float, truth: Integers, max_error: float, classes: Labels
) -> None:
    """Warn if the guarantee, which is over all rows together, is met at one class's expense."""
    is_accepted = verdict.confidence >= threshold
    accepted = np.bincount(truth, is_accepted, len(classes))
    wrong = np.bincount(truth, is_accepted & (verdict.codes != truth), len(classes))
    rates = wrong / np.maximum(accepted, 1) * (wrong >= _LEAST_WRONG)
    if rates.max() > max(_NEGLECTED, 3 * max_error):
        message = (
            f"max_error={max_error:g} holds for all accepted rows together, but "
            f"{rates.max():.0%} of the accepted held-out rows of class "
            f"{classes.tolist()[rates.argmax()]!r} are wrong. To bound the error of each class, "
            "use max_class_error instead."
        )
        warn(RejectionWarning(message))
