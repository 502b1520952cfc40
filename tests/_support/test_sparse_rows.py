"""With a kernel, sparse rows stay sparse and give the dense rows' result."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.feature_extraction.text import HashingVectorizer
from sklearn.naive_bayes import GaussianNB
from sklearn.svm import SVC
from texts import zipf_texts

from esmopt import (
    ESMClassifier,
    ESMClassifierCV,
    LinearKernel,
    MidpointFormulation,
    PolynomialKernel,
    RBFKernel,
    VariantClassifier,
    compare,
    load,
    save,
)
from esmopt._support.checks import check_rows
from esmopt._support.sparse_rows import SparseRows, column_moments, distinct_rows
from esmopt.data.frame import Frame
from esmopt.errors import ColumnWarning, InputError, held_warnings

RBF = MidpointFormulation(kernel="rbf", norm="nuclear", standardize=False)


def table(n_rows=45, seed=0):
    """Few values of both signs, with a far column, a constant one, an empty one and a copy."""
    rng, y = np.random.default_rng(seed), np.arange(n_rows) % 3
    X = rng.integers(-2, 3, (n_rows, 12)) * (rng.random((n_rows, 12)) < 0.3) + 3.0 * np.eye(12)[y]
    X[:, 9], X[:, 10], X[:, 11] = 1e9 + rng.integers(3, size=n_rows), 0.1, 0
    X[-1] = X[-4]
    return X, y


@pytest.fixture
def never_dense(monkeypatch):
    monkeypatch.delattr(SparseRows, "__array__")


def test_moments_and_order_are_those_of_the_dense_rows():
    X, shares = table()[0], np.random.default_rng(0).dirichlet(np.ones(45))
    rows = check_rows(sparse.coo_matrix(X))
    for ours, theirs in zip(column_moments(rows, shares), column_moments(X, shares), strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, atol=0)
    assert all(map(np.array_equal, distinct_rows(rows), distinct_rows(X)))


@pytest.mark.parametrize(
    "kernel", [RBFKernel(0.1), PolynomialKernel(0.1, degree=3), LinearKernel()], ids=str
)
def test_a_kernel_is_as_accurate_as_it_says(kernel):
    X = table()[0]
    rows = Frame.standard(X, np.ones(45)).rescale(check_rows(sparse.csr_array(X)))
    dense = rows.matrix.toarray().astype(np.longdouble) - rows.shift
    exact = kernel(dense, dense)
    allowed = (
        kernel.roundings(rows) * np.finfo(float).eps * np.sqrt(np.outer(*[exact.diagonal()] * 2))
    )
    for left, right in ((rows, rows), (np.asarray(rows), rows), (rows, np.asarray(rows))):
        assert np.all(np.abs(kernel.values(left, right) - exact) <= allowed)


@pytest.mark.parametrize(
    "parts",
    [
        {"kernel": "linear"},
        {"kernel": "poly"},
        {"norm": "frobenius"},
        {"landmarks": 15},
        {"standardize": False},
    ],
    ids=str,
)
def test_a_solution_is_that_of_the_dense_rows(tmp_path, never_dense, parts):
    (X, y), Z = table(), table(9, 1)[0]
    formulation = RBF.replace(**{"standardize": True} | parts)
    if not formulation.standardize:
        X, Z = X[:, :9], Z[:, :9]
    with held_warnings():
        dense, kept = (formulation.solve("smooth", rows, y) for rows in (X, sparse.csc_matrix(X)))
    assert max(dense.lower_bound, kept.lower_bound) <= min(dense.objective, kept.objective)
    save(kept, tmp_path / "s")
    for solution in (dense, kept, load(tmp_path / "s")):
        assert_allclose(solution.clearance(sparse.csr_array(Z)), solution.clearance(Z), atol=1e-7)
        assert_allclose(solution.clearance(Z), dense.clearance(Z), atol=0.03)
    assert_allclose(kept.loadings(sparse.csr_array(X)), kept.loadings(X), atol=1e-5)


def test_a_users_kernel_and_a_baseline_get_the_form_that_they_take():
    X, y = table()
    own = MidpointFormulation(kernel=lambda A, B: np.exp(-np.abs(A[:, None] - B).sum(axis=2) / 9))
    entries = {"own": own.solve("smooth"), "svc": SVC(), "bayes": GaussianNB()}
    dense, kept = (compare(rows, y, entries) for rows in (X[:, :9], sparse.csr_array(X[:, :9])))
    assert_allclose(kept["accuracy"], dense["accuracy"])


@pytest.mark.slow
def test_a_million_hashed_columns_take_little_memory(tmp_path, never_dense):
    texts, y = zipf_texts(400, (0.4, 0.3, 0.3), n_words=500)
    X = HashingVectorizer().transform(texts)
    tracemalloc.start()
    assert compare(X, y, [RBF.solve("smooth")], tune="auto")["accuracy"][0] > 0.8
    for model in (VariantClassifier(RBF), ESMClassifierCV(RBF, multi_class="auto")):
        save(model.fit(X[:300], y[:300]), tmp_path / "m")
        loaded = load(tmp_path / "m")
        assert np.array_equal(loaded.reject(X[300:]), model.reject(X[300:]))
        assert loaded.score(X[300:], y[300:]) > 0.8 and (tmp_path / "m").stat().st_size < 1e6
    far = X[:1] + sparse.csr_array(([9.0], ([0], [77])), X[:1].shape)
    assert (loaded.reject_reason(far)[0], loaded.unfamiliar_column(far)[0]) == ("outlier", "77")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 600e6


def test_rare_columns_and_a_model_that_cannot_keep_them_sparse_are_warned_of():
    texts, y = zipf_texts(40, length=10)
    X = HashingVectorizer(n_features=1100).transform(texts)
    with pytest.warns(ColumnWarning, match="standardize=False"):
        RBF.replace(standardize=True).bind(X, y)
    with (
        pytest.warns(ColumnWarning, match="makes it dense.*ESMClassifierCV"),
        pytest.raises(InputError),
    ):
        ESMClassifier().fit(X, y[:3])


def test_a_value_that_is_not_finite_is_located():
    X = sparse.lil_array(table()[0])
    X[7, 3] = np.nan
    with pytest.raises(InputError, match="NaN at row 7, column 3"):
        RBF.solve("smooth", X, table()[1])
