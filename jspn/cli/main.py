"""Runs a command, and turns a user's mistake into one message."""

import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from jspn.cli.arguments import make_parser
from jspn.engine.native.builds import is_built
from jspn.errors import OPTIONS, message_of

FLAGS = {name: f"--{name}" for name in OPTIONS} | {
    "dayfirst": "--dayfirst or --no-dayfirst",
    "header": "--header or --no-header",
    "unknown_missing": "--unknown missing",
    "variables": "--variable COLUMN=KIND",
}


def run() -> NoReturn:
    """The entry point. It owns its process, so without the kernel it gives JAX a device for each core."""
    is_threaded = is_built() and os.environ.get("JSPN_BACKEND") != "xla"
    if not is_threaded and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(cores or 1))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so that a half-written file is removed
    sys.exit(main())


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    from jspn.cli import commands, compare, learn, query, rows, score

    modules = {"compare": compare, "learn": learn, "query": query, "score": score, "sample": rows, "impute": rows}
    module = modules.get(arguments.command, commands)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _tell("warning", message)
            getattr(module, arguments.command)(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _tell("error", "interrupted")
        return 130
    except OSError as error:
        _tell("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, ImportError, NotImplementedError, MemoryError) as error:
        _tell("error", error if str(error) else "not enough memory")
        return 1
    return 0


def _tell(level: str, message: object) -> None:
    print(f"jspn: {level}: {message_of(message, FLAGS)}", file=sys.stderr)
