"""The coordinates in which the ellipsoid is the unit ball, and the picture in them."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference import fans
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from esmopt import (
    ConvexFormulation,
    ESMClassifier,
    Formulation,
    MidpointFormulation,
    RejectingClassifier,
    VariantClassifier,
    load,
    metrics,
    save,
)
from esmopt.errors import InputError, held_warnings
from esmopt.plotting import ProjectionDisplay, RegionsDisplay

RBF = MidpointFormulation(kernel="rbf", norm="nuclear")


def planted(n_rows=90, n_classes=3, seed=0):
    """The first two columns decide the class, and have the smallest and the largest unit."""
    X, y = fans(n_rows, n_classes, 5, seed)
    names = ["tiny", "$huge$", "<c>", "d", "e"]
    return pd.DataFrame(X * [1e-9, 1e9, 1, 1e-4, 1e4] + [0, 0, 1e6, 0, 0], columns=names), y


@pytest.mark.parametrize(
    ("formulation", "n_classes", "n_columns"),
    [
        (Formulation("box"), 2, 3),
        (Formulation("logdet"), 2, 40),
        (Formulation("box", standardize=False, kernel="rbf"), 3, 3),
        (ConvexFormulation(), 2, 2),
        (MidpointFormulation(norm="nuclear"), 3, 40),
        (MidpointFormulation(kernel="poly", landmarks=8), 4, 3),
        (RBF, 4, 3),
        (RBF.replace(stiffness=1e-9), 2, 3),
    ],
    ids=str,
)
def test_the_squared_length_is_the_form_and_the_variances_fall(
    tmp_path, formulation, n_classes, n_columns
):
    (X, y), (Z, _) = fans(20, n_classes, n_columns), fans(9, 2, n_columns, seed=1)
    with held_warnings():
        save(solution := formulation.solve("smooth", X, y), tmp_path / "s")
    for rows in (X, Z, 100 * Z):
        assert_allclose(
            np.sum(solution.transform(rows) ** 2, axis=1), solution.ellipsoid.form(rows), rtol=1e-8
        )
    covariance = np.atleast_2d(np.cov(solution.transform(X).T))
    assert_allclose(covariance, np.diag(np.sort(covariance.diagonal())[::-1]), atol=1e-6)
    assert np.array_equal(load(tmp_path / "s").transform(Z), solution.transform(Z))
    assert np.isfinite(solution.loadings(X)).all(axis=None)


@pytest.mark.parametrize("formulation", [MidpointFormulation(), RBF], ids=["linear", "rbf"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_loadings_find_the_planted_columns_in_any_unit(tmp_path, formulation, n_classes):
    X, y = planted(n_classes=n_classes)
    save(formulation.solve("smooth", X, y), tmp_path / "s")
    solution = load(tmp_path / "s")
    loadings = solution.loadings(X)
    assert_allclose(loadings["u1"], X.corrwith(pd.Series(solution.transform(X)[:, 0])), atol=1e-7)
    sizes = np.linalg.norm(loadings.iloc[:, : n_classes - 1], axis=1)
    assert sizes[: n_classes - 1].min() > 0.8 and sizes[n_classes - 1 :].max() < 0.4
    view = solution._repr_html_()
    assert f"{loadings['u1'].abs().idxmax()} (" in view and "<c>" not in view
    with pytest.raises(InputError, match="another order"):
        solution.loadings(X.iloc[:, ::-1])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "model",
    [
        VariantClassifier(RBF, threshold=0.3),
        make_pipeline(StandardScaler(), VariantClassifier(RBF)),
        RejectingClassifier(VariantClassifier(RBF), coverage=0.8, cv=2),
        ESMClassifier(RBF, multi_class="auto", cv=2),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_picture_shows_a_classifiers_rejections_and_names_its_columns(model):
    (X, y), (Z, labels) = planted(45), planted(seed=1)
    display = ProjectionDisplay.from_estimator(model.fit(X, y), Z, labels)
    display.figure_.canvas.draw()
    assert np.array_equal(display.rejected, metrics.predict_or_reject(model, Z).mask)
    assert {display.loadings[name].abs().idxmax() for name in ("u1", "u2")} == {"tiny", "$huge$"}
    assert display.loadings["u1"].abs().idxmax() in display.ax_.get_xlabel()
    plt.close(display.figure_)


def test_a_row_is_inside_the_circle_exactly_if_it_is_inside_the_ellipsoid():
    (X, y), (Z, labels) = planted(45), planted(seed=1)
    solution = RBF.solve("smooth", X, y)
    display = ProjectionDisplay.from_estimator(solution, Z, labels)
    assert_allclose(np.sum(display.points**2, axis=1), solution.ellipsoid.form(Z))
    with pytest.raises(InputError, match='Fit one with multi_class="joint"'):
        ProjectionDisplay.from_estimator(VariantClassifier("midpoint").fit(X, y), X, y)
    plt.close("all")


@pytest.mark.parametrize("n_classes", [3, 9])
def test_the_regions_show_every_class(n_classes):
    X, y = fans(8 * n_classes, n_classes, distance=2 * n_classes)
    model = VariantClassifier(RBF).fit(X, y)
    first, second = (
        RegionsDisplay.from_estimator(own, X, y, resolution=30) for own in (model, model.solution_)
    )
    assert np.array_equal(first.regions, second.regions)
    assert set(first.regions.ravel()) == {-1, *range(n_classes)} and len(first.forms) == 1
    plt.close("all")
