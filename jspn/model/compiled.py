"""The boundary between Python and compiled code."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
T = TypeVar("T")

SMALL_ARGUMENTS = 4096  # numbers in all
# XLA then compiles about three times as fast, and the code runs a few times as slowly.
QUICK_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 2,
}
with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def always_jit(function: Callable[P, T], **options: Any) -> Callable[P, T]:
    """`jax.jit` that holds under `jax.disable_jit`.

    To stream rows, a rule's own loops run in Python under `jax.disable_jit`. The passes that
    those loops call must stay compiled.
    """
    jitted = jax.jit(function, **options)

    def call(*args: P.args, **kwargs: P.kwargs) -> Any:
        if not jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return jitted(*args, **kwargs)
        with jax.disable_jit(False):
            return jitted(*args, **kwargs)

    return call


def compiled(*static: str, effort: int = 0) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`always_jit` that spends little on compiling small work: ``effort`` is LLVM's level of optimisation for it."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        thorough = always_jit(_replicated(function), static_argnames=static)

        @functools.cache
        def quick() -> Callable[..., T]:
            return always_jit(_replicated(function), static_argnames=static, compiler_options=_quick_options(effort))

        @functools.wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            jitted: Callable[..., T] = quick() if is_eager() and _is_small(args) else thorough
            return jitted(*args, **kwargs)

        return call

    return decorate


def _is_small(arguments: tuple[Any, ...]) -> bool:
    """A plan says so itself, since its chunks of rows are mostly padding."""
    if hasattr(arguments[0], "is_standard"):
        return bool(arguments[0].is_standard)
    return sum(getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments)) <= SMALL_ARGUMENTS


def known_quick_options() -> dict[str, Any]:
    """XLA drops options from version to version, so each is tried by itself."""
    return {name: value for name, value in QUICK_OPTIONS.items() if _is_known_option(name)}


@functools.cache
def _quick_options(effort: int) -> dict[str, Any] | None:
    known = known_quick_options()
    return {name: effort if name == "xla_backend_optimization_level" else known[name] for name in known} or None


@functools.cache
def _is_known_option(name: str) -> bool:
    try:
        jax.jit(lambda: (), compiler_options={name: QUICK_OPTIONS[name]}).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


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


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return bool(get_opaque_trace_state() == _EAGER)


def is_tracing(*trees: Any) -> bool:
    """Whether a result computed from ``trees`` would be traced. Inside `jit`, every result is."""
    return has_tracers(*trees) or (not is_eager() and has_tracers(jax.lax.optimization_barrier(0)))
