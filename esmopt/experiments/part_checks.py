"""`check_part`: testing that a user's part has the properties that the solvers rely on."""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, cast

import numpy as np
from scipy.optimize import minimize_scalar

from esmopt._typing import Floats
from esmopt.errors import InputError
from esmopt.experiments.set_checks import kernel_faults, shape_faults
from esmopt.formulations import Formulation
from esmopt.parts.kernels import Kernel
from esmopt.parts.losses import LossTerm
from esmopt.parts.norms import NormTerm
from esmopt.parts.shapes import Shape
from esmopt.parts.size_term import NOT_SEPARABLE, SizeTerm
from esmopt.registry import Part, unannotated
from esmopt.solution import Status
from esmopt.solvers import Solver

_SCALES = (0.01, 0.3, 1.0, 5.0, 100.0)
_ORDER = 3

_Faults = Iterator[str]


def check_part(part: Part) -> None:
    """Test that a part of your own has the properties that the solvers rely on.

    A wrong gradient gives a wrong optimum and no error, so run this before using a new part. The
    tests use fixed random points, over four orders of magnitude:

    - For a size term, loss or norm, `gradient` is compared with finite differences, `prox` with a
      numerical minimisation, and `expression` with `value`. `value` must be convex.
    - A kernel must be symmetric and positive semidefinite.
    - A shape's `project` must return the nearest point of a convex set.
    - A formulation or a solver is run on a small problem.

    Parameters
    ----------
    part : Part
        An instance of a size term, loss, norm, kernel, shape, formulation or solver.

    Raises
    ------
    InputError
        If a test fails. The message says which, and at what point.

    Examples
    --------
    >>> from esmopt import BoxSize
    >>> check_part(BoxSize())
    """
    kinds = [kind for kind in _CHECKS if isinstance(part, kind)]
    if not kinds:
        raise InputError(
            "check_part takes a size term, loss, norm, kernel, shape, formulation or solver, not "
            f"{part!r}. Pass an instance, with parentheses after the class."
        )
    for check in (_field_faults, _CHECKS[kinds[0]]):
        for fault in check(part, np.random.default_rng(0)):
            raise InputError(f"The {part.kind} {part!r} is not valid: {fault}.")


def _field_faults(part: Part, rng: np.random.Generator) -> _Faults:
    for name, value in vars(type(part)).items():
        is_known = name in part.__dataclass_fields__ or name.isupper() or name.startswith("_")
        if not is_known and isinstance(value, int | float):
            yield unannotated(type(part), name).rstrip(".")
    if isinstance(part, SizeTerm | LossTerm | NormTerm):
        for method in ("value", "gradient"):
            if not part.defines(method):
                yield f"it must define {method}()"


def _size_faults(size: SizeTerm, rng: np.random.Generator) -> _Faults:
    if not size.is_separable:
        yield NOT_SEPARABLE
    for scale in _SCALES:
        f, other = scale * rng.uniform(0.3, 3, (2, _ORDER))
        yield from _calculus_faults(size.value, size.gradient, f, other)
        matrix = _definite(rng, scale)
        value = size.value(np.linalg.eigvalsh(matrix))
        if not _close(size.evaluate(matrix)[0], value):
            yield f"evaluate() is {size.evaluate(matrix)[0]:.6g} where value() is {value:.6g}"
        yield from _paired_faults(size.evaluate, matrix, "evaluate()")
        yield from _expression_faults(size, matrix, value)
    if size.fault:
        yield size.fault
    if size.defines("prox"):
        for target, step in product((-20.0, -0.5, 0.1, 1.5, 30.0), (0.01, 1.0, 50.0)):
            yield from _prox_faults(size, target, step)


def _prox_faults(size: SizeTerm, target: float, step: float) -> _Faults:
    def cost(f: float) -> float:
        return float(size.value(np.array([f])) + (f - target) ** 2 / (2 * step))

    given = float(size.prox(np.array([target]), step)[0])
    best = minimize_scalar(lambda log: cost(np.exp(log)), bounds=(-30, 15), options={"xatol": 1e-9})
    if not (given >= 0 and (cost(given) <= best.fun or _close(cost(given), best.fun))):
        yield (
            f"prox([{target:g}], {step:g}) is {given:.6g}, but the f ≥ 0 that minimises "
            f"φ(f) + (f − v)² / (2 step) is {np.exp(best.x):.6g}"
        )


def _loss_faults(loss: LossTerm, rng: np.random.Generator) -> _Faults:
    for scale in _SCALES:
        excess, other = scale * rng.uniform(0.1, 2, (2, 6)) * [[1, -1] * 3, [1, 1, -1] * 2]
        values = loss.value(excess)
        if np.shape(values) != excess.shape:
            yield "value() must return one loss for each excess, and not their sum"
        for at, end in zip(excess[:, None], other[:, None], strict=True):
            yield from _calculus_faults(lambda e: loss.value(e).sum(), loss.gradient, at, end)
        if np.min(values) < 0 or np.min(loss.gradient(excess)) < 0:
            yield (
                "a loss must be non-negative and non-decreasing, and this one is not at "
                f"{excess.round(3)}"
            )
        yield from _expression_faults(loss, excess, values)


def _norm_faults(norm: NormTerm, rng: np.random.Generator) -> _Faults:
    for scale in _SCALES:
        matrix, other = _definite(rng, scale), _definite(rng, scale)
        value = norm.value(matrix)
        if not (value > 0 and _close(norm.value(3 * matrix), 3 * value)):
            yield "a norm must be positive, and value(3 * M) must equal 3 * value(M)"
        yield from _calculus_faults(norm.value, norm.gradient, matrix, other)
        yield from _expression_faults(norm, matrix, value)
        yield from _paired_faults(lambda at: norm.rounded(at, 0.1), matrix, "rounded()")
    if norm.has_corner:
        yield (
            "it has a corner (a point where its gradient jumps), at which SmoothSolver would "
            "stall. Define rounded() to smooth it"
        )


