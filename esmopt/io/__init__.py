"""Model files. The readers of users' tables, which the command line uses, live here too."""

from esmopt.io.model_file import load, save

__all__ = ["load", "save"]
