"""A user's own problem is solved as it is written, and a part at fault is named."""

from dataclasses import fields

import cvxpy as cp
import numpy as np
import pytest
from reference import clouds

from esmopt import (
    CompactFormulation,
    Formulation,
    FrobeniusNorm,
    Hinge,
    LogDet,
    SquaredHinge,
    validate,
)
from esmopt.errors import ESMError
from esmopt.formulations import Problem

pytestmark = pytest.mark.filterwarnings("ignore::esmopt.errors.DegenerateEllipsoidWarning")


def restated(kind):
    class Restated(CompactFormulation):
        def bind(self, X, y, sample_weight=None):
            problem = super().bind(X, y, sample_weight)
            return kind(**{f.name: getattr(problem, f.name) for f in fields(problem)})

    return Restated


class OffDiagonal(Problem):
    def _mask(self):
        return np.pad(1 - np.eye(self.dimension - 1), (1, 0))

    def regulariser(self, matrix):
        (value, gradient), off = super().regulariser(matrix), self._mask() * matrix
        return value + 1e4 * np.sum(off**2), gradient + 2e4 * off

    def regulariser_expression(self, matrix):
        off = cp.multiply(self._mask(), matrix)
        return super().regulariser_expression(matrix) + 1e4 * cp.sum_squares(off)


@pytest.mark.parametrize("solver", ["smooth", "gauss-seidel"])
def test_a_subclass_sees_the_users_columns_on_wide_data(solver):
    formulation, (X, y) = restated(OffDiagonal)("logdet", standardize=False), clouds(6, 8)
    solution = formulation.solve(solver, X, y)
    block = solution.matrix[1:, 1:]
    assert np.abs(block - np.diag(block.diagonal())).max() < 1e-3 * block.diagonal().min()
    assert formulation.objective(solution, X, y) == pytest.approx(solution.objective)
    # The stock problem sums the same squares after a rotation.
    stock = Formulation("logdet", standardize=False).bind(X, y)
    np.testing.assert_allclose(solution.weights, stock.weights, rtol=1e-14)


def test_a_subclass_that_changes_nothing_still_takes_wide_data():
    X, y = clouds(8, 200)
    own, stock = (kind().solve("global", X, y) for kind in (restated(Problem), Formulation))
    assert own.objective == pytest.approx(stock.objective)


class NaNSize(LogDet):
    def evaluate(self, matrix):
        return LogDet.__mro__[1].evaluate(self, matrix)

    def value(self, f):
        return np.sum(np.sqrt(-f))


class NaNLoss(Hinge):
    def gradient(self, e):
        return np.sqrt(e)


class NaNNorm(FrobeniusNorm):
    def value(self, matrix):
        return np.nan


class NaNProblem(Problem):
    def regulariser(self, matrix):
        return np.nan, matrix


@pytest.mark.filterwarnings("ignore:invalid value")
@pytest.mark.parametrize(
    ("formulation", "culprit"),
    [
        (Formulation(NaNSize()), r"size term NaNSize\(\) returns NaN from value"),
        (Formulation(loss=NaNLoss()), r"loss NaNLoss\(\) returns NaN from gradient"),
        (Formulation(norm=NaNNorm()), r"norm NaNNorm\(\) returns NaN from value"),
        (restated(NaNProblem)(), "NaNProblem returns NaN from regulariser"),
    ],
)
def test_a_part_that_returns_nan_is_named(formulation, culprit):
    with pytest.raises(ESMError, match=culprit):
        formulation.solve("smooth", *clouds())


def test_validate_says_why_it_has_no_bound():
    class Mine(SquaredHinge):
        def value(self, excess):
            return super().value(excess)

    X, y = clouds(8)
    for formulation, reason in (
        (Formulation(norm="spectral"), "FrobeniusNorm"),
        (Formulation(loss=Mine()), "only for the losses Hinge and SquaredHinge"),
        (restated(OffDiagonal)(), "overrides regulariser"),
    ):
        report = validate(X, y, formulation, "smooth")
        assert report.lower_bound is None
        assert reason in report.no_bound_reason in repr(report)
        assert "at this size" not in repr(report)
    assert "built-in objective" in report.relaxation["reason"]


def test_validate_explains_a_relaxation_above_the_compact_optimum():
    report = validate(*clouds(12), Formulation("box"), "smooth")
    assert report.relaxation["bound"] > report.objective
    assert "c_inverse · tr G" in report.relaxation_note in repr(report)
