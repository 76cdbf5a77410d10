"""Reads whole files: gzip, text encodings and limits."""

import codecs
import gzip
import io
import os
import re
import warnings
import zlib
from pathlib import Path

from jspn.errors import FormatError
from jspn.graph.size import require_memory

PathLike = str | os.PathLike[str]

READING_BYTES = 4  # for each of a file: itself, its text, and what is made of that
MAX_RATIO, FREE_BYTES = 400, 2**26  # beyond FREE_BYTES, a file may unpack to MAX_RATIO times its size
MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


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


def decode_text(path: PathLike, data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """The text, and the encoding that it had."""
    guess = encoding or next((name for mark, name in MARKS if data.startswith(mark)), None)
    if guess is None and b"\0" in (head := data[:4096]):
        guess = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if head.count(0) < len(head) // 8:
            raise FormatError(f"{path}, byte {head.index(0)}: this is not a text file")
    try:
        return data.decode(guess or "utf-8").lstrip("\ufeff"), guess or "utf-8"
    except LookupError:
        raise FormatError(f"{path}: there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Western text has accents here and there. Whole words of high bytes are another code page.
    # Pairs that are valid UTF-8 show a damaged UTF-8 file.
    if guess is None and not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]", data):
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so it is read as Windows-1252; the encoding option sets another",
            stacklevel=3,
        )
        return data.decode("cp1252"), "cp1252"
    raise FormatError(
        f"{path}, line {line}: the text is not {guess or 'UTF-8'}; name its code page with the encoding option"
    )
