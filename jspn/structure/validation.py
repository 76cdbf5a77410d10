"""Training and validation rows, for the learners that need both."""

import warnings
from typing import Any

import numpy as np

from jspn.data.batch import as_batch
from jspn.data.columns import as_numbers
from jspn.data.schema import Schema, check_weight_shape, check_weights
from jspn.data.sources import Piece, merge_repeats
from jspn.errors import DataError
from jspn.structure.training_data import TrainingData

SHARE, MAX_HELD_OUT = 0.15, 10_000


def with_validation(data: TrainingData, valid: Any, rng: np.random.Generator) -> tuple[TrainingData, TrainingData]:
    """Checks ``valid``, or else holds out some of ``data``."""
    if valid is None:
        return _split(data, rng)
    try:
        return data, _checked(data, valid)
    except DataError as error:
        raise DataError(f"in valid, {error}") from None


def _split(data: TrainingData, rng: np.random.Generator) -> tuple[TrainingData, TrainingData]:
    """A weight counts as repeats, so copies of one row may go to both sides."""
    share = min(SHARE, MAX_HELD_OUT / min(data.weight.sum(), 100 * len(data.x)))
    fraction, whole = np.modf(data.weight)
    held = rng.binomial(whole.astype(np.int64), share) + fraction * (rng.random(len(whole)) < share)
    parts = [data._replace(x=data.x[weight > 0], weight=weight[weight > 0]) for weight in (data.weight - held, held)]
    return (parts[0], parts[1]) if len(parts[0].x) and len(parts[1].x) else (data, data)


def _checked(data: TrainingData, valid: Any) -> TrainingData:
    batch, schema = as_batch(valid), Schema(data.variables)
    x = np.asarray(schema.matrix(as_numbers(batch.x, data.variables, "missing"))[0])
    try:
        as_numbers(batch.x, data.variables)
    except DataError as error:
        cause = str(error).partition(";")[0]
        warnings.warn(f"in valid, {cause}; such cells are treated as missing", stacklevel=4)
    weight = np.ones(len(x)) if batch.weight is None else np.asarray(batch.weight, float)
    check_weight_shape(weight, len(x))
    check_weights(weight)
    if not weight.any():
        raise DataError("every row has weight 0")
    schema.encode(x, float, weight)  # checks the domains
    x, weight = merge_repeats(Piece(x[weight > 0].astype(data.x.dtype), weight[weight > 0]))
    return data._replace(x=x, weight=weight)


def mean_of_possible(log_probs: np.ndarray, weight: np.ndarray) -> float:
    """The mean log-likelihood. A row outside a leaf's fixed support counts as 0, so that it hides no progress."""
    return float(np.where(log_probs == -np.inf, 0, log_probs) @ weight / weight.sum())
