"""The training data as solvers see them: coordinates, weighted rows, and sets of pairs."""
