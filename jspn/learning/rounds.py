"""Trains on random rows in compiled rounds, and keeps the best round on validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jspn.columns.training_data import TrainingData
from jspn.learning.resampling import draw_rows
from jspn.model.params import default_float

STOPPING_ROWS = 2048  # as many validation rows decide when to stop


class Rounds(NamedTuple):
    batch_size: int
    length: int  # steps between validations
    most: int
    patience: int  # rounds without a new best


class Trained(NamedTuple):
    state: Any
    steps: int  # all that were taken


def centred(data: TrainingData, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Cells as compiled code takes them."""
    offset = np.array([variable.offset for variable in data.variables])
    return (data.x[rows] - offset if offset.any() else data.x[rows]).astype(default_float(), copy=False)


def train_in_rounds(
    update: Callable[[Any, Array], Any],
    state: Any,
    score: Callable[[Any], float],
    data: TrainingData,
    rounds: Rounds,
    rng: np.random.Generator,
) -> Trained:
    """Calls ``update(state, cells)`` until ``score(state)`` stops rising. The start is a candidate too."""
    run = jax.jit(lambda state, batches: lax.scan(lambda s, cells: (update(s, cells), None), state, batches)[0])
    (rng,) = rng.spawn(1)  # rounding can change when this stops, and that must not shift what is drawn after it
    best, best_score, best_round, done = state, score(state), 0, 0
    while done < rounds.most and done - best_round < rounds.patience:
        rows = draw_rows(data.weight, rounds.length * rounds.batch_size, rng)
        state = run(state, centred(data, rows.reshape(rounds.length, -1)))
        done += 1
        if (latest := score(state)) > best_score:  # never true of a NaN
            best, best_score, best_round = state, latest, done
    return Trained(best, done * rounds.length)
