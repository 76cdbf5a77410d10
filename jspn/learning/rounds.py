"""The training loop of the structure learners: compiled rounds of steps, of which the best on validation is kept."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Generic, NamedTuple, SupportsFloat, TypeVar

import jax
import numpy as np
from chex import ArrayTree
from jax import lax

from jspn.columns.training_data import TrainingData
from jspn.learning.resampling import draw_rows
from jspn.model.params import default_float

S = TypeVar("S")
STOPPING_ROWS = 2048  # as many validation rows decide when to stop


class Rounds(NamedTuple):
    batch_size: int
    length: int  # steps between validations
    most: int
    patience: int  # rounds without a new best


class Best(NamedTuple, Generic[S]):
    state: S
    score: float
    round: int  # counted from 0
    num_rounds: int  # that were scored


class Trainer(Generic[S]):
    """Compiles ``update(state, batch, *constants)`` once, for any number of runs."""

    def __init__(self, update: Callable[..., S]) -> None:
        def one_round(state: S, batches: ArrayTree, *constants: object) -> S:
            return lax.scan(lambda state, batch: (update(state, batch, *constants), None), state, batches)[0]

        self._one_round = jax.jit(one_round)

    def states(self, state: S, rounds: Iterable[object], *constants: object) -> Iterator[S]:
        """The state after each round, whose batches are stacked on a first axis."""
        for batches in rounds:
            state = jax.block_until_ready(self._one_round(state, batches, *constants))  # or Ctrl-C would wait for all
            yield state


def best_of(states: Iterable[S], score: Callable[[S], SupportsFloat], patience: int, min_gain: float = 0.0) -> Best[S]:
    """Stops after so many states in a row that gain no more than ``min_gain`` on the best. A NaN is never best."""
    best: Best[S] | None = None
    last_gain = 0
    for index, state in enumerate(states):
        latest = float(np.nan_to_num(float(score(state)), nan=-np.inf, neginf=-np.inf))
        last_gain = index if best is None or latest > best.score + min_gain else last_gain
        best = Best(state, latest, index, 0) if best is None or latest > best.score else best
        if index - last_gain >= patience:
            break
    assert best is not None
    return best._replace(num_rounds=index + 1)


def centred(data: TrainingData, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Cells as compiled code takes them."""
    offset = np.array([variable.offset for variable in data.variables])
    return (data.x[rows] - offset if offset.any() else data.x[rows]).astype(default_float(), copy=False)


def train_in_rounds(
    trainer: Trainer[S],
    state: S,
    score: Callable[[S], SupportsFloat],
    data: TrainingData,
    rounds: Rounds,
    rng: np.random.Generator,
    *constants: object,
) -> tuple[S, int]:
    """Takes steps on the cells of random rows until ``score(state)`` stops rising.

    Returns the best state, which may be the first, and the number of steps that were taken.
    """
    (rng,) = rng.spawn(1)  # rounding can change when this stops, and that must not shift what is drawn after it
    rows = (draw_rows(data.weight, rounds.length * rounds.batch_size, rng) for _ in range(rounds.most))
    states = trainer.states(state, (centred(data, each.reshape(rounds.length, -1)) for each in rows), *constants)
    best = best_of(chain([state], states), score, rounds.patience)
    return best.state, (best.num_rounds - 1) * rounds.length
