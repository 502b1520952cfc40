"""The paper's first formulation, whose unknowns are a matrix S and a centre γ."""

from dataclasses import field
from typing import ClassVar

from esmopt._support.docstrings import documented
from esmopt.formulations.base import Formulation
from esmopt.parts.sizes import LogDet, SizeTerm
from esmopt.solution import Weights


@documented()
class CenteredFormulation(Formulation, name="centered"):
    """The paper's problem (5), whose ellipsoid is (x − γ)ᵀS(x − γ) ≤ 1.

    The losses are those of :class:`Formulation`, with q(x) = (x − γ)ᵀS(x − γ). The size term and
    the norm depend on S alone, so the centre γ is not penalised and the ellipsoid is never empty.
    The problem is not convex. Use :class:`SmoothSolver`.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    section 1, (5).
    """

    structures: ClassVar[frozenset[str]] = frozenset({"factored"})
    default_multiples: ClassVar[Weights] = Weights(c1=0.3, c2=3.0, c3=1.0, cohesion=1.0)
    centered: ClassVar[bool] = True

    size: SizeTerm = field(default=LogDet(), kw_only=False)
