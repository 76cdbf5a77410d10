"""Turns bytes into text and back, in UTF-8 or in the encoding that the user names. No encoding is ever guessed."""

import codecs
from typing import NamedTuple

from jspn.errors import FormatError, advised
from jspn.storage.contents import PathLike

BYTE_ORDER_MARK = "\ufeff"


class UndecodableError(FormatError):
    """A file is not in the encoding that it was read in."""


def decode_text(path: PathLike, data: bytes, encoding: str | None) -> str:
    """The text of a file, without its byte-order mark."""
    try:
        text = data.decode(encoding or "utf-8").removeprefix(BYTE_ORDER_MARK)
    except LookupError:
        raise FormatError(f"{path}: there is no text encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        raise _undecodable(path, data[: error.start].decode(encoding or "utf-8", "replace"), encoding) from None
    if "\0" in text:  # a binary file, or UTF-16 that was read a byte at a time
        raise _undecodable(path, text.partition("\0")[0], encoding)
    return text


def _undecodable(path: PathLike, text_before: str, encoding: str | None) -> UndecodableError:
    line = text_before.count("\n") + 1
    error = UndecodableError(f"{path}, line {line}: the text is not {encoding or 'UTF-8'}")
    return advised(error, "; save it as UTF-8, or name its encoding, such as cp1252 or utf-16, with {encoding}")


class Encoding(NamedTuple):
    """How a file holds its text, exactly enough to write it again in the same bytes."""

    codec: str = "utf-8"  # one that writes no byte-order mark of its own
    has_mark: bool = False

    @classmethod
    def of(cls, data: bytes, encoding: str | None) -> "Encoding":
        """The encoding of bytes that `decode_text` has read.

        The codecs ``utf-8-sig``, ``utf-16`` and ``utf-32`` always write a mark, and the last two in this machine's
        byte order, so they would change a file that has no mark or the other order.
        """
        codec = codecs.lookup(encoding or "utf-8").name.removesuffix("-sig")
        if codec in ("utf-16", "utf-32"):
            codec += "-be" if data.startswith(BYTE_ORDER_MARK.encode(f"{codec}-be")) else "-le"
        mark = BYTE_ORDER_MARK.encode(codec, "ignore")
        return cls(codec, bool(mark) and data.startswith(mark))

    def encode(self, path: PathLike, text: str) -> bytes:
        try:
            return (BYTE_ORDER_MARK + text if self.has_mark else text).encode(self.codec)
        except UnicodeEncodeError as error:
            line = error.object.count("\n", 0, error.start) + 1
            raise FormatError(
                f"{path}, line {line}: the table is in {self.codec}, which has no {error.object[error.start]!r}, so "
                "nothing was written; save the table as UTF-8 first, or write .xlsx or .parquet"
            ) from None
