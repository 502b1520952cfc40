"""The scikit-learn classifier: its parameters, and `fit`."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from tqdm import tqdm

from esmopt._support.checks import check_classes_weighted
from esmopt._support.docstrings import documented
from esmopt._support.rows import Rows
from esmopt.encoding import Encoder
from esmopt.encoding.frames import as_table
from esmopt.errors import RejectionWarning, warn
from esmopt.estimators.base import TABLE, RejectingClassifier
from esmopt.estimators.fitting import fit_model, guarantee
from esmopt.estimators.folds import never_held_out
from esmopt.estimators.labels import read_targets, refuse_totals
from esmopt.estimators.model import FittedModel
from esmopt.estimators.settings import Settings
from esmopt.estimators.training import Training
from esmopt.formulations import CompactFormulation, Formulation
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.solvers import BundleSolver, Solver

_PATIENCE = 3.0
"""The seconds of a fit after which its progress bar appears."""


@documented(X=TABLE)
class ESMClassifier(RejectingClassifier):
    """An ellipsoid between each two classes, with calibrated rejection.

    Give at most one of `threshold`, `reject_cost`, `coverage` and `max_error`. With none, the
    default is ``reject_cost=0.25``, or ``threshold=0.1`` if `calibrate` is False.

    Parameters
    ----------
    formulation : Formulation, str or None
        None is the centered log-det formulation with cohesion, or if `solver` cannot take that,
        the first formulation that it can. ``formulation__c1`` and the like reach its fields.
    solver : Solver, str or None
        None is a short run of :class:`SmoothSolver`, or else the first solver that works.
    kernel : {"auto", "learned", "rbf", "poly", "linear"}, Kernel, callable or None
        The feature map. "learned" gives class scores from kernels whose distances are learned
        from the labels. Any other kernel gives its leading principal components, and None passes
        the encoded columns on. "auto" is "learned", or "rbf" if `n_components` is given. It is None
        for a formulation that has a kernel of its own, and for one without cohesion, to which many
        dimensions do harm.
    gamma : float
        The kernel's coefficient, for rows scaled to an RMS radius of 1. More makes it narrower,
        and for "rbf", 1 matches ``SVC()``.
    metric_power : float
        Scales what the learned kernel learns of the columns: their weights, bends and
        combinations. With 0, it learns only its widths, their mix and its smoothing. Values
        past 3 count as 3.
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
    outlier_rate : float or None
        The share of each class's ordinary rows that may be called outliers, which sets the limit
        on :meth:`novelty`. The bound is approximate. None leaves only `outlier_margin`.
    outlier_margin : float or None
        Without a rate, or with too few rows for it, the limit is this many times the novelty of
        almost all held-out rows. None turns off all rejection of outliers.
    class_weight : dict, "balanced" or None
        Multiplies the sample weights, and so moves the offset.
    cv : int, splitter or None
        The folds that give held-out scores. Past 5,000 rows, a number means one held-out fold.
    columns : dict, optional
        How to read some columns, by name or position, in place of the guess: "number",
        "category", "date", "time", "day-first", "month-first" or "drop".
    missing_values : list, optional
        Further words or numbers that mean a missing cell.
    drop_unlabelled : bool
        Leave out the rows whose label is missing, which are otherwise an error.
    progress : bool or None
        Show a progress bar on standard error. None shows one on a terminal, if the fit is long.
    random_state : int, RandomState or None
        Seeds the folds and the samples.

    Attributes
    ----------
    classes_ : array of shape (classes,)
        The labels, in sorted order.
    columns_ : DataFrame
        How each column is read.
    feature_importances_ : array
        Each column's share of the held-out error that shuffling a column adds.
    solutions_ : list of Solution
        One for each pair of classes, in the coordinates of the feature map. With the learned
        kernel, that is one coordinate: the later class's score less the earlier's.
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
        kernel: Any = "auto",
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
        metric_power: float = 1.0,
        outlier_rate: float | None = 0.01,
        columns: dict[Any, str] | None = None,
        missing_values: list[Any] | None = None,
        drop_unlabelled: bool = False,
        progress: bool | None = None,
    ) -> None:
        self._keep(locals())

    @classmethod
    def paper(
        cls,
        threshold: float = DEFAULT_THRESHOLD,
        solver: Solver | str | None = None,
        **weights: Any,
    ) -> Self:
        """Return the paper's classifier: compact, −tr, bundle, and r against ε on unscaled data.

        For the paper's r = 8 and 40 bundle iterations, pass
        ``solver=BundleSolver(check_every=8, max_bundle_iter=40, literal=True)``.

        Parameters
        ----------
        threshold : float
            The paper's ε.
        solver : Solver or str
            None is ``BundleSolver(literal=True, max_iter=20)``.
        **weights : dict
            Passed to :class:`CompactFormulation`.

        Returns
        -------
        ESMClassifier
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
        """Set parameters.

        Parameters
        ----------
        **params : dict
            New values. Parts are immutable, so ``formulation__c1`` swaps in a changed copy.

        Returns
        -------
        ESMClassifier
            This estimator.
        """
        parts: dict[str, dict[str, Any]] = {"formulation": {}, "solver": {}}
        for key in list(params):
            part, _, field = key.partition("__")
            if field and part in parts:
                parts[part][field] = params.pop(key)
        super().set_params(**params)
        for part, fields in parts.items():
            if fields:
                # The default solver depends on the kernel, and only the named fields may change.
                chosen = getattr(self._settings(0, 0).variant, part)
                setattr(self, part, chosen.replace(**fields))
        return self

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit on a table of any columns.

        Parameters
        ----------
        y : array of shape (rows,)
            The labels, of two classes or more.
        groups : array of shape (rows,)
            Rows of one group, such as one patient's, are held out together, as identical rows are.
            That keeps the probabilities and the thresholds true for new groups.

        Returns
        -------
        ESMClassifier
            This estimator, fitted.
        """
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with self._refitting():
            table = as_table(X)
            validate_data(self, table, y, skip_check_array=True)
            self.classes_, codes, weights = read_targets(
                y, len(table), sample_weight, self.class_weight, self.drop_unlabelled
            )
            refuse_totals(table, self.classes_[codes], weights > 0)
            settings = self._settings(seed, int(np.count_nonzero(weights)))
            encoder, cells = Encoder.fit(table, self.columns, self.missing_values, weights > 0)
            encoder = encoder.with_roles(
                cells if weights.all() else cells[weights > 0], settings.kernel_name
            )
            rows = Rows(cells, codes, weights * ~encoder.is_empty(cells))
            check_classes_weighted(self.classes_, codes, rows.weights)
            training = Training.prepare(settings, encoder, rows, groups, self.cv)
            if groups is not None and settings.needs_folds:
                self._warn_of_single_groups(training)
            self._model = self._fit_model(settings, training, table)
        return self

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are, as scikit-learn asks."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _warn_of_single_groups(self, training: Training) -> None:
        codes = training.rows.codes
        if labels := self.classes_[codes[never_held_out(codes, training.folds)]].tolist():
            message = (
                f"No group of class {labels[0]!r} can be held out, so its probabilities will look "
                "better than they are. Give each class rows from several groups."
            )
            warn(RejectionWarning(message), stacklevel=3)

    def _settings(self, seed: int, n_rows: int) -> Settings:
        return Settings.of(self.get_params(deep=False), seed, n_rows)

    def _fit_model(self, settings: Settings, training: Training, table: Any) -> FittedModel:
        with self._bar("fitting", len(training.folds) + 1) as bar:
            return guarantee(settings, training, fit_model(settings, training, bar.update))

    def _bar(self, what: str, total: int) -> tqdm:
        hidden, delay = (None, _PATIENCE) if self.progress is None else (not self.progress, 0)
        return tqdm(desc=what, total=total, disable=hidden, delay=delay, leave=False)


def check_parameters(classifier: ESMClassifier) -> None:
    """Refuse what a fit would refuse of the parameters alone."""
    classifier._settings(0, 0)
