"""Stating a problem in the span of its rows, which is exact and far smaller on wide data.

The losses depend on F only inside that span. If the regulariser is a sum over F's eigenvalues, each
direction outside the span is a one-dimensional problem. Its solution is called the *free
eigenvalue*. If the regulariser depends on the trace alone, all those directions are alike, and one
stands for them.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from esmopt.data.frame import Frame
from esmopt.formulations.problem import Problem
from esmopt.parts.norms import NormTerm
from esmopt.parts.shapes import Shape
from esmopt.parts.sizes import SizeTerm

_Problem = TypeVar("_Problem", bound=Problem)


def is_separable(size: SizeTerm, norm: NormTerm, shape: Shape | None = None) -> bool:
    """Tell whether the regulariser and the shape treat each eigenvalue of F on its own."""
    return norm.schatten == 2 and size.is_separable and (shape is None or shape.is_separable)


def in_span(problem: _Problem) -> _Problem:
    """Return the same problem in the span of the rows, if that has fewer dimensions."""
    if problem.unrotated is not None or not problem.frame.is_affine:
        return problem
    points, n_columns = problem.pairs.points[:, 1:], problem.frame.n_features
    # A free centre may leave the span, and so may some trace. One further direction takes both.
    spare = int(problem.centered or problem.norm.schatten == 1)
    basis = Frame.identity(n_columns).spanning(points, spare).basis
    if basis is None:
        return problem
    pairs = replace(problem.pairs, points=np.insert(points @ basis, 0, 1.0, axis=1))
    frame = replace(problem.frame.affine("span"), basis=basis)
    return problem.changed(frame=frame, pairs=pairs, unrotated=problem.pairs.points)
