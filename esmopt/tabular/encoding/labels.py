"""When two spellings are one label: 1, 1.0 and +1 are, and so are Yes and yes."""

import re

from esmopt.tabular.encoding.values import name_key

_WHOLE = re.compile(r"([+-]?(?:0|[1-9]\d{0,17}))(?:[.,]0*)?")
_SCIENTIFIC = re.compile(r"[+-]?\d\.\d+e[+-]\d\d")
_SHORT_WORDS = ("y", "n", "no", "ja", "si", "ok", "t", "f", "m")


def label_key(label: object) -> int | str:
    """Return what two spellings of one label have in common."""
    text = name_key(str(label)).replace("−", "-")
    if _SCIENTIFIC.fullmatch(text) and float(text).is_integer():
        return int(float(text))
    return int(whole[1]) if (whole := _WHOLE.fullmatch(text)) else text


def is_code(key: int | str) -> bool:
    """Tell whether a key is so short that case may tell classes apart, as in AA, Aa and aa."""
    return isinstance(key, str) and len(key) <= 2 and key not in _SHORT_WORDS
