"""Keeps compiled code between runs of the command line."""

import contextlib
import os
import tempfile
import warnings
from pathlib import Path

import platformdirs

MAX_BYTES = 2**28


def keep_compiled_code() -> None:
    """Points JAX at a folder in the user's cache, before JAX is imported. A user's own JAX settings win."""
    if os.environ.get("JSPN_NO_CACHE") or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(platformdirs.user_cache_dir("jspn")) / "compiled"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:  # it cannot be written, so everything is compiled afresh
        return
    _drop_oldest(folder)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _drop_oldest(folder: Path) -> None:
    with contextlib.suppress(OSError):  # another run may be at it too
        files, size = sorted(folder.iterdir(), key=lambda path: -path.stat().st_mtime), 0
        for path in files:
            size += path.stat().st_size
            if size > MAX_BYTES:
                path.unlink()
