"""Saving and loading a classifier or a solution. docs/model-format.md specifies the formats."""

import os
import zipfile
import zlib
from pathlib import Path
from typing import Any

from esmopt.errors import InputError, TooLargeError
from esmopt.estimators.variant import VariantClassifier
from esmopt.io.archive import ArchiveReader, write_archive
from esmopt.io.parameters import decode_classes, encode_classes
from esmopt.io.solution_codec import decode_whole, encode_whole
from esmopt.io.variant_codec import decode_variant, encode_variant
from esmopt.solution import Solution

FORMAT = "esmopt-model"
VERSION = 5
SOLUTION_FORMAT = "esmopt-solution"

_VERSIONS = {FORMAT: VERSION, SOLUTION_FORMAT: 4}
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, TypeError,
    LookupError, AttributeError, ArithmeticError,
)  # fmt: skip


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Save a fitted classifier or a solution to a file that :func:`load` reads.

    The file holds arrays and JSON, and no pickle. It includes some or all of the training rows,
    which prediction needs, so protect it as you would the data.

    Parameters
    ----------
    model : ESMClassifier, VariantClassifier or Solution
        The fitted classifier or the solution.
    path : path
        The file to write. An existing file is replaced only once the new one is complete.

    Examples
    --------
    >>> from esmopt import ESMClassifier, datasets
    >>> X, y = datasets.make_toy("overlap", 20)
    >>> from tempfile import TemporaryDirectory
    >>> with TemporaryDirectory() as folder:
    ...     save(ESMClassifier().fit(X, y), f"{folder}/model.esm")
    ...     load(f"{folder}/model.esm").classes_
    array([0, 1])
    """
    if isinstance(model, Solution):
        header = {"format": SOLUTION_FORMAT, "version": _VERSIONS[SOLUTION_FORMAT]}
        write_archive(path, header | encode_classes(model.classes) | encode_whole(model))
        return
    if isinstance(model, VariantClassifier):
        write_archive(path, {"format": FORMAT, "version": VERSION} | encode_variant(model))
        return
    from esmopt.tabular.storage.classifier import ESMClassifier, encode_classifier

    if not isinstance(model, ESMClassifier):
        raise InputError(
            f"save takes an ESMClassifier, a VariantClassifier or a Solution, not "
            f"{type(model).__name__}. From a search, pass its best_estimator_."
        )
    write_archive(path, {"format": FORMAT, "version": VERSION} | encode_classifier(model))


def load(path: str | os.PathLike[str]) -> Any:
    """Load a file that :func:`save` or ``esmopt fit`` wrote. Loading runs no code from it.

    Parameters
    ----------
    path : path
        The file, of this release or of any earlier one.

    Returns
    -------
    ESMClassifier, VariantClassifier or Solution
        Whichever was saved.
    """
    with Path(path).open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                reader = ArchiveReader(archive, path)
                kind, version = reader.document["format"], reader.document["version"]
                if kind not in _VERSIONS or version < 1:
                    raise ValueError("it has another format")
                if version <= _VERSIONS[kind]:
                    return _decoded(reader)
        except TooLargeError:
            raise
        except _DAMAGE as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(
                f"{path} is not an esmopt model, or is truncated or damaged ({cause}). "
                "Pass a file that `esmopt fit` or esmopt.save wrote."
            ) from error
    raise InputError(
        f"{path} has format version {version}, which is newer than this "
        f"esmopt reads ({_VERSIONS[kind]}). Upgrade esmopt."
    )


def _decoded(reader: ArchiveReader) -> Any:
    document = reader.document
    if document["format"] == SOLUTION_FORMAT:
        return decode_whole(reader, document, decode_classes(document))
    if document["estimator"] == VariantClassifier.__name__:
        return decode_variant(reader)
    from esmopt.tabular.storage.classifier import decode_classifier

    return decode_classifier(reader)
