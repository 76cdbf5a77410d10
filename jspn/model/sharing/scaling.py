"""Normalises the leaves that read shared weights, and fits what they share to expected counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.derivatives import safe_log, times
from jspn.model.circuit import Circuit
from jspn.model.segments import Stretch
from jspn.model.sharing.shared_weights import log_products

SCALING_STEPS = 16


def has_scales(circuit: Circuit) -> bool:
    return circuit.derived("has scales", lambda: bool(circuit.is_scaled.any()))


class Readers(NamedTuple):
    scale: AnyArray  # (readers,): the position of each one's own log-weight
    factors: AnyArray  # (weights of the readers, most factors): positions in ``log_weights``
    weights: Stretch  # of each reader

    @classmethod
    def of(cls, circuit: Circuit) -> "Readers":
        def make() -> Readers:
            nodes = np.flatnonzero(circuit.is_scaled & circuit.is_owner)
            owner = np.repeat(np.arange(len(nodes), dtype=np.int32), circuit.weights_read[nodes])
            factors = circuit.factors_of(circuit.weights_of(nodes))[:, 1:]
            return cls(circuit.weight_offsets[nodes].astype(np.int32), factors, Stretch.scattered(owner, len(nodes)))

        return circuit.derived_arrays("readers", make)

    def unscaled(self, log_weights: Array) -> Array:
        return jnp.asarray(log_products(log_weights, self.factors))


@compiled()
def with_normalized_readers(readers: Readers, log_weights: Array) -> Array:
    """Sets each scale so that the weights of its reader add up to 1, unless they are all 0."""
    log_mass = readers.weights.logsumexp(readers.unscaled(log_weights))
    return log_weights.at[readers.scale].set(jnp.where(log_mass == -jnp.inf, 0, -log_mass))


@compiled()
def fitted_to_counts(
    readers: Readers, counts: Array, old: Array, proportions: Array, is_frozen: AnyArray | bool = False
) -> Array:
    """``proportions``, with shared entries that raise the likelihood of the counts above what the ``old`` ones give.

    Experts that each took the proportions of the counts would together be far too sure. So this is generalised
    iterative scaling (Darroch and Ratcliff, 1972): each entry moves by the ratio of its count to its expected count.
    """
    most_factors, totals = readers.factors.shape[1], counts[readers.scale]

    def expected_counts(log_weights: Array) -> Array:
        return jax.grad(lambda y: times(totals, readers.weights.logsumexp(readers.unscaled(y))).sum())(log_weights)

    def step(log_weights: Array, _: None) -> tuple[Array, None]:
        expected = expected_counts(log_weights)
        log_ratio = safe_log(counts) - jnp.log(jnp.where(expected > 0, expected, 1))
        return jnp.where(
            (expected > 0) & ~jnp.asarray(is_frozen), log_weights + log_ratio / most_factors, log_weights
        ), None

    start = jnp.where(
        (old == -jnp.inf) & (counts > 0) & ~jnp.asarray(is_frozen), proportions, old
    )  # smoothing revives a zero
    is_shared = jnp.zeros(len(old) + 1, bool).at[readers.factors].set(True)[:-1]
    return jnp.where(is_shared, lax.scan(step, start, length=SCALING_STEPS)[0], proportions)
