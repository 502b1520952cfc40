"""The paper's first formulation, in a shape and a centre."""

from dataclasses import field
from typing import ClassVar

from esmopt._support.docstrings import documented
from esmopt.formulations.base import Formulation
from esmopt.parts.sizes import LogDet, SizeTerm
from esmopt.solution import Weights


@documented()
class CenteredFormulation(Formulation, name="centered"):
    """The problem in (S, γ), for the ellipsoid (x − γ)ᵀS(x − γ) ≤ 1.

    It is (5), in section 1 of the paper. The size term and the Frobenius norm see S alone, so the
    centre is free and the ellipsoid is never empty.

    References
    ----------
    A. Frangioni, E. Gorgone and B. Manca, "The Ellipsoidal Separation Machine", arXiv:2507.20698,
    section 1, (5).
    """

    structures: ClassVar[frozenset[str]] = frozenset({"factored"})
    default_multiples: ClassVar[Weights] = Weights(c1=0.3, c2=3.0, c3=1.0, cohesion=1.0)
    centered: ClassVar[bool] = True

    size: SizeTerm = field(default=LogDet(), kw_only=False)
