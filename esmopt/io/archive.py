"""The container of a model file: a ZIP of one JSON document and arrays of doubles."""

import io
import json
import math
import os
import sys
import zipfile
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from esmopt._support.atomic import atomic_write
from esmopt._support.checks import MAX_MAGNITUDE
from esmopt._typing import Floats, Integers
from esmopt.errors import TooLargeError

MAX_UNPACKED_BYTES = 2 * 2**30

_DOCUMENT = "model.json"
_MAX_DOCUMENT_BYTES = 128 * 2**20
_DOUBLE = np.dtype("<f8")


Document = dict[str, Any]
_Record = TypeVar("_Record")


def finite_or_none(value: Any) -> Any:
    """Return None for an infinity, which JSON lacks, and any other value as it is."""
    return None if isinstance(value, float) and math.isinf(value) else value


def or_infinity(value: float | None) -> float:
    """Invert :func:`finite_or_none`."""
    return math.inf if value is None else number(value, 0, sys.float_info.max)


def number(value: Any, least: float = -MAX_MAGNITUDE, most: float = MAX_MAGNITUDE) -> float:
    """Return a number that was read from a file. Raise if it is no number or is out of range."""
    if type(value) not in (int, float) or not least <= value <= most:
        raise ValueError(
            f"it has {str(value)[:40]} where a number from {least:g} to {most:g} belongs"
        )
    return float(value)


def record(kind: type[_Record], fields: Document) -> _Record:
    """Build a dataclass from a file's fields. Raise unless each has its annotated type."""
    hints = get_type_hints(kind)
    for name, value in fields.items():
        if not _is_a(value, hints[name]):
            raise ValueError(f"its {name} is {str(value)[:40]}")
    return kind(**fields)


def _is_a(value: Any, hint: Any) -> bool:
    kind, inner = get_origin(hint) or hint, get_args(hint)
    if kind is UnionType:
        return any(_is_a(value, option) for option in inner)
    if kind in (list, dict) and type(value) is kind:
        return all(_is_a(item, inner[-1]) for item in (value if kind is list else value.values()))
    return type(value) is kind or (kind is float and type(value) is int)


def _finite(text: str) -> float:
    return number(float(text), -sys.float_info.max, sys.float_info.max)


def write_archive(path: str | os.PathLike[str], document: Document) -> None:
    """Write `document`, with each array in it replaced by ``{"array": member name}``."""
    members: dict[str, bytes] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        buffer, name = io.BytesIO(), f"arrays/{len(members)}.npy"
        np.lib.format.write_array(buffer, np.ascontiguousarray(value, _DOUBLE), (1, 0), False)
        members[name] = buffer.getvalue()
        return {"array": name}

    members[_DOCUMENT] = json.dumps(document, default=set_aside, allow_nan=False).encode()
    _check_sizes(path, {name: len(content) for name, content in members.items()})
    # A ZIP is written by seeking back, which a device or a log does not allow.
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            # A fixed date makes equal models equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    with atomic_write(path) as stream:
        stream.write(packed.getbuffer())


class ArchiveReader:
    """An open model file whose sizes are within the limits."""

    def __init__(self, archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> None:
        _check_sizes(path, {member.filename: member.file_size for member in archive.infolist()})
        self._archive, self._unread = archive, set(archive.namelist())
        self.document = json.loads(
            self._read(_DOCUMENT), parse_float=_finite, parse_constant=_finite
        )

    def array(self, reference: dict[str, str], *shape: int | None) -> Floats:
        """Read an array, and check its shape. None stands for any length."""
        stream = io.BytesIO(self._read(reference["array"]))
        np.lib.format.read_magic(stream)
        found, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
        fits = all(wanted in (None, n) for wanted, n in zip(shape, found, strict=False))
        if fortran or dtype != _DOUBLE or len(found) != len(shape) or not fits:
            raise ValueError(f"{reference['array']} has the wrong type or shape")
        values = np.frombuffer(stream.getbuffer(), _DOUBLE, math.prod(found), stream.tell())
        if not np.isfinite(values).all():
            raise ValueError(f"{reference['array']} is not finite")
        return values.reshape(found).astype(np.float64)

    def positive(self, reference: dict[str, str], *shape: int | None) -> Floats:
        """Read an array that something is divided by."""
        if not np.all((values := self.array(reference, *shape)) > 0):
            raise ValueError(f"{reference['array']} is not positive")
        return values

    def scaling(self, part: Document, n: int) -> tuple[Floats, Floats]:
        """Read the `origin` and the `scale` of n coordinates."""
        return self.array(part["origin"], n), self.positive(part["scale"], n)

    def indices(self, reference: dict[str, str], limit: int, length: int | None = None) -> Integers:
        """Read a list of whole numbers from 0 to below `limit`."""
        values = self.array(reference, length)
        if np.any((values < 0) | (values >= limit) | (values % 1 != 0)):
            raise ValueError(f"{reference['array']} has an index out of range")
        return values.astype(np.int64)

    def _read(self, name: str) -> bytes:
        # Each member is read once, and to its declared size, so the limit bounds the memory too.
        if name not in self._unread:
            raise ValueError(f"{name} is missing, or is used twice")
        self._unread.remove(name)
        with self._archive.open(name) as member:
            return member.read(self._archive.getinfo(name).file_size + 1)


def _check_sizes(path: str | os.PathLike[str], sizes: dict[str, int]) -> None:
    if sum(sizes.values()) > MAX_UNPACKED_BYTES or sizes.get(_DOCUMENT, 0) > _MAX_DOCUMENT_BYTES:
        raise TooLargeError(
            f"{path} unpacks to {sum(sizes.values()):,} bytes. The limit for a model is "
            f"{MAX_UNPACKED_BYTES:,}, with {_MAX_DOCUMENT_BYTES:,} of JSON. Fit with fewer "
            "classes, columns or components."
        )
