"""The classifier for raw tables, with its encoding, its outlier test and its files.

It is built on the framework. Solving or comparing variants imports nothing from here.
"""

from esmopt.tabular.classifier import ESMClassifier
from esmopt.tabular.search import ESMClassifierCV

__all__ = ["ESMClassifier", "ESMClassifierCV"]
