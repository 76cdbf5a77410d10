"""The boundary between Python and compiled code."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jax.jit` that holds under `jax.disable_jit`.

    To stream rows, a rule's own loops run in Python under `jax.disable_jit`. The passes that
    those loops call must stay compiled.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted = jax.jit(function, static_argnames=static)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.disable_jit(False):
                result: T = jitted(*args, **kwargs)
                return result

        return call

    return decorate


def has_tracers(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing(*trees: Any) -> bool:
    """Whether a result computed from ``trees`` would be traced. Inside `jit`, every result is."""
    return has_tracers(*trees) or has_tracers(jax.lax.optimization_barrier(0))
