"""Printing notes, with control characters escaped so that a terminal does not act on them."""

import re
import sys


def printable(text: str) -> str:
    """Spell out the control characters of names and labels, which a terminal would act on."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def note(text: object) -> None:
    """Print a line to standard error. Line breaks are kept only in an indented list."""
    print("esmopt:", printable(re.sub(r"\r?\n(?!  )", " ", str(text))), file=sys.stderr)
