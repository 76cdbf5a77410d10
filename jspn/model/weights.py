"""Operations on the weights of each sum node and table."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.derivatives import in_any, safe_log
from jspn.errors import NO_COMPLEX, StructureError
from jspn.model.circuit import Circuit
from jspn.model.segments import Segments, Stretch
from jspn.model.sharing.scaling import Readers, fitted_to_counts, has_scales, with_normalized_readers

MIN_WEIGHTS_FOR_SHORTCUT = 2**17  # fewer do not repay the compilation of both ways


def normalize_locally(circuit: Circuit, log_weights: Array, fallback: Array | None = None) -> Array:
    """Scales the weights of each sum node and table to add up to 1. The zeros of a constraint stay, or become, 0.

    Of a network, it scales each row of a conditional table, and any other table as a whole.

    Args:
        circuit: The owner of the weights.
        log_weights: Of shape (weights,).
        fallback: The log-weights for a node whose own are all zero. Failing those, it is uniform.

    >>> np.exp(jspn.normalize_locally(circuit, jnp.zeros(10))).round(2).tolist()[:4]
    [0.5, 0.5, 0.5, 0.5]
    """
    if np.iscomplexobj(log_weights):
        raise StructureError(f"the log-weights are complex, but {NO_COMPLEX}")
    return normalized_with_zeros(circuit, log_weights, circuit.hard_zeros_in(log_weights), fallback)


def normalized_with_zeros(
    circuit: Circuit, log_weights: Array, is_zero: AnyArray | None, fallback: Array | None = None
) -> Array:
    """`normalize_locally`, given the mask of the weights that must be 0."""
    if is_zero is None:
        return scaled_to_one(circuit, log_weights, fallback)
    return _with_scales(circuit, _normalize_beside_zeros(log_weights, fallback, is_zero, _segments_of(circuit)))


def scaled_to_one(circuit: Circuit, log_weights: Array, fallback: Array | None = None) -> Array:
    """`normalize_locally`, with no regard for a constraint."""
    return _with_scales(circuit, _normalize(log_weights, fallback, _segments_of(circuit)))


def log_proportions(circuit: Circuit, counts: Array, fallback: Array, smoothing: float = 0.0) -> Array:
    """The normalised log-weights under which counts, each plus ``smoothing``, are most likely: their proportions."""
    proportions = _log_proportions(counts, smoothing, fallback, _segments_of(circuit))
    if not has_scales(circuit):
        return proportions
    return scaled_to_one(circuit, fitted_to_counts(Readers.of(circuit), counts + smoothing, fallback, proportions))


def _with_scales(circuit: Circuit, log_weights: Array) -> Array:
    return with_normalized_readers(Readers.of(circuit), log_weights) if has_scales(circuit) else log_weights


def _segments_of(circuit: Circuit) -> Segments:
    return circuit.derived_arrays("segments", lambda: Segments.of(circuit.distribution_lengths))


@compiled()
def _log_proportions(counts: Array, smoothing: float, fallback: Array, segments: Segments) -> Array:
    counts += smoothing

    def of_nodes(nodes: Stretch, own: Array) -> Array:
        return jnp.log(own) - nodes.spread(jnp.log(nodes.sum(own)))

    def all_positive() -> Array:
        return jax.lax.optimization_barrier(segments).each(of_nodes, counts)

    def in_general() -> Array:
        return _normalize(safe_log(counts), fallback, segments)

    if len(counts) < MIN_WEIGHTS_FOR_SHORTCUT:
        return in_general()
    return jax.lax.cond(in_any(~(counts.min() > 0)), in_general, all_positive)


@compiled()
def _normalize(log_weights: Array, fallback: Array | None, segments: Segments) -> Array:
    def normalized(nodes: Stretch, own: Array, fallback: Array | None = None) -> Array:
        top = nodes.max(jax.lax.stop_gradient(own))
        if fallback is not None:
            own = jnp.where(nodes.spread(top == -jnp.inf), fallback, own)
            top = jnp.where(top == -jnp.inf, nodes.max(jax.lax.stop_gradient(fallback)), top)
        # The largest is subtracted first, so that large weights keep their digits.
        own = jnp.where(nodes.spread(top == -jnp.inf), 0, own - nodes.spread(jnp.where(top == -jnp.inf, 0, top)))
        return own - nodes.spread(jnp.log(nodes.sum(jnp.exp(own))))

    vectors = [log_weights] if fallback is None else [log_weights, fallback]
    return jax.lax.optimization_barrier(segments).each(normalized, *vectors)


@compiled()
def _normalize_beside_zeros(
    log_weights: Array, fallback: Array | None, is_zero: Array | np.ndarray, segments: Segments
) -> Array:
    def masked(log_weights: Array) -> Array:
        return jnp.where(is_zero, -jnp.inf, log_weights)

    even = masked(jnp.zeros_like(log_weights))
    fallback = even if fallback is None else _normalize(masked(fallback), even, segments)
    return masked(_normalize(masked(log_weights), fallback, segments))
