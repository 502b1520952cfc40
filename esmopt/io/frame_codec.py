"""Coordinates, to and from a file. A kernel is stored as a name and numbers, never as code."""

from dataclasses import replace

from esmopt._typing import Names
from esmopt.errors import InputError
from esmopt.geometry.coordinates import Coordinates
from esmopt.geometry.frame import Frame
from esmopt.geometry.kernel_frame import KernelFrame
from esmopt.io.archive import ArchiveReader, Document, number
from esmopt.maps import ComponentMap
from esmopt.parts.kernels import STORABLE, Kernel


def encode_frame(frame: Coordinates) -> Document:
    """Return coordinates as JSON values and arrays."""
    if not isinstance(frame, KernelFrame):
        return {key: getattr(frame, key) for key in ("origin", "scale", "basis")}
    keys = ("references", "projection", "offset", "shares", "origin_square")
    features = _encode_kernel(frame.kernel) | {key: getattr(frame, key) for key in keys}
    return encode_frame(frame.columns) | {"kernel": features}


def decode_frame(reader: ArchiveReader, part: Document, width: int) -> tuple[Coordinates, int]:
    """Invert :func:`encode_frame`, for `width` columns. Also return the number of coordinates."""
    basis = None if part["basis"] is None else reader.array(part["basis"], width, None)
    frame = Frame(*reader.scaling(part, width), basis, _names(part.get("feature_names"), width))
    if not (features := part.get("kernel")):
        return frame, width if basis is None else basis.shape[1]
    kernel = _decode_kernel(reader, features["name"], features["fields"])
    found = _with_arrays(reader, features, "references", frame, kernel)
    shares = features["shares"] and reader.array(features["shares"], len(found.references))
    square = number(features["origin_square"])
    return replace(found, shares=shares, origin_square=square, names=frame.names), len(found.offset)


def encode_components(fitted: ComponentMap) -> Document:
    """Return the classifier's map to kernel components."""
    frame, kernel = fitted.frame, _encode_kernel(fitted.frame.kernel)
    stored = {"kernel": kernel["name"], "gamma": 1.0, "degree": 1} | kernel["fields"]
    stored |= {"clip": fitted.clip, "origin": frame.columns.origin, "scale": frame.columns.scale}
    landmarks, projection = frame.references, frame.projection
    if fitted.is_linear:
        landmarks, projection = landmarks[:0], landmarks.T
    return stored | {"landmarks": landmarks, "projection": projection, "offset": frame.offset}


def decode_components(reader: ArchiveReader, part: Document, width: int) -> ComponentMap:
    """Invert :func:`encode_components`."""
    columns, clip = Frame(*reader.scaling(part, width)), number(part["clip"], 0)
    if part["kernel"] == "linear":
        axes = reader.array(part["projection"], width, None)
        return ComponentMap.along(columns, axes, reader.array(part["offset"], axes.shape[1]), clip)
    keys = ("gamma",) if part["kernel"] == "rbf" else ("gamma", "degree", "coef0")
    kernel = _decode_kernel(reader, part["kernel"], {k: part[k] for k in keys if k in part})
    return ComponentMap(_with_arrays(reader, part, "landmarks", columns, kernel), clip)


def _with_arrays(
    reader: ArchiveReader, part: Document, key: str, columns: Frame, kernel: Kernel
) -> KernelFrame:
    references = reader.array(part[key], None, columns.n_features)
    projection = reader.array(part["projection"], len(references), None)
    offset = reader.array(part["offset"], projection.shape[1])
    kernel.values(references[:1], references)
    return KernelFrame(columns, kernel, references, projection, offset)


def _encode_kernel(kernel: Kernel) -> Document:
    if not kernel.is_plain_data:
        raise InputError(
            f"The kernel {kernel!r} is code, and a model file stores no code, so this cannot be "
            "saved. Use a built-in kernel, or fit a Formulation with PrecomputedKernel on the "
            "matrix of its values."
        )
    return {"name": kernel.name, "fields": kernel.get_params(deep=False)}


def _decode_kernel(reader: ArchiveReader, name: str, fields: Document) -> Kernel:
    arrays = {k: reader.array(v, None, None) for k, v in fields.items() if isinstance(v, dict)}
    return STORABLE[name](**fields | arrays)


def _names(names: list[str] | None, width: int) -> Names:
    if names is not None and (len(names) != width or {type(name) for name in names} != {str}):
        raise ValueError("its column names are malformed")
    return None if names is None else tuple(names)
