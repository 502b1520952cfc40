"""Saving and loading a classifier or a solution. docs/model-format.md specifies the formats."""

import os
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from esmopt._typing import Labels
from esmopt.errors import InputError, TooLargeError
from esmopt.estimators import ESMClassifier, ESMClassifierCV
from esmopt.estimators.base import fitted_model, restore_model
from esmopt.io.archive import ArchiveReader, Document, number, record, write_archive
from esmopt.io.model_codec import decode_model, encode_model
from esmopt.io.parameters import decode, encode
from esmopt.io.solution_codec import decode_whole, encode_whole
from esmopt.solution import Solution
from esmopt.tables.schema import Schema

FORMAT = "esmopt-model"
VERSION = 4
SOLUTION_FORMAT = "esmopt-solution"

_VERSIONS = {FORMAT: VERSION, SOLUTION_FORMAT: 3}
_ESTIMATORS = {estimator.__name__: estimator for estimator in (ESMClassifier, ESMClassifierCV)}
_MAX_COLUMNS = 10_000_000
_SEARCH_RESULTS = ("best_params_", "best_score_", "cv_results_")
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError, TypeError,
    LookupError, AttributeError, ArithmeticError,
)  # fmt: skip


def save(model: ESMClassifier | Solution, path: str | os.PathLike[str]) -> None:
    """Save a fitted classifier or a solution to a file that :func:`load` reads.

    The file holds arrays and JSON, and no pickle. It includes some or all of the training rows,
    which prediction needs, so protect it as you would the data.

    Parameters
    ----------
    model : ESMClassifier or Solution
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
        write_archive(path, header | _encode_classes(model.classes) | encode_whole(model))
        return
    if not isinstance(model, ESMClassifier):
        raise InputError(
            f"save takes an ESMClassifier, an ESMClassifierCV or a Solution, not "
            f"{type(model).__name__}. From a search, pass its best_estimator_."
        )
    check_is_fitted(model)
    names = getattr(model, "feature_names_in_", None)
    kind = ESMClassifierCV if isinstance(model, ESMClassifierCV) else ESMClassifier
    document = {
        "format": FORMAT,
        "version": VERSION,
        "estimator": kind.__name__,
        "parameters": {
            name: encode(getattr(model, name)) for name in kind().get_params(deep=False)
        },
        "search": {n: encode(getattr(model, n)) for n in _SEARCH_RESULTS if hasattr(model, n)},
        **_encode_classes(model.classes_),
        "n_features": model.n_features_in_,
        "feature_names": None if names is None else list(names),
        "schema": asdict(model.schema_) if hasattr(model, "schema_") else None,
        **encode_model(fitted_model(model)),
    }
    write_archive(path, document)


def load(path: str | os.PathLike[str]) -> Any:
    """Load a file that :func:`save` or ``esmopt fit`` wrote. Loading runs no code from it.

    Parameters
    ----------
    path : path
        The file, of this release or of any earlier one.

    Returns
    -------
    ESMClassifier or Solution
        Whichever was saved.
    """
    with Path(path).open("rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                reader = ArchiveReader(archive, path)
                kind, version = reader.document["format"], reader.document["version"]
                if kind not in _VERSIONS or version < 1:
                    raise ValueError("it has another format")
                if version <= _VERSIONS[kind] and kind == SOLUTION_FORMAT:
                    return decode_whole(reader, _decode_classes(reader.document))
                if version <= _VERSIONS[kind]:
                    return _restore(reader)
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


def _encode_classes(labels: Labels) -> Document:
    classes = [c.item() if isinstance(c, np.generic) else c for c in labels.tolist()]
    if labels.dtype.kind in "mM" or not all(isinstance(c, str | int | float) for c in classes):
        raise InputError(
            "Only labels that are strings, numbers or booleans can be saved. Convert y to one of "
            "those types, and fit again."
        )
    return {"classes": classes, "classes_are_objects": labels.dtype == object}


def _decode_classes(document: Document) -> Labels:
    labels = document["classes"]
    if (
        {type(label) is str for label in labels} == {True, False}
        or len(set(labels)) < len(labels)
        or None in labels
    ):
        raise ValueError("its classes are malformed")
    return np.array(labels, object if document["classes_are_objects"] else None)


def _restore(reader: ArchiveReader) -> ESMClassifier:
    document: dict[str, Any] = reader.document
    parameters = {name: decode(value) for name, value in document["parameters"].items()}
    model = _ESTIMATORS[document["estimator"]](**parameters)
    for name in document["search"].keys() & _SEARCH_RESULTS:
        setattr(model, name, decode(document["search"][name]))
    model.classes_ = _decode_classes(document)
    model.n_features_in_ = int(document["n_features"])
    if not 0 < model.n_features_in_ <= _MAX_COLUMNS:
        raise ValueError("it has an impossible number of columns")
    names = document["feature_names"] or list(map(str, range(model.n_features_in_)))
    if len(names) != model.n_features_in_ or not all(type(name) is str for name in names):
        raise ValueError("its column names are malformed")
    if document["feature_names"] is not None:
        model.feature_names_in_ = np.array(names, dtype=object)
    if document["schema"] is not None:
        model.schema_ = schema = record(Schema, document["schema"])
        if len(set(schema.features)) != len(names) or schema.decimal not in (None, ".", ","):
            raise ValueError("its schema does not fit its columns")
    if model.reject_cost is not None:
        number(model.reject_cost, 0, 1)
    restore_model(model, decode_model(reader, len(model.classes_), names))
    return model
