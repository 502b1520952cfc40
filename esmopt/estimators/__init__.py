"""The scikit-learn estimators."""

from esmopt.estimators.bare import VariantClassifier
from esmopt.estimators.classifier import ESMClassifier
from esmopt.estimators.search import ESMClassifierCV

__all__ = ["ESMClassifier", "ESMClassifierCV", "VariantClassifier"]
