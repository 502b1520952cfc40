"""Comparisons, ablations, validation against the optimum, and the paper's experiment."""

from esmopt.experiments.ablation import Ablation, ablate
from esmopt.experiments.comparison import compare
from esmopt.experiments.protocol import Reproduction, reproduce
from esmopt.experiments.summary import Summary, summarize
from esmopt.experiments.validation import Validation, validate

__all__ = [
    "Ablation",
    "Reproduction",
    "Summary",
    "Validation",
    "ablate",
    "compare",
    "reproduce",
    "summarize",
    "validate",
]
