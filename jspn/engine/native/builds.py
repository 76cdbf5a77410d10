"""The builds of the kernel that were installed. To ask imports no JAX."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

PACKAGE = "jspn.engine.native"
FAILURE_LOG = "failed_build.log"  # cmake/failed_build installs it in the place of the kernel
LINES_SHOWN = 5  # enough for a compiler's message with its source line, or for one of CMake's


def is_built() -> bool:
    return find_spec(f"{PACKAGE}._baseline") is not None


def why_not_built() -> str:
    """Why there is no kernel. If a build was tried and failed, this quotes its first error."""
    logs = [log for folder in import_module(PACKAGE).__path__ if (log := Path(folder, FAILURE_LOG)).exists()]
    if not logs:
        return "the kernel was not built, which takes CMake, a C++17 compiler and Python's headers"
    lines = [line for line in logs[0].read_text("utf-8", errors="replace").splitlines() if line.strip()]
    # A compiler's message comes first, since CMake's may only say that the compiler failed.
    errors = [number for mark in ("error:", "CMake Error") for number, line in enumerate(lines) if mark in line]
    shown = lines[errors[0] :][:LINES_SHOWN] if errors else lines[-LINES_SHOWN:]
    return "\n    ".join(["the kernel was not built, since its build failed:", *shown, f"The whole log is {logs[0]}"])


def best_build() -> str:
    return "avx2" if module_of("baseline").can_run_avx2() else "baseline"


def module_of(build: str) -> ModuleType:
    return import_module(f"{PACKAGE}._{build}")
