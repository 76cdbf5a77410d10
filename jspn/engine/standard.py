"""Small work on a small circuit runs on a plan of standard shapes, whose compiled code all such circuits share."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jspn.engine.kernels import Statistics
from jspn.engine.planner.layout import fits_standard
from jspn.engine.planner.padding import STANDARD
from jspn.model.circuit import Circuit
from jspn.model.compiled import is_eager
from jspn.model.params import Params

MAX_ROWS = 2**14  # more rows repay code that is compiled for the one circuit, and optimised
MAX_KEPT_ROWS = 2**11  # the same, where many passes will follow
CHUNK_ROWS = 512


def is_small_work(circuit: Circuit, num_rows: int, is_kept: bool = False) -> bool:
    return num_rows <= (MAX_KEPT_ROWS if is_kept else MAX_ROWS) and is_eager() and fits_standard(circuit)


def padded_params(params: Params) -> Params:
    """With further weights of 1, and each family's last leaf repeated."""
    given = np.asarray(params.log_weights)
    log_weights = np.zeros(STANDARD.weights, given.dtype)
    log_weights[: len(given)] = given
    leaves = jax.tree.map(lambda array: np.asarray(array).take(range(STANDARD.leaves), 0, mode="clip"), params.leaves)
    return Params(log_weights, leaves or {})  # type: ignore[arg-type]


def padded_columns(array: np.ndarray) -> np.ndarray:
    """With zeros for the further variables, on the last axis."""
    result = np.zeros((*array.shape[:-1], STANDARD.variables), array.dtype)
    result[..., : array.shape[-1]] = array
    return result


def without_padding(circuit: Circuit, total: Any) -> Any:
    if not isinstance(total, Statistics):
        return total
    leaves = {
        leaf_set.name: jax.tree.map(itemgetter(slice(len(circuit.nodes_of(index)))), total.leaves[leaf_set.name])
        for index, leaf_set in enumerate(circuit.leaf_sets)
    }
    return total._replace(counts=total.counts[: circuit.num_weights], leaves=leaves)
