"""Writing a file so that an interruption or a full disk leaves the old file intact."""

import os
import re
import stat
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

_STANDARD = {"/dev/stdout": 1, "/dev/stderr": 2}
_DESCRIPTOR = re.compile(r"/(?:dev|proc/(?:self|\d+))/fd/(\d+)")


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that replaces `path` only once it is complete and on disk.

    A device, a pipe or an open descriptor is written to as it stands.
    """
    if (descriptor := _descriptor(path)) is not None:
        # Opening it by name again would start at the top of a file that is being appended to.
        sys.stdout.flush()
        with os.fdopen(os.dup(descriptor), "wb") as stream:
            yield stream
    elif Path(path).exists() and not Path(path).is_file():
        with Path(path).open("wb") as stream:
            yield stream
    else:
        try:
            with _replacing(Path(path).resolve()) as stream:
                yield stream
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error


def _descriptor(path: str | os.PathLike[str]) -> int | None:
    name = os.path.abspath(path)  # noqa: PTH100  # resolving would follow it to the file
    return int(match[1]) if (match := _DESCRIPTOR.fullmatch(name)) else _STANDARD.get(name)


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    # A model holds training rows, so not even the temporary file may be more open than the old one.
    mode = stat.S_IMODE(target.stat().st_mode) if target.exists() else None
    opener = partial(os.open, mode=0o666 if mode is None else mode)
    try:
        with open(temporary, "xb", opener=opener) as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if mode is not None:
            temporary.chmod(mode)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
