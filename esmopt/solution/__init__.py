"""What a solver returns: the solution, its status and its history."""

from esmopt.solution.progress import Iteration, Status
from esmopt.solution.records import Relaxation, Weights
from esmopt.solution.solution import Solution

__all__ = ["Iteration", "Relaxation", "Solution", "Status", "Weights"]
