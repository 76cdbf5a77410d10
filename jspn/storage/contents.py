"""Reads whole files: gzipped or not, within the limits on size."""

import gzip
import io
import os
import zlib
from pathlib import Path

from jspn.errors import FormatError
from jspn.graph.size import require_memory

PathLike = str | os.PathLike[str]

READING_BYTES = 4  # for each of a file: itself, its text, and what is made of that
MAX_RATIO, FREE_BYTES = 400, 2**26  # beyond FREE_BYTES, a file may unpack to MAX_RATIO times its size


def check_unpacked_size(path: PathLike, unpacked: int, packed: int) -> None:
    require_memory(f"{path}, which holds at least {unpacked:,} bytes,", READING_BYTES * unpacked)
    if unpacked > max(FREE_BYTES, MAX_RATIO * packed):
        raise FormatError(
            f"{path} unpacks to over {MAX_RATIO} times its size, the limit; unpack it first if it is genuine"
        )


def read_bytes(path: PathLike) -> bytes:
    """The content, unpacked if it is gzipped. It is measured before it is kept."""
    check_unpacked_size(path, size := os.path.getsize(path), size)
    data = Path(path).read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        with gzip.GzipFile(fileobj=(packed := io.BytesIO(data))) as stream:
            size = 0
            while block := stream.read(2**22):
                size += len(block)
                check_unpacked_size(path, size, packed.tell())
        return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"{path}: the gzip stream is truncated or damaged ({error})") from None