def _formulation_faults(formulation: Formulation, rng: np.random.Generator) -> _Faults:
    for part in formulation.get_params(deep=False).values():
        if isinstance(part, tuple(_CHECKS)):
            check_part(cast(Part, part))
    problem = formulation.bind(*_small_problem(rng))
    matrix = _definite(rng, 0.5, problem.dimension)
    loss = problem.evaluate(matrix, 0.1)
    yield from _paired_faults(lambda at: problem.evaluate(at, 0.1)[1:], matrix, "evaluate()")
    if not _close(problem.evaluate(matrix, 1e-12).smoothed, loss.value):
        yield "evaluate()'s smoothed value must tend to its value as the smoothing vanishes"
    if not _close(problem.objective(matrix), loss.value):
        yield "its problem's objective() and evaluate() differ"
    if "regulariser_expression" in problem.overrides:
        import cvxpy as cp

        stated = problem.regulariser_expression(cp.Constant(matrix)).value
        if not _close(stated, problem.regulariser(matrix)[0]):
            yield "its problem's regulariser_expression() and regulariser() differ"


def _solver_faults(solver: Solver, rng: np.random.Generator) -> _Faults:
    taken = [f for f in Formulation.defaults() if not solver.refusal(f)]
    if not taken:
        yield "it refuses every registered formulation"
    solution = taken[0].solve(solver.replace(callback=lambda _: True), *_small_problem(rng))
    if not solution.history:
        yield "minimize() must call run.record after each iteration"
    if len(solution.history) > 1 and solution.stop is not Status.STOPPED:
        yield "minimize() must stop with the reason that run.record returns"
    eigenvalues = np.linalg.eigvalsh(solution.ellipsoid.core)
    if eigenvalues[0] < -1e-8 * eigenvalues[-1]:
        yield "its matrix must be positive semidefinite"


def _calculus_faults(
    value: Callable[[Floats], Any], gradient: Callable[[Floats], Any], at: Floats, other: Floats
) -> _Faults:
    yield from _gradient_faults(value, gradient(at), at, "gradient()")
    for share in (0.1, 0.5, 0.9):
        between = value(at + share * (other - at))
        chord = value(at) + share * (value(other) - value(at))
        if not (between <= chord or _close(between, chord, 1e-9)):
            yield f"value() is not convex between {_show(at)} and {_show(other)}"


def _paired_faults(both: Callable[[Floats], Any], at: Floats, name: str) -> _Faults:
    """Test a method that returns a value and its gradient."""
    return _gradient_faults(lambda point: both(point)[0], both(at)[1], at, f"{name}'s gradient")


def _gradient_faults(
    value: Callable[[Floats], Any], gradient: Any, at: Floats, name: str
) -> _Faults:
    if np.shape(gradient) != at.shape:
        yield f"{name} has the shape {np.shape(gradient)} for an argument of shape {at.shape}"
    step, numeric = 1e-6 * np.abs(at).max(), np.zeros_like(at)
    for index in np.ndindex(at.shape):
        move = np.zeros_like(at)
        move[index] = step
        move = (move + move.T) / 2
        numeric[index] = (value(at + move) - value(at - move)) / (2 * step)
    allowed = 1e-4 * np.abs(numeric).max() + 1e-14 * abs(value(at)) / step
    if not np.abs(gradient - numeric).max() <= allowed:
        yield (
            f"{name} at {_show(at)} is {_show(gradient)}, but finite differences give "
            f"{_show(numeric)}"
        )


def _expression_faults(part: SizeTerm | LossTerm | NormTerm, at: Floats, value: Any) -> _Faults:
    if not part.defines("expression"):
        return
    import cvxpy as cp

    variable = cp.Variable(at.shape, PSD=at.ndim == 2)
    expression, variable.value = part.expression(variable), at
    if not expression.is_convex():
        yield "CVXPY cannot tell that expression() is convex"
    if len(expression.variables()) > 1:
        # It has variables of its own, over which it is to be minimised.
        program = cp.Problem(cp.Minimize(cp.sum(expression)), [variable == at])
        if not np.isclose(program.solve(cp.CLARABEL), np.sum(value), 1e-4, 1e-6):
            yield f"expression() at {_show(at)} is {program.value:.6g}, not {_show(np.sum(value))}"
    elif np.shape(expression.value) != np.shape(value) or not _close(expression.value, value):
        yield f"expression() at {_show(at)} is {_show(expression.value)}, not {_show(value)}"


def _definite(rng: np.random.Generator, scale: float, order: int = _ORDER) -> Floats:
    rotation = np.linalg.qr(rng.normal(size=(order, order)))[0]
    matrix = rotation * scale * rng.uniform(0.3, 3, order) @ rotation.T
    return (matrix + matrix.T) / 2


def _small_problem(rng: np.random.Generator) -> tuple[Floats, Any]:
    y = np.arange(12) % 2
    return rng.normal(size=(12, 2)) + np.outer(y, [3, 0]), y


def _close(first: Any, second: Any, tolerance: float = 1e-6) -> bool:
    return bool(np.allclose(first, second, rtol=tolerance, atol=1e-12))


def _show(array: Any) -> str:
    return " ".join(np.array2string(np.asarray(array), precision=4).split())


_CHECKS: dict[type, Callable[[Any, np.random.Generator], _Faults]] = {
    SizeTerm: _size_faults,
    LossTerm: _loss_faults,
    NormTerm: _norm_faults,
    Kernel: kernel_faults,
    Shape: shape_faults,
    Formulation: _formulation_faults,
    Solver: _solver_faults,
}
