"""The variables of a descent: ways to write S̃ as a factor, so that no constraint is left."""

from esmopt.formulations import Problem
from esmopt.solvers.factored.full import FullFactor, LowRankFactor
from esmopt.solvers.factored.shaped import ShapedFactor
from esmopt.solvers.factored.variables import Variables


def local_variables(problem: Problem, rank: int | None = None) -> Variables:
    """Return the variables for a problem in which few hinges are active, as in the paper's."""
    if problem.shape is not None:
        return ShapedFactor(problem)
    if rank is None or rank >= problem.dimension - problem.centered:
        return FullFactor(problem)
    return LowRankFactor(problem, rank)
