"""A compiled interior-point method for many small SDPs, which finds multipliers for each."""

from esmopt.solvers.interior.batch import Results, solve_programs
from esmopt.solvers.interior.newton import Goal

__all__ = ["Goal", "Results", "solve_programs"]
