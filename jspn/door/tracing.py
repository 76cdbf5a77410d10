"""Whether a user's call is traced. Values can be checked, and rows streamed, only where it is not."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.typing import ArrayLike

from jspn.arrays import AnyArray

T = TypeVar("T")

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def has_tracers(*trees: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_eager() -> bool:
    """Whether the caller is outside every JAX transformation."""
    return bool(get_opaque_trace_state() == _EAGER)


def is_tracing(*trees: object) -> bool:
    """Whether a result computed from ``trees`` would be traced. Inside `jit`, every result is."""
    return has_tracers(*trees) or (not is_eager() and has_tracers(jax.lax.optimization_barrier(0)))


def as_array(x: Any) -> AnyArray:
    """A NumPy array, unless some of the numbers are traced."""
    if isinstance(x, jax.core.Tracer):
        return x
    try:
        return np.asarray(x)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(x)


def on_host(tree: T) -> T:
    """The tree with a NumPy array for each of JAX's that is not traced."""
    return jax.tree.map(lambda leaf: as_array(leaf) if isinstance(leaf, jax.Array) else leaf, tree)


def is_refuted(condition: ArrayLike) -> bool:
    """Whether a condition is known to be false. Nothing is known of a traced one."""
    return not has_tracers(condition) and not condition


def require_values(message: str, *trees: object) -> None:
    """Raises for work in Python that must read these arrays, if any is traced."""
    if has_tracers(*trees):
        raise TypeError(message)


def require_results(message: str, *trees: object) -> None:
    """Raises for work in Python that must read what compiled code makes of these arrays, if that would be traced."""
    if is_tracing(*trees):
        raise TypeError(message)
