"""`GlobalSolver`, and its searches for a lower bound on the nonconvex problem."""
