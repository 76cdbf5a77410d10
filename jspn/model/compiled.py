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
        jitted = jax.jit(_replicated(function), static_argnames=static)

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            with jax.disable_jit(False):
                result: T = jitted(*args, **kwargs)
                return result

        return call

    return decorate


def _replicated(function: Callable[..., T]) -> Callable[..., T]:
    """Arguments on an explicit mesh become whole on each device, since tiles cut across their shards."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args) if has_tracers(leaf)]
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*args, **kwargs)
        with jax.sharding.use_abstract_mesh(mesh):
            return function(*jax.sharding.reshard(args, jax.sharding.PartitionSpec()), **kwargs)

    return call


def has_tracers(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing(*trees: Any) -> bool:
    """Whether a result computed from ``trees`` would be traced. Inside `jit`, every result is."""
    return has_tracers(*trees) or has_tracers(jax.lax.optimization_barrier(0))
