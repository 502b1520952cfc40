"""Products in blocks equal plain ones, wherever the zeros are."""

import numpy as np
import pytest

from esmopt.solvers.smooth.low_rank.principal_rows import Staircase

PATTERNS = {
    "dense": lambda values: values,
    "lower": np.tril,
    "upper": np.triu,
    "upside down": lambda values: np.tril(values)[::-1],
    "zero": lambda values: 0 * values,
}


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shape", [(5, 7), (600, 601), (400, 900), (3, 110_000), (110_000, 3)])
def test_both_products(shape, pattern):
    rng = np.random.default_rng(0)
    values = PATTERNS[pattern](rng.normal(size=shape))
    left, right = (rng.normal(size=(size, 3)) for size in shape)
    matrix, done = Staircase(values), []
    assert np.allclose(matrix.times(right, lambda: done.append(1)), values @ right)
    assert np.allclose(matrix.transposed_times(left, lambda: done.append(2)), values.T @ left)
    assert done == [1, 2]
