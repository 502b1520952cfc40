"""Model files."""

from esmopt.io.model_file import load, save

__all__ = ["load", "save"]
