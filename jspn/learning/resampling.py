"""Fewer rows, or other weights, drawn from the training rows."""

from collections.abc import Iterator

import numpy as np

from jspn.columns.training_data import TrainingData

CONCENTRATION = 32  # the variance of a bootstrap weight is 1 over this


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


def batches_in_epochs(weight: np.ndarray, size: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Without end. Of equal weights, each row comes about once before any comes again."""
    while True:
        yield from draw_rows(weight, size * max(round(len(weight) / size), 1), rng).reshape(-1, size)
