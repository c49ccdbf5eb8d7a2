"""The stored form of a pack's state: a JSON header and raw records, compressed. No pickle.

    b"BMSP", the version as uint16, then zlib of:
    the header's length as uint32, the header, and each part that the header lists.

A part is bytes, or records with their layout. Fields are found by name, so a later release can
add or move fields and still read this. Integers are little-endian.
"""

import functools
import struct
import zlib
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from bms_service.errors import UserError
from bms_service.pipeline.state.pool import raw

MAGIC = b"BMSP"
VERSION = 3

Parts = dict[str, bytes | NDArray[np.void]]


def write_archive(header: dict[str, Any], parts: Parts) -> bytes:
    index, bodies = [], []
    for name, part in parts.items():
        bodies.append(part if isinstance(part, bytes) else part.tobytes())
        layout = None if isinstance(part, bytes) else _layout(part.dtype)
        index.append({"name": name, "bytes": len(bodies[-1]), "layout": layout})
    text = orjson.dumps({**header, "parts": index})
    body = b"".join([struct.pack("<I", len(text)), text, *bodies])
    return MAGIC + struct.pack("<H", VERSION) + zlib.compress(body, 1)


def read_archive(data: bytes) -> tuple[dict[str, Any], Parts]:
    if data[:4] != MAGIC or len(data) < 6:
        raise UserError("the stored state is damaged: it does not start as a pack's state does")
    if (version := struct.unpack_from("<H", data, 4)[0]) > VERSION:
        raise UserError(f"the stored state has version {version}: upgrade bms-service to read it")
    try:
        body = zlib.decompress(data[6:])
        at = 4 + struct.unpack_from("<I", body)[0]
        header = orjson.loads(body[4:at])
        parts: Parts = {}
        for entry in header["parts"]:
            part = body[at : at + entry["bytes"]]
            at += entry["bytes"]
            layout = entry["layout"]
            parts[entry["name"]] = np.frombuffer(part, _dtype(layout)) if layout else part
    except (zlib.error, struct.error, ValueError, KeyError, TypeError) as error:
        raise UserError(f"the stored state is damaged: {error}") from error
    return header, parts


def records_of(parts: Parts, name: str) -> NDArray[np.void]:
    part = parts[name]
    if isinstance(part, bytes):
        raise TypeError(f"{name} holds no records")
    return part


def copy_fields(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Copy the fields that both layouts have, and leave the target's others."""
    if source.dtype == target.dtype and source.ndim == 1 and source.flags.c_contiguous:
        raw(target)[:] = raw(source)
        return
    for name in set(target.dtype.names or ()) & set(source.dtype.names or ()):
        if source[name].shape != target[name].shape:
            continue
        if target[name].dtype.names:
            copy_fields(source[name], target[name])
        else:
            target[name] = source[name]


@functools.cache
def _layout(dtype: np.dtype[Any]) -> Any:
    if dtype.fields is None:
        return dtype.str
    fields = [
        [name, _layout(field.base), field.shape, offset]
        for name, (field, offset, *_) in dtype.fields.items()
    ]
    return {"size": dtype.itemsize, "fields": fields}


def _dtype(layout: Any) -> np.dtype[Any]:
    if isinstance(layout, str):
        return np.dtype(layout)
    names, kinds, shapes, offsets = zip(*layout["fields"], strict=True)
    formats = [(_dtype(kind), tuple(shape)) for kind, shape in zip(kinds, shapes, strict=True)]
    return np.dtype(
        {"names": names, "formats": formats, "offsets": offsets, "itemsize": layout["size"]}
    )
