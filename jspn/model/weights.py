"""Operations on the weights of each sum node and table."""

import jax
import jax.numpy as jnp
from jax import Array

from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.segments import Segments, Stretch


def normalize_locally(circuit: Circuit, log_weights: Array, fallback: Array | None = None) -> Array:
    """Scales the weights of each sum node and table to add up to 1.

    Args:
        circuit: The owner of the weights.
        log_weights: Of shape (weights,).
        fallback: The log-weights for a node whose own are all zero. Failing those, it is uniform.

    >>> np.exp(jspn.normalize_locally(circuit, jnp.zeros(10))).round(2).tolist()[:4]
    [0.5, 0.5, 0.5, 0.5]
    """
    counts = circuit.weight_counts
    segments = circuit.derived_arrays("segments", lambda: Segments.of(counts[counts > 0]))
    return _normalize(log_weights, fallback, segments)


@compiled()
def _normalize(log_weights: Array, fallback: Array | None, segments: Segments) -> Array:
    def normalized(nodes: Stretch, own: Array, fallback: Array | None = None) -> Array:
        top = nodes.max(own)
        if fallback is not None:
            own = jnp.where(nodes.spread(top == -jnp.inf), fallback, own)
            top = jnp.where(top == -jnp.inf, nodes.max(fallback), top)
        # The largest is subtracted first, so that large weights keep their digits.
        own = jnp.where(nodes.spread(top == -jnp.inf), 0, own - nodes.spread(jnp.where(top == -jnp.inf, 0, top)))
        return own - nodes.spread(jnp.log(nodes.sum(jnp.exp(own))))

    vectors = [log_weights] if fallback is None else [log_weights, fallback]
    return jax.lax.optimization_barrier(segments).each(normalized, *vectors)
