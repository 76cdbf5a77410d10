"""The two steps of Adam that train a continuous mixture: on its decoder, and on its merged components."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.learning.rounds import Trainer
from jspn.structure.continuous_mixture.decoder import Decoder
from jspn.structure.continuous_mixture.merging import Merged, even_log_shares

if TYPE_CHECKING:
    import optax

TUNING_RATE = 5e-3
AVERAGING = 0.02  # the share of the latest weights in their running mean, which is what is kept


class Learning(NamedTuple):
    """The state of a decoder in training."""

    weights: Any
    average: Any
    moments: Any
    key: Array


def _adam(learning_rate: float | Array) -> "optax.GradientTransformation":
    import optax

    return optax.adam(learning_rate, b2=0.99)


def first_moments(weights: Any) -> Any:
    """Adam's zeros, made in NumPy so that nothing compiles."""
    return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), jax.eval_shape(_adam(1.0).init, weights))


def _decoder_step(
    state: Learning, x: Array, decoder: Decoder, points: Array, learning_rate: Array, weight_decay: Array
) -> Learning:
    """The integral is taken over the points, shifted at random."""
    import optax

    key, shift_key = jax.random.split(state.key)
    shifted = (points + jax.random.uniform(shift_key, (1, points.shape[1]), points.dtype)) % 1
    log_shares = jnp.asarray(even_log_shares(len(points), points.dtype))

    def loss(weights: Any) -> Array:
        return -decoder.log_prob(decoder.components(weights, decoder.hidden(weights, shifted)), log_shares, x).mean()

    moves, moments = _adam(learning_rate).update(jax.grad(loss)(state.weights), state.moments)
    weights = decoder.shrunk(optax.apply_updates(state.weights, moves), learning_rate * weight_decay)
    return Learning(weights, optax.incremental_update(weights, state.average, AVERAGING), moments, key)


def _component_step(state: tuple[Merged, Any], x: Array, decoder: Decoder, weights: Any) -> tuple[Merged, Any]:
    import optax

    def loss(mixture: Merged) -> Array:
        components = decoder.components(weights, mixture.centres)
        return -decoder.log_prob(components, jax.nn.log_softmax(mixture.log_shares), x).mean()

    mixture, moments = state
    moves, moments = _adam(TUNING_RATE).update(jax.grad(loss)(mixture), moments)
    centres, log_shares = optax.apply_updates(mixture, moves)
    return Merged(centres, jax.nn.log_softmax(log_shares)), moments


DECODER_TRAINER, COMPONENT_TRAINER = Trainer(_decoder_step), Trainer(_component_step)
