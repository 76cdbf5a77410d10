"""Small work on a small circuit runs on a plan of standard shapes, whose compiled code all such circuits share."""

from operator import itemgetter
from typing import Any

import jax
import numpy as np

from jspn.engine.planner.layout import fits_standard
from jspn.engine.planner.padding import STANDARD
from jspn.engine.sizes import chosen_sizes, limits
from jspn.engine.statistics import Statistics
from jspn.model.circuit import Circuit
from jspn.model.compiled import is_eager
from jspn.model.params import Params, precision_of

MAX_ROWS = 2**14  # more rows repay code that is compiled for the one circuit, and optimised
MAX_KEPT_ROWS = 2**11  # the same, where many passes will follow
CHUNK_ROWS = 512


def is_small_work(circuit: Circuit, num_rows: int, is_kept: bool = False) -> bool:
    """Its parameters are padded on the host, so an accelerator has none."""
    is_default_cpu = limits().is_cpu and not any(chosen_sizes())
    is_few = num_rows <= (MAX_KEPT_ROWS if is_kept else MAX_ROWS)
    return is_few and is_default_cpu and is_eager() and fits_standard(circuit)


def padded_params(params: Params) -> Params:
    """With further weights of 1, and each family's last leaf repeated."""
    dtype = precision_of(params)
    log_weights = np.zeros(STANDARD.weights, dtype)
    log_weights[: len(params.log_weights)] = np.asarray(params.log_weights)
    leaves = jax.tree.map(
        lambda own: np.asarray(own, dtype).take(range(STANDARD.leaves), 0, mode="clip"), params.leaves
    )
    return Params(log_weights, leaves or {})  # type: ignore[arg-type]


def padded_columns(array: np.ndarray) -> np.ndarray:
    """With zeros for the further variables, on the last axis."""
    result = np.zeros((*array.shape[:-1], STANDARD.variables), array.dtype)
    result[..., : array.shape[-1]] = array
    return result


def total_of_parts(circuit: Circuit, parts: list[Any], dtype: np.dtype) -> Any:
    """The sum of the chunks' results, without its padding. NumPy does this, which compiles nothing."""
    total = jax.tree.map(lambda *each: np.sum(each, 0, float).astype(dtype), *parts)
    if isinstance(total, Statistics):
        leaves = {
            leaf_set.name: jax.tree.map(itemgetter(slice(len(circuit.nodes_of(index)))), total.leaves[leaf_set.name])
            for index, leaf_set in enumerate(circuit.leaf_sets)
        }
        total = total._replace(counts=total.counts[: circuit.num_weights], leaves=leaves)
    return jax.device_put(total)
