"""Trains on random rows in compiled rounds, and keeps the best round on validation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jspn.model.params import default_float
from jspn.structure.training_data import TrainingData

CONCENTRATION = 32  # the variance of a bootstrap weight is 1 over this


class Rounds(NamedTuple):
    batch_size: int
    length: int  # steps between validations
    most: int
    patience: int  # rounds without a new best


class Trained(NamedTuple):
    state: Any
    steps: int  # all that were taken


def draw_rows(weight: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in random order, each as nearly in proportion to its weight as ``count`` allows."""
    order = rng.permutation(len(weight))
    ends = np.cumsum(weight[order])
    drawn = np.searchsorted(ends, (np.arange(count) + rng.random()) * (ends[-1] / count), "right")
    return rng.permutation(order[np.minimum(drawn, len(order) - 1)])


def at_most(data: TrainingData, count: int, rng: np.random.Generator) -> TrainingData:
    """All rows if there are at most ``count`` distinct ones, and otherwise a sample of that many."""
    if len(data.x) <= count:
        return data
    rows, repeats = np.unique(draw_rows(data.weight, count, rng), return_counts=True)
    return data._replace(x=data.x[rows], weight=repeats * min(data.weight.sum() / count, 1.0))


def reweighted(data: TrainingData, rng: np.random.Generator) -> TrainingData:
    """A Bayesian bootstrap, but milder: repeats of a row would pass for dependence between its cells."""
    return data._replace(weight=rng.gamma(CONCENTRATION * data.weight) / CONCENTRATION + 1e-6 * data.weight)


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
    best, best_score, best_round, done = state, score(state), 0, 0
    while done < rounds.most and done - best_round < rounds.patience:
        rows = draw_rows(data.weight, rounds.length * rounds.batch_size, rng)
        state = run(state, centred(data, rows.reshape(rounds.length, -1)))
        done += 1
        if (latest := score(state)) > best_score or best_score == -np.inf:  # never true of a NaN
            best, best_score, best_round = state, latest, done
    return Trained(best, done * rounds.length)
