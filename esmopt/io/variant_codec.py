"""A fitted `VariantClassifier`, to and from the document of a model file."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from esmopt._support.rows import class_pairs
from esmopt.errors import InputError
from esmopt.estimators.variant import VariantClassifier
from esmopt.io.archive import ArchiveReader, Document, number
from esmopt.io.frame_codec import decode_names
from esmopt.io.parameters import decode, decode_classes, encode, encode_classes
from esmopt.io.solution_codec import decode_whole, encode_whole
from esmopt.selection.rules import check_rule


def encode_variant(model: VariantClassifier) -> Document:
    """Return a fitted classifier as JSON values and arrays."""
    check_is_fitted(model)
    if callable(model.rule):
        raise InputError(
            f"The rule {model.rule!r} is code, and a model file stores no code, so this cannot be "
            "saved. Use a named rule, or save the classifier's solutions_ one by one."
        )
    names = getattr(model, "feature_names_in_", None)
    parameters = model.get_params(deep=False)
    return {
        "estimator": VariantClassifier.__name__,
        "parameters": {name: encode(value) for name, value in parameters.items()},
        **encode_classes(model.classes_),
        "feature_names": None if names is None else list(names),
        "solutions": list(map(encode_whole, model.solutions_)),
        "spread": model._spread,
    }


def decode_variant(reader: ArchiveReader) -> VariantClassifier:
    """Invert :func:`encode_variant`."""
    document, classes = reader.document, decode_classes(reader.document)
    model = VariantClassifier(**{k: decode(value) for k, value in document["parameters"].items()})
    check_rule(model.rule, model.threshold)
    parts = document["solutions"]
    groups = [range(len(classes))] if len(parts) == 1 else class_pairs(len(classes))
    each = zip(parts, groups, strict=True)
    solutions = [decode_whole(reader, part, classes[list(group)]) for part, group in each]
    (model.n_features_in_,) = {solution.ellipsoid.frame.n_features for solution in solutions}
    if names := decode_names(document["feature_names"], model.n_features_in_):
        model.feature_names_in_ = np.array(names, dtype=object)
    return model._around(solutions, None, number(document["spread"], 0))
