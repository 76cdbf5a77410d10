"""Operations on the weights of each sum node and table."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.graph.ragged import owners
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled


def segment_logsumexp(values: Array, segment: Array, num_segments: int) -> Array:
    """Log-sum-exp over sorted segments of the first axis. At −∞ its gradient is 0, not NaN."""
    top = jax.ops.segment_max(jax.lax.stop_gradient(values), segment, num_segments, indices_are_sorted=True)
    top = jnp.where(top == -jnp.inf, 0, top)
    total = jax.ops.segment_sum(jnp.exp(values - top[segment]), segment, num_segments, indices_are_sorted=True)
    return jnp.where(total == 0, -jnp.inf, top + jnp.log(jnp.where(total == 0, 1, total)))


def normalize_locally(circuit: Circuit, log_weights: Array, fallback: Array | None = None) -> Array:
    """Scales the weights of each sum node and table to add up to 1.

    Args:
        circuit: The owner of the weights.
        log_weights: Of shape (weights,).
        fallback: The log-weights for a node whose own are all zero. Failing those, it is uniform.

    >>> np.exp(jspn.normalize_locally(circuit, jnp.zeros(10))).round(2).tolist()[:4]
    [0.5, 0.5, 0.5, 0.5]
    """
    counts = circuit.derived("owners' counts", lambda: circuit.weight_counts[circuit.weight_counts > 0])
    return _normalize(log_weights, fallback, circuit.derived_arrays("owners", lambda: owners(counts)), size=len(counts))


@compiled("size")
def _normalize(log_weights: Array, fallback: Array | None, node: Array | np.ndarray, size: int) -> Array:
    node = jax.lax.optimization_barrier(node)
    uniform = jnp.zeros((), log_weights.dtype)
    for substitute in [uniform] if fallback is None else [fallback, uniform]:
        top = jax.ops.segment_max(log_weights, node, size, indices_are_sorted=True)[node]
        log_weights = jnp.where(top == -jnp.inf, substitute, log_weights)
    log_weights -= jnp.where(top == -jnp.inf, 0, top)  # first, so that large weights keep their digits
    return log_weights - jnp.log(jax.ops.segment_sum(jnp.exp(log_weights), node, size, indices_are_sorted=True))[node]
