"""Trains the decoder of a continuous mixture, and then the finite mixture that stands for it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jspn.columns.training_data import TrainingData
from jspn.learning.held_out import mean_of_possible
from jspn.learning.resampling import at_most
from jspn.learning.rounds import STOPPING_ROWS, Rounds, centred, train_in_rounds
from jspn.model.params import Model, default_float
from jspn.structure.chow_liu.forest import Forest
from jspn.structure.continuous_mixture.decoder import Decoder
from jspn.structure.continuous_mixture.heads import OWN_RATE
from jspn.structure.continuous_mixture.merging import Merged, merged, unmerged
from jspn.structure.continuous_mixture.steps import COMPONENT_TRAINER, DECODER_TRAINER, Learning, first_moments

LATENT_DIM = 8
LEARNING_RATE, ROUND, PATIENCE = 5e-3, 50, 5
TUNING_ROWS, TUNING_PATIENCE = 256, 1
POINTS_FOR_A_COMPONENT, MAX_POINTS = 32, 16_384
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

    def __init__(
        self,
        data: TrainingData,
        valid: TrainingData,
        forest: Forest,
        num_components: int,
        rng: np.random.Generator,
        latent_dim: int = LATENT_DIM,
        own_rate: float = OWN_RATE,
    ) -> None:
        self.data, self.valid, self.forest, self.num_components, self.rng = data, valid, forest, num_components, rng
        self.decoder = Decoder.of(data, valid, forest, own_rate)
        count = max(min(POINTS_FOR_A_COMPONENT * num_components, MAX_POINTS), num_components)
        self.points, self.weights = _sobol_points(count, latent_dim, rng), self.decoder.init(latent_dim, rng)

    def train(self, training: Training) -> int:
        """Trains the decoder, and gives the number of steps that it took."""
        decoder, points = self.decoder, self.points[: training.points]
        sample = at_most(self.valid, STOPPING_ROWS, self.rng)

        def score(state: Learning) -> float:
            log_probs = self._log_probs(state.average, unmerged(decoder.hidden(state.average, points)), sample)
            return mean_of_possible(log_probs, sample.weight)

        key = jax.random.key(self.rng.integers(2**31))
        start = Learning(self.weights, self.weights, first_moments(self.weights), key)
        rounds = _rounds(training.max_steps, training.batch_size, PATIENCE)
        constants = decoder, points, float(training.learning_rate), float(training.weight_decay)
        best, steps = train_in_rounds(DECODER_TRAINER, start, score, self.data, rounds, self.rng, *constants)
        self.weights = best.average
        hidden = np.asarray(decoder.hidden(self.weights, self.points))
        self.merged = merged(hidden, partial(decoder.positions, self.weights), self.num_components)
        return steps

    def tune(self, max_steps: int) -> int:
        """Trains the merged components' hidden units and shares, with the decoder fixed. Gives the steps it took."""
        sample = at_most(self.valid, STOPPING_ROWS, self.rng)

        def score(state: tuple[Merged, Any]) -> float:
            return mean_of_possible(self._log_probs(self.weights, state[0], sample), sample.weight)

        start, rounds = (self.merged, first_moments(self.merged)), _rounds(max_steps, TUNING_ROWS, TUNING_PATIENCE)
        constants = self.decoder, self.weights
        (best, _), steps = train_in_rounds(COMPONENT_TRAINER, start, score, self.data, rounds, self.rng, *constants)
        self.merged = Merged(*map(np.asarray, best))
        return steps

    def valid_log_probs(self) -> np.ndarray:
        return self._log_probs(self.weights, self.merged, self.valid)

    def model(self) -> Model:
        components = self.decoder.components(self.weights, self.merged.centres)
        return self.decoder.model(components, np.asarray(self.merged.log_shares), self.forest, self.data.variables)

    def _log_probs(self, weights: Any, mixture: Merged, data: TrainingData) -> np.ndarray:
        components = self.decoder.components(weights, mixture.centres)
        chunks = np.resize(np.arange(len(data.x)), (-(-len(data.x) // CHUNK), CHUNK))
        values = [self.decoder.log_prob(components, mixture.log_shares, centred(data, rows)) for rows in chunks]
        return np.concatenate(values, dtype=float)[: len(data.x)]


def _sobol_points(count: int, latent_dim: int, rng: np.random.Generator) -> np.ndarray:
    """In the unit cube."""
    from scipy.stats import qmc

    return qmc.Sobol(latent_dim, seed=rng).random_base2((count - 1).bit_length())[:count].astype(default_float())


def _rounds(max_steps: int, batch_size: int, patience: int) -> Rounds:
    length = min(ROUND, max_steps)
    return Rounds(batch_size, length, max_steps // length, patience)
