"""L-BFGS on an array of any shape."""

from collections import deque
from collections.abc import Callable

import numpy as np
from scipy.linalg import get_blas_funcs
from scipy.optimize import fmin_l_bfgs_b

from esmopt._support.symmetric import EPSILON
from esmopt._typing import Floats

Evaluate = Callable[[Floats], tuple[float, Floats]]
"""Returns the value and the gradient at a point."""

Method = Callable[[Evaluate, Floats, int, Callable[[Floats], bool]], Floats]
"""Takes a function, a start, the most steps, and a test that is called with the point after each
step and returns True to stop. Returns the last point."""

_FIRST_STEP = 0.1
"""The length of the first trial step, relative to the norm of the starting point."""

_BACKTRACKS = 15
"""The most backtracking steps. Together they shorten a step by 1e-8, after which any decrease is
lost in rounding errors."""


def lbfgs(
    evaluate: Evaluate,
    start: Floats,
    max_iter: int,
    must_stop: Callable[[Floats], bool],
    *,
    memory: int = 10,
    tol: float = 1e-15,
) -> Floats:
    """Run SciPy's L-BFGS, whose line search copes with sharp bends. It is a :data:`Method`.

    It also stops when a step lowers the value by less than `tol` × max(|value|, 1).
    """
    gradient = start

    # SciPy asks for the gradient straight after the value. With jac=True it would compare the two
    # points each time, which takes a tenth of a small solve.
    def value_at(at: Floats) -> float:
        nonlocal gradient
        value, gradient = evaluate(at.reshape(start.shape))
        return value

    def check(at: Floats) -> None:
        if must_stop(at.reshape(start.shape)):
            raise StopIteration

    options = {"m": memory, "factr": tol / EPSILON, "pgtol": 0, "maxiter": max_iter, "maxls": 40}
    end = fmin_l_bfgs_b(
        value_at, start.ravel(), lambda _: gradient.ravel(), callback=check, **options
    )[0]
    return end.reshape(start.shape) if np.isfinite(end).all() else start


def backtracking_lbfgs(
    evaluate: Evaluate,
    start: Floats,
    max_iter: int,
    must_stop: Callable[[Floats], bool],
    *,
    memory: int = 10,
    length: float | None = None,
    noise: float = 0.0,
) -> Floats:
    """Run L-BFGS on a vector, in its precision, until no step descends. It is a :data:`Method`.

    SciPy's version works in double precision only, and with 10⁵ variables takes longer for a step
    than the objective does. This is Algorithm 7.4 in Nocedal and Wright, "Numerical Optimization",
    with a backtracking line search. `length` is the first step's factor on the gradient, if the
    variables are scaled so that it is known. A change below the relative `noise` is judged by the
    slope instead (Hager and Zhang's approximate Wolfe condition), which single precision needs.
    """
    point, (value, gradient) = start, evaluate(start)
    axpy, dot = get_blas_funcs(("axpy", "dot"), (start,))
    pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=memory)
    length = length or _FIRST_STEP * np.sqrt(dot(start, start) / (dot(gradient, gradient) or 1.0))
    for _ in range(max_iter):
        direction, shares = -gradient, []
        for move, change, curvature in reversed(pairs):
            shares.append(dot(move, direction) / curvature)
            direction = axpy(change, direction, a=-shares[-1])
        direction *= length
        for (move, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            direction = axpy(move, direction, a=share - dot(change, direction) / curvature)
        for _ in range(_BACKTRACKS):
            trial = point + direction
            reached, slope = evaluate(trial)
            if reached < value + 1e-4 * (rate := min(dot(gradient, direction), 0)):
                break
            if abs(reached - value) < noise * abs(value) and dot(slope, direction) < -0.8 * rate:
                break
            direction *= 0.3
        else:
            break
        if (curvature := dot(direction, change := slope - gradient)) > 0:
            pairs.append((direction, change, curvature))
        length = curvature / dot(change, change) if curvature > 0 else 2 * length
        point, value, gradient = trial, reached, slope
        if must_stop(point):
            break
    return point
