"""Trains the decoder of a continuous mixture, and then the finite mixture that stands for it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.training_data import TrainingData
from jspn.learning.held_out import mean_of_possible
from jspn.learning.resampling import at_most
from jspn.learning.rounds import STOPPING_ROWS, Rounds, centred, train_in_rounds
from jspn.model.params import Model
from jspn.structure.continuous_mixture.decoder import Decoder
from jspn.structure.continuous_mixture.merging import Merged, even_log_shares, merged, unmerged

LEARNING_RATE, ROUND, PATIENCE = 5e-3, 50, 5
TUNING_RATE, TUNING_ROWS, TUNING_PATIENCE = 5e-3, 256, 1
POINTS_FOR_A_COMPONENT, MAX_POINTS = 32, 16_384
AVERAGING = 0.02  # the share of the latest weights in their running mean, which is what is kept
CHUNK = 256  # rows that are scored at a time


class Training(NamedTuple):
    max_steps: int
    learning_rate: float = LEARNING_RATE
    points: int = 512  # of the integral, in a step
    batch_size: int = 128
    weight_decay: float = 0.0  # of the heads' matrices; the hidden layers get half


class FixedMixture:
    """A decoder with its weights and its components. It can be scored without building its circuit."""

    merged: Merged  # from `train`, which comes first

    def __init__(self, decoder: Decoder, num_components: int, rng: np.random.Generator) -> None:
        self.decoder, self.num_components, self.rng = decoder, num_components, rng
        count = max(min(POINTS_FOR_A_COMPONENT * num_components, MAX_POINTS), num_components)
        self.points, self.weights = decoder.points(count, rng), decoder.init(rng)
        self._hidden, self._components = jax.jit(decoder.hidden), jax.jit(decoder.components)
        self._log_prob = jax.jit(decoder.log_prob)

    def train(self, data: TrainingData, valid: TrainingData, training: Training) -> int:
        """Trains the decoder, and gives the number of steps that it took."""
        import optax

        decoder, points, sample = self.decoder, self.points[: training.points], at_most(valid, STOPPING_ROWS, self.rng)
        adam = optax.adam(training.learning_rate, b2=0.99)

        def loss(weights: Any, points: Array, x: Array) -> Array:
            hidden = decoder.hidden(weights, points)
            log_shares = jnp.asarray(even_log_shares(len(hidden), hidden.dtype))
            return -decoder.log_prob(decoder.components(weights, hidden), log_shares, x).mean()

        def update(state: Any, x: Array) -> Any:
            weights, average, moments, key = state
            key, shift = jax.random.split(key)
            shifted = (points + jax.random.uniform(shift, (1, decoder.latent_dim), points.dtype)) % 1
            steps, moments = adam.update(jax.grad(loss)(weights, shifted, x), moments)
            weights = decoder.shrunk(
                optax.apply_updates(weights, steps), training.learning_rate * training.weight_decay
            )
            return weights, optax.incremental_update(weights, average, AVERAGING), moments, key

        def score(state: Any) -> float:
            log_probs = self._log_probs(state[1], unmerged(self._hidden(state[1], points)), sample)
            return mean_of_possible(log_probs, sample.weight)

        state: tuple[Any, ...] = (
            self.weights,
            self.weights,
            jax.jit(adam.init)(self.weights),
            jax.random.key(self.rng.integers(2**31)),
        )
        rounds = _rounds(training.max_steps, training.batch_size, PATIENCE)
        (_, self.weights, *_), steps = train_in_rounds(update, state, score, data, rounds, self.rng)
        positions = partial(jax.jit(decoder.positions), self.weights)
        self.merged = merged(np.asarray(self._hidden(self.weights, self.points)), positions, self.num_components)
        return steps

    def tune(self, data: TrainingData, valid: TrainingData, max_steps: int) -> int:
        """Trains the merged components' hidden units and shares, with the decoder fixed. Gives the steps it took."""
        import optax

        decoder, adam = self.decoder, optax.adam(TUNING_RATE, b2=0.99)
        sample = at_most(valid, STOPPING_ROWS, self.rng)

        def loss(mixture: tuple[Array, Array], weights: Any, x: Array) -> Array:
            centres, log_shares = mixture
            return -decoder.log_prob(decoder.components(weights, centres), jax.nn.log_softmax(log_shares), x).mean()

        def update(state: Any, x: Array) -> Any:
            mixture, moments, weights = state
            steps, moments = adam.update(jax.grad(loss)(mixture, weights, x), moments)
            centres, log_shares = optax.apply_updates(mixture, steps)
            return (centres, jax.nn.log_softmax(log_shares)), moments, weights

        def score(state: Any) -> float:
            return mean_of_possible(self._log_probs(self.weights, Merged(*state[0]), sample), sample.weight)

        start, rounds = tuple(self.merged), _rounds(max_steps, TUNING_ROWS, TUNING_PATIENCE)
        state = start, jax.jit(adam.init)(start), self.weights
        (mixture, *_), steps = train_in_rounds(update, state, score, data, rounds, self.rng)
        self.merged = Merged(*map(np.asarray, mixture))
        return steps

    def log_probs(self, data: TrainingData) -> np.ndarray:
        return self._log_probs(self.weights, self.merged, data)

    def model(self) -> Model:
        return self.decoder.model(self._components(self.weights, self.merged.centres), self.merged.log_shares)

    def _log_probs(self, weights: Any, mixture: Merged, data: TrainingData) -> np.ndarray:
        components = self._components(weights, mixture.centres)
        chunks = np.resize(np.arange(len(data.x)), (-(-len(data.x) // CHUNK), CHUNK))
        values = [self._log_prob(components, mixture.log_shares, centred(data, rows)) for rows in chunks]
        return np.concatenate(values, dtype=float)[: len(data.x)]


def _rounds(max_steps: int, batch_size: int, patience: int) -> Rounds:
    length = min(ROUND, max_steps)
    return Rounds(batch_size, length, max_steps // length, patience)
