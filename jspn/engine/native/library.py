"""Hands XLA the build of the kernel that suits this processor."""

from functools import cache
from typing import NamedTuple

import jax

from jspn.engine.native import builds

TARGET = "jspn_kernel"


class Kernel(NamedTuple):
    is_usable: bool
    description: str  # of the build, or of why there is none


@cache
def kernel() -> Kernel:
    # This starts JAX first. A handler that was waiting for that, and was then refused, would keep JAX from starting.
    if (platform := jax.default_backend()) != "cpu":
        return Kernel(False, f"the kernel is for CPUs, and JAX runs on a {platform.upper()}")
    if not builds.is_built():
        return Kernel(False, builds.why_not_built())
    try:
        build = builds.best_build()
        jax.ffi.register_ffi_target(TARGET, builds.module_of(build).handler(), platform="cpu")
    except ImportError as error:
        return Kernel(False, f"the kernel does not load ({error})")
    except RuntimeError as error:
        remedy = "pip's --no-build-isolation builds one for it"
        return Kernel(False, f"this jaxlib does not take the kernel ({error}); {remedy}")
    return Kernel(True, f"the kernel's {build} build")
