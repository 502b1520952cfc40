import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference import SIZES, random_matrix
from scipy.optimize import approx_fprime

from esmopt import SizeTerm

pytestmark = pytest.mark.parametrize("size", [SizeTerm.resolve(name) for name in SIZES], ids=SIZES)


def test_gradient_equals_finite_differences(size):
    f = np.array([0.3, 1.0, 4.0])
    assert_allclose(size.gradient(f), approx_fprime(f, size.value), rtol=1e-5)


def test_all_forms_of_the_value_agree(size):
    matrix = random_matrix(4, 0) + 0.1 * np.eye(4)
    value, gradient = size.evaluate(matrix)
    assert_allclose(value, size.value(np.linalg.eigvalsh(matrix)))
    assert_allclose(value, size.expression(cp.Constant(matrix)).value)
    assert_allclose(gradient, SizeTerm.evaluate(size, matrix)[1], atol=1e-10)


@given(target=st.floats(-1e8, 1e8), log_step=st.floats(-10, 10))
def test_prox_is_stationary(size, target, log_step):
    step = 10**log_step
    f = size.prox(np.array([target]), step)
    pull = step * size.gradient(f)[0]
    residual = f[0] - target + pull
    assert residual >= 0 if f[0] == 0 else abs(residual) <= 1e-10 * max(abs(target), abs(pull))
