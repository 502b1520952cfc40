"""Algorithm 1 of the paper, from its section 3: ellipsoidal separation by block Gauss-Seidel."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from esmopt._typing import Floats
from esmopt.formulations.step import SStep


class Step(NamedTuple):
    """The result of one S-step. Only `matrix` is required.

    Attributes
    ----------
    matrix : array
        S̃ in the problem's coordinates.
    bound : float, optional
        A lower bound on the step's optimum. The history records it as ``step_bound``.
    inner_iterations : int, optional
        The iterations that the step took.
    settled : bool
        Whether the step met its tolerance. Algorithm 1 does not stop after one that did not.
    advice : str
        What the user should change, if the step is not settled and more steps cannot help.
    multipliers : array, optional
        A Lagrange multiplier for each entry of :meth:`SStep.excess`. They shorten the convergence
        check, and :meth:`Solution.support` shows them.
    value, is_last : float, bool
        The paper's φ*, and whether the stopping test holds. The algorithm sets these.
    """

    matrix: Floats
    bound: float | None = None
    inner_iterations: int | None = None
    settled: bool = True
    advice: str = ""
    multipliers: Floats | None = None
    value: float = math.nan
    is_last: bool = False


def block_gauss_seidel(
    solve: Callable[[SStep], Step], first: SStep, r: int, epsilon: float
) -> Iterator[Step]:
    """Run Algorithm 1, and yield the result of each S-step.

    `first` is the first S-step, which has α = 1/2 unless there is a warm start. The stopping test
    is relative, as in the paper's text; its listing has an absolute one.
    """
    phi_bar = math.inf
    step = solve(first)  # (13)
    while abs(step.value - phi_bar) > epsilon * abs(step.value) or not _is_final(step):
        phi_bar = step.value
        for _ in range(r):
            yield step
            at_new_alphas = SStep.after(first.problem, step.matrix)  # (14)
            step = solve(at_new_alphas)  # (13)
    yield step._replace(is_last=True)


def _is_final(step: Step) -> bool:
    """Tell whether an inexact S-step is finished: it met its tolerance, or cannot improve."""
    return step.settled or bool(step.advice)
