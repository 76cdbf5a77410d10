"""The bytes of a model file, up to its checksum: a preamble, a header in JSON, and the arrays that the header lists."""

import json
import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from jspn.errors import FormatError

MAGIC, VERSION = b"\x89JSPN\r\n\x1a", 3
PREAMBLE = struct.Struct("<8sIQ")  # magic, version, length of the header

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]


def little_endian(array: Any) -> np.ndarray:
    return np.asarray(array, np.asarray(array).dtype.newbyteorder("<"), order="C")


def blocks_of(header: Header, arrays: Arrays, as_json: Callable[[Any], Any]) -> list[bytes | memoryview]:
    """The bytes in pieces, which copy no array. ``as_json`` is given each value of a type that JSON lacks."""
    entries = [{"name": name, "type": array.dtype.str, "shape": array.shape} for name, array in arrays.items()]
    text = json.dumps(header | {"arrays": entries}, default=as_json).encode()
    return [PREAMBLE.pack(MAGIC, VERSION, len(text)), text, *(array.reshape(-1).data for array in arrays.values())]


def require_known_format(source: object, data: bytes) -> None:
    """Refuses the bytes of a newer jspn. ``source`` says in the message what they are."""
    _, version, _ = PREAMBLE.unpack_from(data)
    if version > VERSION:
        raise FormatError(
            f"{source} has format {version}, from a newer jspn; this one reads up to format {VERSION}. Upgrade jspn."
        )
    if not version:
        raise FormatError(f"{source}, byte 8: there is no format 0; is the file damaged?")


def header_and_rest(data: memoryview) -> tuple[bytes, memoryview]:
    """The text of the header, and the bytes of the arrays."""
    _, _, length = PREAMBLE.unpack_from(data)
    end = PREAMBLE.size + length
    return bytes(data[PREAMBLE.size : end]), data[end:]


def arrays_in(header: Header, data: memoryview) -> Arrays:
    """Raises a `ValueError` if the bytes are not those that the header lists."""
    entries = header["arrays"]
    lengths = [np.dtype(entry["type"]).itemsize * math.prod(entry["shape"]) for entry in entries]
    if sum(lengths) != len(data):
        raise ValueError(f"its arrays take {sum(lengths):,} bytes, but the file has {len(data):,}")
    arrays, position = {}, 0
    for entry, length in zip(entries, lengths, strict=True):
        if entry["name"] in arrays:
            raise ValueError(f"two arrays are named {entry['name']!r}")
        array = np.frombuffer(data[position : position + length], entry["type"])
        arrays[entry["name"]] = array.reshape(entry["shape"]).copy()
        position += length
    return arrays


def under(prefix: str, arrays: Arrays) -> Arrays:
    """The arrays whose names start with ``prefix``, by the rest of their names."""
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
