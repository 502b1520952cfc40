"""Orange's header of three rows: the columns' names, their types, and their roles."""

import re

from esmopt.tabular.readers.declared import declare_levels, declare_weights
from esmopt.tabular.readers.table import Table

_TYPES = {"continuous": "number", "discrete": "category", "string": "string", "time": "time"}
_TYPES |= {name[0]: kind for name, kind in _TYPES.items()}
_ROLES = {"class": "label", "meta": "drop", "ignore": "drop", "weight": "weight"}
_ROLES |= {name[0]: role for name, role in _ROLES.items()}


def is_orange(top: list[list[str]]) -> bool:
    """Tell whether the first three rows are such a header. Some column must have no role."""
    if len(top) < 3 or len(top[0]) < max(2, *map(len, top[1:])):
        return False
    types, flags = [cell.strip() for cell in top[1]], [_flags(cell) for cell in top[2]]
    are_types = all(cell in _TYPES or len(_words(cell)) != 1 for cell in types)
    are_roles = all(flag in _ROLES for own in flags for flag in own)
    is_typed = any(cell in _TYPES for cell in types)
    return is_typed and are_types and are_roles and sum(map(bool, flags)) < len(top[0])


def declare_orange(table: Table, types: list[str], flags: list[str]) -> None:
    """Give the table the types and roles of the header's last two rows."""
    for column, cell in enumerate(types):
        kind, levels = _TYPES.get(cell.strip()), _words(cell)
        if kind in ("category", "string") or len(levels) > 1:
            declare_levels(
                table, column, levels if len(levels) > 1 else None, missing=("", "?", "~")
            )
        if kind in ("number", "category") or len(levels) > 1:
            table.kinds[column] = kind or "category"
    table.roles = {
        column: _ROLES[flag] for column, cell in enumerate(flags) for flag in _flags(cell)
    }
    for column, role in table.roles.items():
        if role == "weight":
            declare_weights(table, table.texts(column))


def _words(cell: str) -> list[str]:
    return [word.replace("\\ ", " ") for word in re.findall(r"(?:\\ |\S)+", cell)]


def _flags(cell: str) -> list[str]:
    return [word for word in _words(cell) if "=" not in word]
