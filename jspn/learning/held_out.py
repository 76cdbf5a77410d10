"""Training and validation rows, for the learners that need both."""

import warnings
from collections.abc import Sequence

import numpy as np

from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.data.schema import Schema
from jspn.door.checks import check_not_empty
from jspn.door.rows import checked_rows
from jspn.errors import DataError, UnknownLabelError
from jspn.variables.variable import Variable

SHARE, MAX_HELD_OUT = 0.15, 10_000
MAX_HELD_OUT_ADAPTIVE = 1500  # such models gain more from further rows to learn from


def with_validation(
    data: TrainingData, valid: Rows | None, rng: np.random.Generator
) -> tuple[TrainingData, TrainingData]:
    """Checks ``valid``, or else holds out some of ``data``."""
    if valid is None:
        return split(data, rng, MAX_HELD_OUT_ADAPTIVE if data.is_mixed else MAX_HELD_OUT)
    return data, data.with_rows(*validation_rows(valid, data.variables))


def split(data: TrainingData, rng: np.random.Generator, most: int) -> tuple[TrainingData, TrainingData]:
    """A weight counts as repeats, so copies of one row may go to both sides."""
    share = min(SHARE, most / min(data.weight.sum(), 100 * len(data.x)))
    fraction, whole = np.modf(data.weight)
    held = rng.binomial(whole.astype(np.int64), share) + fraction * (rng.random(len(whole)) < share)
    parts = [data._replace(x=data.x[weight > 0], weight=weight[weight > 0]) for weight in (data.weight - held, held)]
    return (parts[0], parts[1]) if len(parts[0].x) and len(parts[1].x) else (data, data)


def validation_rows(valid: Rows, variables: Sequence[Variable]) -> tuple[np.ndarray, np.ndarray]:
    """The checked cells and their weights. A label that training did not show is treated as missing."""
    schema = Schema(variables)
    with DataError.within("valid"):
        try:
            x, weight = checked_rows(valid, schema)
        except UnknownLabelError as error:
            x, weight = checked_rows(valid, schema, unknown="missing")
            cause = str(error).partition(";")[0]
            warnings.warn(f"in valid, {cause}; such cells are treated as missing", stacklevel=4)
        check_not_empty(len(x), weight.sum())
    return x, weight


def mean_of_possible(log_probs: np.ndarray, weight: np.ndarray) -> float:
    """The mean log-likelihood. A row outside a leaf's fixed support counts as 0, so that it hides no progress."""
    return float(np.where(log_probs == -np.inf, 0, log_probs) @ weight / weight.sum())
