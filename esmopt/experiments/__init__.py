"""Comparisons of variants, validation against the exact SDP, and the paper's experiment."""

from esmopt.experiments.comparison import compare
from esmopt.experiments.protocol import Reproduction, reproduce
from esmopt.experiments.validation import Validation, validate

__all__ = ["Reproduction", "Validation", "compare", "reproduce", "validate"]
