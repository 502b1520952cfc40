"""The Markdown fences around a table that was pasted from a chat or a web page."""

import re
from collections.abc import Iterable

MARKS = "```", "~~~"

_FENCE = re.compile(r"\s*(`{3,}|~{3,}) *[\w.+-]*[\s,;]*")
_SENTENCE = re.compile(r"[^\W\d]+ [^\W\d]+ [^\W\d]+|:\s*$")


def is_fence(text: str) -> bool:
    """Tell whether a line opens or closes a block of code."""
    return _FENCE.fullmatch(text) is not None


def find_fences(lines: Iterable[str]) -> frozenset[int]:
    """Return the numbers of the fences, and of any sentences outside their blocks.

    A fence inside double quotes is part of a cell.
    """
    fences, sentences, is_quoted = [], [], False
    for number, line in enumerate(lines, 1):
        if not is_quoted and is_fence(line):
            fences.append(number)
        elif len(fences) % 2 == 0 and _SENTENCE.search(line):
            sentences.append(number)
        is_quoted ^= line.count('"') % 2 == 1
    are_paired = fences and len(fences) % 2 == 0
    return frozenset(fences + sentences if are_paired else fences)
