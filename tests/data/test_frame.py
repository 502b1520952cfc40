"""The rows' span, and the names and masks of their columns."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import clouds

import esmopt
from esmopt import ESMClassifier, Formulation, SmoothSolver, compare
from esmopt.data.frame import Frame
from esmopt.errors import ColumnWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


@given(st.integers(0, 10_000))
def test_the_span_does_not_depend_on_the_units(seed):
    rng = np.random.default_rng(seed)
    X = rng.integers(-9, 10, (7, 3)) @ rng.integers(-3, 4, (3, 6)) * 1.0
    X = np.column_stack([X, np.full(7, 3.0), np.zeros(7)])
    X[0] *= 2.0 ** rng.integers(0, 50)
    rank, units = np.linalg.matrix_rank(X / np.abs(X).max(axis=1)[:, None]), rng.uniform(-18, 18, 8)
    for rows in (X, X * 10**units):
        assert Frame.identity(8).spanning(rows).n_dropped == 8 - rank
    assert np.abs(Frame.identity(8).spanning(X).outside(X[1:])).max() < 1e-10


def test_a_constant_column_beside_an_offset_is_a_direction():
    X = np.column_stack([1.7e18 + 1024 * np.arange(6), np.full(6, 3.0)])
    assert Frame.identity(2).spanning(X).n_dropped == 0


@pytest.fixture
def named():
    X, y = clouds()
    X = pd.DataFrame(X, columns=["a", "b"])
    return X, y, Formulation("box").solve("smooth", X, y)


def test_a_solution_keeps_its_names_also_in_its_file(named, tmp_path):
    X, y, solution = named
    esmopt.save(solution, tmp_path / "s.esm")
    for kept in (solution, esmopt.load(tmp_path / "s.esm")):
        assert kept.feature_names_in_.tolist() == ["a", "b"]
        for use in (
            kept.separation,
            kept.clearance,
            kept.ellipsoid.contains,
            lambda Z, kept=kept: Formulation().objective(kept, Z, y),
            lambda Z, kept=kept: Formulation().solve("smooth", Z, y, warm_start=kept),
        ):
            with pytest.raises(InputError, match="in another order"):
                use(X[["b", "a"]])
            with pytest.raises(InputError, match="new: 'c'; missing: 'b'"):
                use(X.rename(columns={"b": "c"}))
            with pytest.warns(ColumnWarning, match="does not have valid feature names"):
                use(X.to_numpy())


def test_names_that_the_fit_lacked_get_a_warning(named):
    X, y, _ = named
    solution = Formulation("box").solve("smooth", X.to_numpy(), y)
    assert not hasattr(solution, "feature_names_in_")
    with pytest.warns(ColumnWarning, match="fitted without feature names"):
        solution.separation(X)


def test_a_masked_cell_is_a_missing_cell():
    (X, y), solution = clouds(40), Formulation("box").solve("smooth", *clouds())
    masked, holed = np.ma.masked_array(X.copy()), X.copy()
    masked[3, 1], holed[3, 1] = np.ma.masked, np.nan
    for use in (
        lambda: Formulation().solve("smooth", masked, y),
        lambda: solution.separation(list(masked)),
        lambda: solution.ellipsoid.form(masked),
        lambda: compare(masked, y),
    ):
        with pytest.raises(InputError, match="masked cell at row 3, column 1"):
            use()
    with pytest.raises(InputError, match="y has a masked cell at row 1"):
        Formulation().solve("smooth", X, np.ma.masked_equal(y, 1))
    ours, plain = (ESMClassifier().fit(rows, y).predict_proba(rows) for rows in (masked, holed))
    np.testing.assert_array_equal(ours, plain)
    with pytest.raises(InputError, match="missing label at row 0"):
        ESMClassifier().fit(X, np.ma.masked_array(y, np.arange(40) == 0))


def test_variants_that_differ_in_a_setting_get_different_names():
    quick = SmoothSolver(max_iter=5)
    variants = [Formulation(c1=c1).solve(quick) for c1 in (None, 0.1, 0.2)]
    variants += [Formulation().solve(SmoothSolver(max_iter=6)), Formulation("box").solve(quick)]
    assert compare(*clouds(), variants)["variant"].tolist() == [
        "compact/trace/smooth (max_iter=5)",
        "compact/trace/smooth (c1=0.1, max_iter=5)",
        "compact/trace/smooth (c1=0.2, max_iter=5)",
        "compact/trace/smooth (max_iter=6)",
        "compact/box/smooth",
    ]
