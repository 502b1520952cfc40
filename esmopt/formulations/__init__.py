"""Formulations: the definition of each training problem."""

from esmopt.formulations.base import Formulation
from esmopt.formulations.centered import CenteredFormulation
from esmopt.formulations.compact import CompactFormulation
from esmopt.formulations.convex import ConvexFormulation
from esmopt.formulations.midpoint import MidpointFormulation
from esmopt.formulations.problem import Problem
from esmopt.formulations.step import Program
from esmopt.formulations.variant import Variant
from esmopt.formulations.weights import Auto
from esmopt.parts.learned.kernel import LearnedKernel  # registers the name "learned"

__all__ = [
    "Auto",
    "CenteredFormulation",
    "CompactFormulation",
    "ConvexFormulation",
    "Formulation",
    "MidpointFormulation",
    "Problem",
    "Program",
    "Variant",
]
