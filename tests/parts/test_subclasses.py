"""A subclass of a built-in part keeps its fast paths, unless it changes what they stand for."""

import numpy as np
import pytest
from reference import clouds

from esmopt import BoxSize, Formulation, FrobeniusNorm, Hinge, LogDet, NegativeTrace
from esmopt.errors import IncompatibleError, held_warnings

X, Y = clouds(12, distance=2)


@pytest.mark.parametrize("solver", ["smooth", "bundle", "global"])
def test_a_subclass_that_changes_nothing_is_the_built_in_part(solver):
    class Loss(Hinge):
        margin: float = 0.2

    class Norm(FrobeniusNorm):
        note: str = "mine"

    class Size(BoxSize):
        pass

    ours = Formulation(Size(), loss=Loss(), norm=Norm()).solve(solver, X, Y)
    assert (
        ours.objective == Formulation("box", loss=Hinge(margin=0.2)).solve(solver, X, Y).objective
    )


@pytest.mark.parametrize("stock", [LogDet, BoxSize, NegativeTrace])
@pytest.mark.parametrize("solver", ["smooth", "bundle"])
def test_a_doubled_size_term_has_its_own_optimum(stock, solver):
    class Doubled(stock):
        def value(self, f):
            return 2 * super().value(f)

        def gradient(self, f):
            return 2 * super().gradient(f)

    with held_warnings():
        ours = Formulation(Doubled(), c1=0.4, c2=1, c3=2).solve(solver, X, Y)
        halved = Formulation(stock(), c1=0.2, c2=0.5, c3=1).solve(solver, X, Y)
    assert ours.objective == pytest.approx(2 * halved.objective, rel=2e-3)
    with pytest.raises(IncompatibleError, match="must override expression"):
        Formulation(Doubled()).solve("gauss-seidel")


def test_an_override_that_agrees_keeps_the_inherited_expression():
    class Spelled(Hinge):
        def value(self, excess):
            return np.where(excess > 0, excess, 0.0)

    ours = Formulation("box", loss=Spelled()).solve("gauss-seidel", X, Y)
    assert ours.objective == pytest.approx(Formulation("box").solve("smooth", X, Y).objective, 1e-2)
