"""The scikit-learn classifier: its parameters, and `fit`."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import clone
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data
from tqdm import tqdm

from esmopt._support.checks import check_classes_weighted
from esmopt._support.docstrings import documented
from esmopt._support.names import split_fields
from esmopt._support.rows import LabelledRows
from esmopt._typing import Floats, Mask
from esmopt.errors import ColumnWarning, InputError, RejectionWarning, warn
from esmopt.formulations import CompactFormulation, Formulation
from esmopt.geometry.separation import DEFAULT_THRESHOLD
from esmopt.parts.kernels import Kernel
from esmopt.selection.folds import never_held_out
from esmopt.solvers import BundleSolver, Solver
from esmopt.tabular.defaults import FORMULATION
from esmopt.tabular.encoding import Encoder
from esmopt.tabular.encoding.frames import as_table
from esmopt.tabular.fitting import fit_model, guarantee
from esmopt.tabular.labels import read_targets, refuse_totals
from esmopt.tabular.model import FittedModel
from esmopt.tabular.prediction import TABLE, TablePredictor
from esmopt.tabular.settings import Settings
from esmopt.tabular.training import Training
from esmopt.tabular.wide import WideEncoder, is_wide

_PATIENCE = 3.0
"""The seconds of a fit after which its progress bar appears."""


@documented(X=TABLE)
class ESMClassifier(TablePredictor):
    """A scikit-learn classifier that can reject ambiguous rows and outliers.

    It maps each row to features, by default the class scores of a learned kernel. It fits an
    ellipsoid between each pair of classes in those features, and calibrates probabilities on
    held-out rows. X may hold text, dates and missing cells.

    :meth:`predict` always returns a class. Use :meth:`predict_or_reject` or :meth:`predict_frame`
    to get the rejections.

    `threshold`, `reject_cost`, `coverage`, `max_error` and `max_class_error` are five ways to
    decide which rows are ambiguous. Give at most one. The default is ``reject_cost=0.25``, or
    ``threshold=0.1`` if `calibrate` is False.

    Parameters
    ----------
    formulation : Formulation, str or None
        The problem that each ellipsoid solves. None is :class:`CenteredFormulation` with
        :class:`LogDet` and cohesion. If `solver` does not support that, it is the first formulation
        that the solver does support. ``set_params(formulation__c1=...)`` changes one of its fields.
    solver : Solver, str or None
        The solver. None is :class:`SmoothSolver` with few iterations, or if that cannot solve
        `formulation`, the first solver that can.
    kernel : {"auto", "learned", "rbf", "poly", "linear"}, Kernel, callable or None
        The feature map. "learned" gives class scores from a kernel ridge regression whose distances
        are learned from the labels. Any other kernel gives its leading kernel principal components.
        None uses the encoded columns as they are.

        "auto" is "learned", or "rbf" if `n_components` is given. But it is None if the formulation
        has its own kernel. It is also None if the formulation has no cohesion, since such a
        formulation does badly in many dimensions.
    gamma : float
        The kernel's coefficient γ, for rows that are scaled to an RMS radius of 1. A larger value
        makes the kernel narrower. For "rbf", 1 matches ``SVC()``.
    metric_power : float
        How far the learned kernel adapts to the columns. It multiplies what is learned: each
        column's log-weight, its monotone transform, and the combinations of columns. With 0, all
        columns are treated alike. Values above 3 count as 3.
    degree : int
        The degree of the polynomial kernel.
    n_components : int or None
        The number of kernel principal components. None is 60, rising to 300 at 30,000 rows.
    calibrate : bool
        Fit probabilities on held-out rows (Platt scaling). If False, there are no probabilities,
        and the sign of the paper's score r decides.
    threshold : float, optional
        Reject a row if \\|r\\| is below this: the paper's ε.
    reject_cost : float, optional
        The cost of a rejection, where an error costs 1. A row is rejected if its highest
        probability is below 1 − reject_cost (Chow's rule).
    coverage : float, optional
        Accept about this fraction of the rows, the most confident first.
    max_error : float, optional
        Guarantee that the error rate among accepted rows is at most this. The guarantee is tested
        on 30% of the rows, which are not used for training.
    max_class_error : float, optional
        Accept, on average, at most this fraction of each class's rows with a wrong label, as in
        :class:`RejectingClassifier`. Each class needs 1 / max_class_error − 1 rows.
    confidence_level : float
        The probability with which the guarantee of `max_error` holds.
    multi_class : {"auto", "joint", "ovo"} or None
        One ellipsoid between all classes, or one for each pair, as in :class:`VariantClassifier`.
        None is "ovo", or "auto" if the formulation has a kernel that learns.
    outlier_rate : float or None
        The approximate fraction of each class's ordinary rows that may be rejected as outliers. It
        sets the limit on :meth:`novelty`. With None, `outlier_margin` sets that limit.
    outlier_margin : float or None
        If `outlier_rate` is None, the limit on :meth:`novelty` is this factor times the novelty
        that 99% of the held-out rows stay below. With fewer than 1 / `outlier_rate` rows, it is
        this factor times their largest novelty. None turns the outlier test off.
    class_weight : dict, "balanced" or None
        A factor on each class's sample weights. "balanced" gives all classes the same total weight.
        The probabilities then refer to the weighted classes.
    cv : int, splitter or None
        The cross-validation that gives the held-out scores. With over 5,000 rows and a number of
        folds, only one fold is held out.
    columns : dict, optional
        The kinds of some columns, as ``{name or position: kind}``. The others are guessed. A kind
        is "number", "category", "date", "time", "day-first", "month-first" or "drop".
    missing_values : list, optional
        Words or numbers that mean a missing cell, in addition to the usual ones such as "NA".
    drop_unlabelled : bool
        Leave out the rows whose label is missing. If False, such rows are an error.
    progress : bool or None
        Show a progress bar on standard error. None shows one on a terminal, if the fit is long.
    random_state : int, RandomState or None
        Seeds the folds and the samples.

    Attributes
    ----------
    classes_ : array of shape (classes,)
        The labels, in sorted order.
    columns_ : DataFrame
        The name and kind of each column, and how it is encoded.
    feature_importances_ : array
        Each column's permutation importance on held-out rows, scaled to sum to 1. Only the
        classifier's own learned kernel gives it, and a formulation's does not.
    solutions_ : list of Solution
        The ellipsoid of each pair of classes, or the one between all, in the coordinates of the
        feature map. The default map gives a pair one coordinate: the second class's score minus the
        first's.
    threshold_ : float
        The least :meth:`confidence` that is accepted.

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
        max_class_error: float | None = None,
        multi_class: str | None = None,
    ) -> None:
        self._keep(locals())

    @classmethod
    def paper(
        cls,
        threshold: float = DEFAULT_THRESHOLD,
        solver: Solver | str | None = None,
        **weights: Any,
    ) -> Self:
        """Return the classifier exactly as the paper describes it.

        It solves :class:`CompactFormulation` with :class:`NegativeTrace` by the paper's bundle
        method, on the columns as they are. It predicts by the sign of r, and has no kernel, no
        calibration and no outlier test.

        To test for convergence every 8 S-steps, with 40 bundle iterations in each, pass
        ``solver=BundleSolver(check_every=8, max_bundle_iter=40, literal=True)``.

        Parameters
        ----------
        threshold : float
            Reject a row if \\|r\\| is below this: the paper's ε.
        solver : Solver or str
            The solver. None is ``BundleSolver(literal=True, max_iter=20)``.
        **weights : dict
            Arguments of :class:`CompactFormulation`, such as `c1`, `c2` and `c3`.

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
            New values. A key such as ``formulation__c1`` replaces that part by a changed copy,
            because parts are immutable.

        Returns
        -------
        ESMClassifier
            This estimator.
        """
        others, parts = split_fields(params, ("formulation", "solver", "kernel"))
        super().set_params(**others)
        if fields := parts.get("kernel"):
            super().set_params(
                kernel=_changed_kernel(self.get_params(deep=False)["kernel"], fields)
            )
        for part in ("formulation", "solver"):
            if fields := parts.get(part):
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
        """Fit the classifier.

        Parameters
        ----------
        y : array of shape (rows,)
            The labels, of two classes or more.
        groups : array of shape (rows,)
            A group label for each row, such as a patient's number. The rows of a group are held out
            together, so that the probabilities and thresholds are valid for new groups. Identical
            rows are held out together in any case.

        Returns
        -------
        ESMClassifier
            This estimator, fitted.
        """
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        with self._refitting():
            table = self._table(X)
            validate_data(self, table, y, skip_check_array=True)
            self.classes_, codes, weights = read_targets(
                y, table.shape[0], sample_weight, self.class_weight, self.drop_unlabelled
            )
            refuse_totals(table, self.classes_[codes], weights > 0)
            settings = self._settings(seed, int(np.count_nonzero(weights)))
            self._warn_of_implied_map(settings)
            encoder, cells = self._encoder(table, weights > 0, settings)
            rows = LabelledRows(cells, codes, weights * ~encoder.is_empty(cells))
            check_classes_weighted(self.classes_, codes, rows.weights)
            training = Training.prepare(settings, encoder, self.classes_, rows, groups, self.cv)
            if groups is not None and settings.needs_folds:
                self._warn_of_single_groups(training)
            self._model = self._fit_model(settings, training, table)
        return self

    def _table(self, X: Any) -> Any:
        """Return X as a table. A wide sparse one stays as it is, if the model can take it so."""
        if not is_wide(X):
            return as_table(X)
        formulation = self._settings(0, 0).variant.formulation
        if formulation._keeps_sparse and not (self.columns or self.missing_values):
            return sparse.csr_array(X)
        message = (
            f"X is sparse with {X.shape[1]:,} columns, and this model makes it dense, which can "
            "take minutes. For text and other wide sparse data, use ESMClassifierCV("
            'MidpointFormulation(kernel="rbf", norm="nuclear", standardize=False)).'
        )
        warn(ColumnWarning(message))
        return as_table(X)

    def _encoder(self, table: Any, is_used: Mask, settings: Settings) -> tuple[Any, Floats]:
        """Return the encoder of a table, and its cells."""
        if sparse.issparse(table):
            return (wide := WideEncoder(table.shape[1])), wide.read(table)
        encoder, cells = Encoder.fit(table, self.columns, self.missing_values, is_used)
        # A formulation's kernel that learns is a map too, whose serial columns are clipped.
        name = "own" if settings.has_learning_kernel else settings.kernel_name
        return encoder.with_roles(cells if is_used.all() else cells[is_used], name), cells

    def _warn_of_implied_map(self, settings: Settings) -> None:
        """Warn if nothing but the user's cohesion has switched the learned map on."""
        formulation = settings.variant.formulation
        is_implied = self.formulation is not None and self.kernel == "auto" and settings.is_learned
        if (
            is_implied
            and not type(formulation).cohesion
            and formulation.cohesion != FORMULATION.cohesion
        ):
            message = (
                'The formulation has cohesion, so kernel="auto" fits its ellipsoids on the scores '
                "of a learned kernel, not on your columns. Pass kernel=None for the columns, or "
                'kernel="learned" to confirm the choice.'
            )
            warn(UserWarning(message))

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(dict.fromkeys(("max_class_error", "multi_class")) | state)

    def _keep(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments as they are, as scikit-learn asks."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _warn_of_single_groups(self, training: Training) -> None:
        codes = training.rows.codes
        if labels := self.classes_[codes[never_held_out(codes, training.folds)]].tolist():
            message = (
                f"No group of class {labels[0]!r} can be held out, so its probabilities are "
                "fitted on training rows and will be too confident. Give each class rows from "
                "several groups."
            )
            warn(RejectionWarning(message))

    def _settings(self, seed: int, n_rows: int) -> Settings:
        return Settings.of(self.get_params(deep=False), seed, n_rows)

    def _fit_model(self, settings: Settings, training: Training, table: Any) -> FittedModel:
        with self._bar("fitting", len(training.folds) + 1) as bar:
            return guarantee(settings, training, fit_model(settings, training, bar.update))

    def _bar(self, what: str, total: int) -> tqdm:
        hidden, delay = (None, _PATIENCE) if self.progress is None else (not self.progress, 0)
        return tqdm(desc=what, total=total, disable=hidden, delay=delay, leave=False)


def check_parameters(classifier: ESMClassifier) -> None:
    """Raise for any invalid parameter, without fitting."""
    classifier._settings(0, 0)


def _changed_kernel(kernel: Any, fields: dict[str, Any]) -> Any:
    """Return a copy of a kernel with other fields: a part, or a kernel of scikit-learn's."""
    if isinstance(kernel, Kernel):
        return kernel.replace(**fields)
    if hasattr(kernel, "set_params"):
        return clone(kernel).set_params(**fields)
    raise InputError(
        f"kernel={kernel!r} has no fields, so kernel__{next(iter(fields))} cannot be set. Set the "
        "classifier's own gamma or degree, or pass a part such as kernel=RBFKernel()."
    )
