"""The builds of the kernel that were installed. To ask imports no JAX."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

PACKAGE = "jspn.engine.native"


def is_built() -> bool:
    return find_spec(f"{PACKAGE}._baseline") is not None


def best_build() -> str:
    return "avx2" if module_of("baseline").can_run_avx2() else "baseline"


def module_of(build: str) -> ModuleType:
    return import_module(f"{PACKAGE}._{build}")
