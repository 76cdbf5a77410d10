"""How jspn compiles its own functions, so that they work inside whatever a user has wrapped around them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jspn.code_cache import CodeCache

P = ParamSpec("P")
T = TypeVar("T")


def always_jit(function: Callable[P, T], static_argnames: tuple[str, ...] = ()) -> Callable[P, T]:
    """`jax.jit` that holds under `jax.disable_jit`, and frees the code of circuits that are gone.

    To stream rows, a rule's own loops run in Python under `jax.disable_jit`. The passes that
    those loops call must stay compiled.
    """
    jitted = CodeCache(function, static_argnames)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> Any:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return jitted(*args, **kwargs)
        with jax.disable_jit(False):
            return jitted(*args, **kwargs)

    return call


def compiled(*static: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`always_jit` for a function that needs its arguments whole on each device, as tiles cut across shards."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(function)
        def replicated(*args: Any, **kwargs: Any) -> T:
            meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
            mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
            if mesh is None:
                return function(*args, **kwargs)
            with jax.sharding.use_abstract_mesh(mesh):
                return function(*jax.sharding.reshard(args, jax.sharding.PartitionSpec()), **kwargs)

        return always_jit(replicated, static_argnames=static)

    return decorate


def varying_like(tree: T, *others: object) -> T:
    """``tree``, marked as varying over every `jax.shard_map` axis that it or ``others`` vary over.

    Adding a zero does that under any transformation, whereas `lax.pcast` raises under `vmap`.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.tree.map(jnp.asarray, tree)
    arrays: list[Any] = [leaf for leaf in jax.tree.leaves((tree, others)) if isinstance(leaf, Array)]
    arrays = [jax.random.key_data(a) if jnp.issubdtype(a.dtype, jax.dtypes.prng_key) else a for a in arrays]
    zero = functools.reduce(jnp.logical_or, (jnp.zeros_like(each, bool, shape=()) for each in arrays), jnp.bool_(False))
    return jax.tree.map(lambda leaf: leaf + jnp.asarray(zero, leaf.dtype), tree)
