"""Continuous mixtures of tractable models (Correia et al., 2023)."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.bins import MAX_VALUES
from jspn.columns.declarations import Declarations
from jspn.columns.dependence import default_g_factor, g_statistics
from jspn.columns.training_data import TrainingData, training_data
from jspn.data.batch import Rows
from jspn.learning.held_out import mean_of_possible, with_validation
from jspn.learning.resampling import at_most
from jspn.learning.rounds import Rounds, centred, train_in_rounds
from jspn.model.params import Model
from jspn.settings import require_choice, require_count, require_positive
from jspn.structure.chow_liu.forest import NO_PARENT, Forest, chow_liu_forest
from jspn.structure.continuous_mixture.decoder import Decoder
from jspn.structure.continuous_mixture.merging import Merged, merged
from jspn.structure.learn_spn.clustering import cluster_table

LATENT_DIM, LEARNING_RATE, ROUND, PATIENCE = 8, 5e-3, 50, 5
POINTS_FOR_A_COMPONENT, MAX_POINTS = 32, 16_384
AVERAGING = 0.02  # the share of the latest weights in their running mean, which is what is kept
CHUNK, STOPPING_ROWS = 256, 2048  # rows that are scored at a time, and that decide when to stop
FOREST_ROWS, FOREST_CLUSTERS = 20_000, 8


class Training(NamedTuple):
    max_steps: int
    learning_rate: float = LEARNING_RATE
    points: int = 512  # of the integral, in a step
    batch_size: int = 128
    weight_decay: float = 0.0  # of the heads' matrices; the hidden layers get half


def continuous_mixture(
    train: Rows,
    valid: Rows | None = None,
    *,
    components: Literal["factorized", "chow_liu"] = "factorized",
    num_components: int = 1024,
    latent_dim: int = LATENT_DIM,
    max_steps: int = 4000,
    learning_rate: float = LEARNING_RATE,
    seed: int = 0,
    variables: Declarations = None,
) -> Model:
    """p(x) = ∫ p(x | φ(z)) N(z) dz, where a small network φ gives the parameters of a simple model.

    Adam trains φ with the integral taken over randomly shifted Sobol points, until the validation
    likelihood stops rising. Many points are then merged into fewer components by k-means, which gives an
    ordinary, normalised circuit.

    Args:
        train: As in `learn_spn`. Columns may be of any kind, and cells may be missing.
        valid: By default, 15% of ``train`` is held out.
        components: ``"chow_liu"`` joins columns along one forest. It can join only discrete
            columns with at most 16 values and no missing cell; the others stay factorised.
        num_components: More is better, and gives a larger circuit.
        latent_dim: The dimension of z.
        max_steps: Of Adam, on 128 rows each.
        learning_rate: Of Adam.
        seed: The same seed gives the same model.
        variables: As in `learn_spn`.

    >>> model = jspn.continuous_mixture([[0, 0], [1, 1]] * 50, num_components=16, max_steps=200)
    >>> bool(jspn.log_prob(*model, [1, 1]) > np.log(0.4))
    True
    """
    require_choice(("factorized", "chow_liu"), components=components)
    require_count(1, num_components=num_components, latent_dim=latent_dim, max_steps=max_steps)
    require_positive(learning_rate=learning_rate)
    rng = np.random.default_rng(seed)
    data, held_out = with_validation(training_data(train, variables), valid, rng)
    forest = (
        residual_forest(data, held_out, rng) if components == "chow_liu" else Forest.without_edges(len(data.variables))
    )
    mixture = FixedMixture(Decoder(data, forest, latent_dim), num_components, rng)
    mixture.train(data, held_out, Training(max_steps, learning_rate))
    return mixture.model()


class FixedMixture:
    """A decoder with its weights and its components. It can be scored without building its circuit."""

    def __init__(self, decoder: Decoder, num_components: int, rng: np.random.Generator) -> None:
        self.decoder, self.num_components, self.rng = decoder, num_components, rng
        count = max(min(POINTS_FOR_A_COMPONENT * num_components, MAX_POINTS), num_components)
        self.points, self.weights = decoder.points(count, rng), decoder.init(rng)
        self._hidden, self._components = jax.jit(decoder.hidden), jax.jit(decoder.components)
        self._log_prob = jax.jit(decoder.log_prob)
        self.merged = merged(np.asarray(self._hidden(self.weights, self.points))[:num_components], num_components)

    def train(self, data: TrainingData, valid: TrainingData, training: Training) -> int:
        """Gives the number of steps that it took."""
        import optax

        decoder, points, sample = self.decoder, self.points[: training.points], at_most(valid, STOPPING_ROWS, self.rng)
        adam, even = (
            optax.adam(training.learning_rate, b2=0.99),
            np.full(len(points), -np.log(len(points)), points.dtype),
        )

        def loss(weights: Any, points: Array, x: Array) -> Array:
            components = decoder.components(weights, decoder.hidden(weights, points))
            return -decoder.log_prob(components, jnp.asarray(even), x).mean()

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
            log_probs = self._log_probs(state[1], Merged(self._hidden(state[1], points), even), sample)
            return mean_of_possible(log_probs, sample.weight)

        state = self.weights, self.weights, jax.jit(adam.init)(self.weights), jax.random.key(self.rng.integers(2**31))
        length = min(ROUND, training.max_steps)
        rounds = Rounds(training.batch_size, length, training.max_steps // length, PATIENCE)
        (_, self.weights, *_), steps = train_in_rounds(update, state, score, data, rounds, self.rng)
        self.merged = merged(np.asarray(self._hidden(self.weights, self.points)), self.num_components)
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


def residual_forest(data: TrainingData, valid: TrainingData, rng: np.random.Generator) -> Forest:
    """A Chow-Liu forest of the dependence that is left within clusters, since the mixture explains the rest."""
    is_complete = ~np.isnan(data.x).any(0) & ~np.isnan(valid.x).any(0)
    joined = np.flatnonzero(data.is_table & (data.table_sizes <= MAX_VALUES) & is_complete)
    order, parent = Forest.without_edges(len(data.variables))
    if len(joined) > 1:
        data, excess = at_most(data, FOREST_ROWS, rng), np.zeros((len(joined), len(joined)), np.float32)
        label = cluster_table(data, FOREST_CLUSTERS, rng)
        for cluster in range(label.max() + 1):
            g, sizes = g_statistics(data.x[label == cluster][:, joined], data.weight[label == cluster], 1.0)
            excess += g - np.outer(sizes - 1, sizes - 1)  # chance alone gives about the degrees of freedom
        forest = chow_liu_forest(excess, np.ones(len(joined), bool), 4 * default_g_factor(len(joined)))
        order[joined] = joined[forest.order]
        parent[joined] = np.where(forest.parent == NO_PARENT, NO_PARENT, joined[forest.parent])
    return Forest(order, parent)
