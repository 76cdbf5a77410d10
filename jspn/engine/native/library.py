"""Loads the build of the kernel that suits this processor, and hands it to XLA."""

from functools import cache
from importlib import import_module
from importlib.util import find_spec
from typing import NamedTuple

import jax

TARGET = "jspn_kernel"
PACKAGE = "jspn.engine.native"


class Kernel(NamedTuple):
    is_usable: bool
    description: str  # of the build, or of why there is none


@cache
def kernel() -> Kernel:
    # This starts JAX first. A handler that was waiting for that, and was then refused, would keep JAX from starting.
    if (platform := jax.default_backend()) != "cpu":
        return Kernel(False, f"the kernel is for CPUs, and JAX runs on a {platform.upper()}")
    if find_spec(f"{PACKAGE}._baseline") is None:
        return Kernel(False, "the kernel was not built when jspn was installed, which takes a C++17 compiler")
    try:
        build = best_build()
        jax.ffi.register_ffi_target(TARGET, import_module(f"{PACKAGE}._{build}").handler(), platform="cpu")
    except ImportError as error:
        return Kernel(False, f"the kernel does not load ({error}); installing jspn again rebuilds it")
    except RuntimeError as error:
        return Kernel(False, f"this jaxlib does not take the kernel ({error}); installing jspn again rebuilds it")
    return Kernel(True, f"the kernel's {build} build")


def best_build() -> str:
    return "avx2" if import_module(f"{PACKAGE}._baseline").can_run_avx2() else "baseline"
