"""The scikit-learn classifier: its parameters, and how they become a fitted model."""

import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state

from esmopt.checks import check_choice, check_count, check_number
from esmopt.errors import InputError, RejectionWarning
from esmopt.estimators import thresholds
from esmopt.estimators.base import RejectingClassifier
from esmopt.estimators.calibration import Calibration
from esmopt.estimators.crossfit import (
    Fold,
    HeldOut,
    make_folds,
    score_fold,
    set_aside,
    unscored_rows,
)
from esmopt.estimators.defaults import choose_variant
from esmopt.estimators.features import KERNELS, Kernel
from esmopt.estimators.machine import Recipe, Rows, fit_path
from esmopt.estimators.model import Judge, Model
from esmopt.estimators.outliers import OutlierGate
from esmopt.formulations import CompactFormulation, Formulation
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.metrics import DEFAULT_COST
from esmopt.solvers import BundleSolver, Solver

RULES = ("threshold", "reject_cost", "coverage", "max_error")

_TESTING_SHARE = 0.3


class ESMClassifier(RejectingClassifier):
    """An ellipsoid between each two classes, with calibrated rejection.

    Give at most one of `threshold`, `reject_cost`, `coverage` and `max_error`. With none, the
    rule is ``reject_cost=0.25``, or ``threshold=0.1`` if `calibrate` is False.

    Parameters
    ----------
    formulation : Formulation, str or None
        None is the centered log-det formulation with cohesion, or if `solver` cannot take that,
        the first formulation that it can. ``formulation__c1`` and the like reach its fields.
    solver : Solver, str or None
        None is a short run of :class:`SmoothSolver`, or else the first solver that works.
    kernel : {"auto", "rbf", "poly", "linear"} or None
        The feature map: the leading kernel principal components of the standardised columns.
        None passes the columns on untouched. "auto" is "rbf" if the formulation has cohesion,
        without which many dimensions do harm, and None otherwise.
    gamma : float
        The kernel's coefficient, for rows scaled to an RMS radius of 1: 1 matches ``SVC()``.
    degree : int
        The degree of the polynomial kernel.
    n_components : int or None
        The components kept. None is 60, rising to 300 on large data.
    calibrate : bool
        Fit the offset and the probabilities on held-out scores. If False, the sign of r decides.
    threshold : float, optional
        Reject where the absolute value of r is below this: the paper's ε.
    reject_cost : float, optional
        The cost of a rejection where an error costs 1. Chow's rule rejects a row whose top
        probability is below 1 − cost.
    coverage : float, optional
        The share of rows to accept.
    max_error : float, optional
        The error rate to guarantee among accepted rows. 30% of the rows are set aside for it.
    confidence_level : float
        The probability with which that guarantee holds.
    outlier_margin : float or None
        Reject as outliers the rows this many times farther out than 99% of held-out rows.
        None turns the gate off.
    class_weight : dict, "balanced" or None
        Multiplies the sample weights, and so moves the offset.
    cv : int or splitter
        The folds that give held-out scores. Past 5,000 rows, a number means one held-out fold.
    random_state : int, RandomState or None

    Attributes
    ----------
    classes_ : array
    solutions_ : list of Solution
        One for each pair of classes, in the coordinates of the feature map.
    threshold_ : float
        The least confidence that is accepted.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> model = ESMClassifier().fit(X, y)
    >>> model.reject_reason([X[0], 100 * X[0]]).tolist()
    ['', 'outlier']
    """

    def __init__(
        self,
        formulation: Formulation | str | None = None,
        solver: Solver | str | None = None,
        *,
        kernel: str | None = "auto",
        gamma: float = 0.5,
        degree: int = 2,
        n_components: int | None = None,
        calibrate: bool = True,
        threshold: float | None = None,
        reject_cost: float | None = None,
        coverage: float | None = None,
        max_error: float | None = None,
        confidence_level: float = 0.9,
        outlier_margin: float | None = 1.5,
        class_weight: dict[Any, float] | str | None = None,
        cv: Any = 5,
        random_state: Any = 0,
    ) -> None:
        self.formulation = formulation
        self.solver = solver
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.n_components = n_components
        self.calibrate = calibrate
        self.threshold = threshold
        self.reject_cost = reject_cost
        self.coverage = coverage
        self.max_error = max_error
        self.confidence_level = confidence_level
        self.outlier_margin = outlier_margin
        self.class_weight = class_weight
        self.cv = cv
        self.random_state = random_state

    @classmethod
    def paper(
        cls,
        threshold: float = DEFAULT_THRESHOLD,
        solver: Solver | str | None = None,
        **weights: Any,
    ) -> Self:
        """Return the paper's classifier: compact, −tr, bundle, and r against ε on unscaled data.

        `weights` are passed to :class:`CompactFormulation`.
        """
        return cls(
            CompactFormulation(**{"standardize": False, **weights}),
            solver or BundleSolver(literal=True, max_iter=20),
            kernel=None,
            calibrate=False,
            threshold=threshold,
            outlier_margin=None,
        )

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Parts are immutable, so ``formulation__c1`` swaps in a changed copy."""
        parts: dict[str, dict[str, Any]] = {"formulation": {}, "solver": {}}
        for key in list(params):
            part, _, field = key.partition("__")
            if field and part in parts:
                parts[part][field] = params.pop(key)
        super().set_params(**params)
        for part, fields in parts.items():
            if fields:
                chosen = getattr(choose_variant(self.formulation, self.solver), part)
                setattr(self, part, chosen.replace(**fields))
        return self

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the ellipsoids, then the calibration and thresholds on held-out scores."""
        self._check_params()
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        rng = np.random.default_rng(seed)
        with self._refitting():
            everything = self._check_training_data(X, y, sample_weight, self.class_weight)
            testing = set_aside(everything, 0.0 if self.max_error is None else _TESTING_SHARE, rng)
            used = (everything.weights > 0) & ~testing
            rows = everything if used.all() else everything.take(used)
            folds = make_folds(self.cv, rows, np.where(used, np.cumsum(used) - 1, -1), rng)
            self._model = self._fit_model(rows, folds, seed, everything.take(testing))
        return self

    def _fit_model(self, rows: Rows, folds: list[Fold], seed: int, testing: Rows) -> Model:
        recipes = [self._recipe(seed, len(rows.X))]
        fits_something = self.calibrate or self.outlier_margin or self.coverage or self.max_error
        folds = folds if fits_something else []
        # A single fold's own model is kept, so _assemble fits and scores that one.
        scored = [score_fold(recipes, rows, fold, seed)[0] for fold in folds if len(folds) > 1]
        return self._assemble(recipes, rows, folds, scored, seed, testing)

    def _assemble(
        self,
        path: list[Recipe],
        rows: Rows,
        folds: list[Fold],
        scored: list[HeldOut],
        seed: int,
        testing: Rows,
    ) -> Model:
        """Fit the last recipe of a warm-start path, and the decision step on held-out scores."""
        train = folds[0][0] if len(folds) == 1 else np.arange(len(rows.X))
        *_, machine = fit_path(path, rows.take(train), seed)
        if len(folds) == 1:
            scored = [HeldOut.score(machine, rows, folds[0])]
        unscored = unscored_rows(rows, folds)
        if len(unscored):
            scored = [*scored, HeldOut.score(machine, rows, (train, unscored))]
        held_out = HeldOut.join(scored)
        gate, judge = self._fit_decisions(held_out, rows)
        model = Model(machine, gate, judge)
        if self.max_error is None:
            return model
        threshold = self._guaranteed_threshold(model, held_out, rows, testing)
        return replace(model, judge=replace(judge, threshold=threshold))

    def _fit_decisions(self, held_out: HeldOut, rows: Rows) -> tuple[OutlierGate, Judge]:
        codes, weights = rows.codes[held_out.rows], rows.weights[held_out.rows]
        gate, calibration = OutlierGate.around(rows.X, rows.weights), None
        if self.outlier_margin is not None:
            gate = gate.limited(held_out.radii, self.outlier_margin)
        if self.calibrate:
            calibration = Calibration.fit(held_out.placement.clearance, codes, weights)
        on_separation = self.threshold is not None or not self.calibrate
        judge = Judge(int(rows.codes.max()) + 1, calibration, 0.0, on_separation)
        if self.coverage is not None:
            confidence = judge.decide(held_out.placement, gate.excludes(held_out.radii)).confidence
            threshold = max(thresholds.for_coverage(confidence, weights, self.coverage), 0.0)
        elif on_separation:
            threshold = DEFAULT_THRESHOLD if self.threshold is None else self.threshold
        else:
            threshold = 1 - (DEFAULT_COST if self.reject_cost is None else self.reject_cost)
        return gate, replace(judge, threshold=threshold)

    def _guaranteed_threshold(
        self, model: Model, held_out: HeldOut, rows: Rows, testing: Rows
    ) -> float:
        assert self.max_error is not None
        threshold = None
        if len(testing.X):
            planned = model.judge.decide(held_out.placement, model.gate.excludes(held_out.radii))
            tested = model.decide(testing.X)
            threshold = thresholds.for_error(
                (planned.confidence, planned.codes != rows.codes[held_out.rows]),
                (tested.confidence, tested.codes != testing.codes),
                self.max_error,
                self.confidence_level,
            )
        if threshold is None:
            message = (
                f"{len(testing.X)} held-out rows cannot show an error within {self.max_error:g} "
                f"with probability {self.confidence_level:g}, so every row is rejected. Raise "
                "max_error, lower confidence_level, or fit on more rows."
            )
            warnings.warn(message, RejectionWarning, stacklevel=5)
        return np.inf if threshold is None else threshold

    def _recipe(self, seed: int, n_rows: int) -> Recipe:
        variant, name = choose_variant(self.formulation, self.solver, seed, n_rows), self.kernel
        if name == "auto":
            name = "rbf" if "cohesion" in variant.formulation.extras else None
        kernel = None if name is None else Kernel(name, self.gamma, self.degree, self.n_components)
        return Recipe(kernel, variant, balanced=self.calibrate)

    def _check_params(self) -> None:
        if self.kernel is not None:
            check_choice("kernel", self.kernel, ("auto", *KERNELS))
        check_number("gamma", self.gamma, positive=True)
        check_count("degree", self.degree)
        if self.n_components is not None:
            check_count("n_components", self.n_components)
        check_number("confidence_level", self.confidence_level, positive=True, at_most=1)
        if self.outlier_margin is not None:
            check_number("outlier_margin", self.outlier_margin, positive=True)
        given = [rule for rule in RULES if getattr(self, rule) is not None]
        if len(given) > 1:
            raise InputError(f"{' and '.join(given)} are different ways to reject. Give only one.")
        for rule in given:
            positive = rule in ("coverage", "max_error")
            check_number(rule, getattr(self, rule), positive=positive, at_most=1)
        if self.reject_cost is not None and not self.calibrate:
            raise InputError("reject_cost needs probabilities. Use calibrate=True, or a threshold.")
