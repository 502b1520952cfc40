"""Descent by L-BFGS: the one loop that runs it, and the tests that end it.

Nothing here knows the objective. :mod:`esmopt.solvers.factored` has the variables to descend on.
"""
