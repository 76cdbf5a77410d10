"""Writes a file beside its place, and moves it there once it is complete."""

import gzip
import os
import re
import secrets
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from jspn.storage.contents import PathLike

FRESH_SECONDS = 60  # for so long, an empty part may belong to a writer that has yet to lock it


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that takes the place of ``path`` only once it is complete. ``.gz`` is gzipped."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(2, "No such folder", str(Path(path).parent))
    if target.is_dir():
        raise IsADirectoryError(21, "Is a folder", str(path))
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with open(path, "wb") as stream:
            yield stream
        return
    _remove_abandoned_parts(target)
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    with ExitStack() as held:
        held.callback(temporary.unlink, missing_ok=True)
        with open(temporary, "xb") as stream:
            with suppress(OSError):  # not every file system has locks
                held.enter_context(_locked(temporary))
            if target.suffix == ".gz":
                with gzip.GzipFile("", "wb", 6, stream, mtime=0) as packed:
                    yield packed  # type: ignore[misc]
            else:
                yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode)
        os.replace(temporary, target)


def _remove_abandoned_parts(target: Path) -> None:
    """Those of this file whose writer was killed, and so holds no lock."""
    pattern = re.compile(rf"\.{re.escape(target.name)}\.[0-9a-f]{{8}}\.part")
    with suppress(OSError):
        for part in (target.parent / name for name in os.listdir(target.parent) if pattern.fullmatch(name)):
            with suppress(OSError):
                is_begun = part.stat().st_size or time.time() - part.stat().st_mtime > FRESH_SECONDS
                if is_begun and part.is_file():
                    with _locked(part):
                        part.unlink()


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Raises an `OSError` if another has the lock. Windows needs none, since it does not remove an open file."""
    if sys.platform == "win32":
        yield
        return
    import fcntl

    with open(path, "rb") as stream:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        yield
