"""Coordinates, to and from a file. A kernel is stored as a name and numbers, never as code."""

from dataclasses import replace
from typing import Any

from scipy import sparse

from esmopt._support.sparse_rows import SparseRows
from esmopt._typing import Names
from esmopt.data.coordinates import Coordinates
from esmopt.data.frame import Frame
from esmopt.data.kernel_frame import KernelFrame
from esmopt.errors import InputError
from esmopt.io.archive import ArchiveReader, Document, number
from esmopt.parts.kernels import STORABLE, Kernel


def encode_frame(frame: Coordinates) -> Document:
    """Return coordinates as JSON values and arrays."""
    if not isinstance(frame, KernelFrame):
        return {key: getattr(frame, key) for key in ("origin", "scale", "basis")}
    keys = ("projection", "offset", "shares", "origin_square")
    features = encode_kernel(frame.kernel) | {key: getattr(frame, key) for key in keys}
    features["references"] = encode_rows(frame.references)
    return encode_frame(frame.columns) | {"kernel": features}


def decode_frame(reader: ArchiveReader, part: Document, width: int) -> tuple[Coordinates, int]:
    """Invert :func:`encode_frame`, for `width` columns. Also return the number of coordinates."""
    basis = None if part["basis"] is None else reader.array(part["basis"], width, None)
    frame = Frame(
        *reader.scaling(part, width), basis, decode_names(part.get("feature_names"), width)
    )
    if not (features := part.get("kernel")):
        return frame, width if basis is None else basis.shape[1]
    kernel = decode_kernel(reader, features["name"], features["fields"])
    found = decode_features(reader, features, "references", frame, kernel)
    shares = features["shares"] and reader.array(features["shares"], len(found.references))
    square = number(features["origin_square"])
    return replace(found, shares=shares, origin_square=square, names=frame.names), len(found.offset)


def decode_features(
    reader: ArchiveReader, part: Document, key: str, columns: Frame, kernel: Kernel
) -> KernelFrame:
    references = decode_rows(reader, part[key], columns.n_features)
    projection = reader.array(part["projection"], len(references), None)
    offset = reader.array(part["offset"], projection.shape[1])
    kernel.values(references[:1], references)
    return KernelFrame(columns, kernel, references, projection, offset)


def encode_rows(rows: Any) -> Any:
    """Return dense rows as they are, and sparse ones in the compressed sparse row format."""
    if not isinstance(rows, SparseRows):
        return rows
    return {key: getattr(rows.matrix, key) for key in ("data", "indices", "indptr")} | {
        "shift": rows.shift
    }


def decode_rows(reader: ArchiveReader, part: Document, width: int) -> Any:
    """Invert :func:`encode_rows`, for rows of `width` columns."""
    if "array" in part:
        return reader.array(part, None, width)
    data = reader.array(part["data"], None)
    indices, starts = (
        reader.indices(part["indices"], width, len(data)),
        reader.indices(part["indptr"], len(data) + 1),
    )
    matrix = sparse.csr_array((data, indices, starts), (len(starts) - 1, width))
    matrix.check_format()
    return SparseRows(matrix, part["shift"] and reader.array(part["shift"], width))


def encode_kernel(kernel: Kernel) -> Document:
    if not kernel.is_plain_data:
        raise InputError(
            f"The kernel {kernel!r} is code, and a model file stores no code, so this cannot be "
            "saved. Use a built-in kernel, or fit a Formulation with PrecomputedKernel on the "
            "matrix of its values."
        )
    return {"name": kernel.name, "fields": kernel.get_params(deep=False)}


def decode_kernel(reader: ArchiveReader, name: str, fields: Document) -> Kernel:
    arrays = {k: reader.array(v, None, None) for k, v in fields.items() if isinstance(v, dict)}
    return STORABLE[name](**fields | arrays)


def decode_names(names: list[str] | None, width: int) -> Names:
    """Check the names of so many columns, which may be None."""
    if names is not None and (len(names) != width or {type(name) for name in names} != {str}):
        raise ValueError("its column names are malformed")
    return None if names is None else tuple(names)
