"""The short descent in the folds of a search. It checks and proves nothing."""


from esmopt.descent.driver import Driver
from esmopt.descent.quasi_newton import backtracking_lbfgs
from esmopt.formulations import Problem
from esmopt.solution import Status
from esmopt.solvers.factored import local_variables, midpoint_variables
from esmopt.solvers.outcome import Outcome
from esmopt.solvers.run import Run

STEPS = 20
"""The L-BFGS steps at each smoothing width. Held-out scores settle long before the objective."""


def descend_roughly(
    run: Run, problem: Problem, widths: tuple[float, ...], rank: int | None, max_iter: int
) -> Outcome:
    """Take a few steps on `problem`, which is that of the run or a sample of it."""
    is_convex = "convex" in run.formulation.structures
    variables = (midpoint_variables if is_convex else local_variables)(problem, rank)
    if run.start is None:
        point = variables.data_start()
    elif is_convex:
        point = variables.warm_start(run.start)
    else:
        # A degenerate local optimum would hold the rest of a path in its basin, where the final
        # fit from cold never goes. From halfway to the cold start, a fit escapes it.
        point = variables.warm_start((run.start + variables.matrix(variables.data_start())) / 2)
    point, driver = variables.quickest(point), Driver(run.record, max_iter)
    for width in widths[: 1 if is_convex else 2]:
        if not driver.limit:
            point = driver.descend(
                backtracking_lbfgs, variables.evaluate, point, width, problem.unit, STEPS
            )
    matrix = variables.matrix(point) if driver.best is None else driver.best
    return Outcome(matrix, driver.interruption or Status.ITERATION_LIMIT)
