"""A kernel's result, summed over rows in any form."""

from collections.abc import Hashable
from typing import Protocol, TypeVar

import jax
import numpy as np

from jspn.data.batch import RowSource, as_batch
from jspn.data.evidence import Evidence
from jspn.engine.backends import backend
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.planner.sizes import chosen_sizes
from jspn.runtime.dataset import Dataset
from jspn.runtime.devices import summed_over_own_shards
from jspn.runtime.kernels import Kernel
from jspn.runtime.programs import program_for
from jspn.tables.observations import as_evidence
from jspn.tracing import is_eager, is_tracing

T = TypeVar("T")


class Total(Protocol):
    """Rows, as the one thing that an objective needs of them."""

    def __call__(self, kernel: Kernel[T], params: Params, hidden: np.ndarray | None = None) -> T:
        """The kernel's result summed over all rows, with the ``hidden`` columns missing."""


def total_over(circuit: Circuit, rows: RowSource | None, axis_name: Hashable = None) -> Total:
    """Streams concrete rows. Inside a compiled program they are one chunk, perhaps one shard of all."""
    if axis_name is not None or is_tracing(rows):
        return total_over_evidence(circuit, as_evidence(as_batch(rows), circuit.schema), axis_name)
    return Dataset(circuit, rows).total


def total_over_nothing(circuit: Circuit) -> Total:
    """Of the one row that has no cell, whose value is f(1). Training asks at every step, so it is kept."""
    if not is_eager() or not jax.sharding.get_abstract_mesh().empty:
        return total_over(circuit, None)
    key = "nothing known", default_float(), chosen_sizes(), backend()
    return circuit.derived(key, lambda: Dataset(circuit, None, keep=True)).total


def total_over_evidence(circuit: Circuit, evidence: Evidence, axis_name: Hashable = None) -> Total:
    def total(kernel: Kernel[T], params: Params, hidden: np.ndarray | None = None) -> T:
        result = summed_over_own_shards(kernel, program_for(circuit, evidence), params, evidence, hidden)
        return result if axis_name is None else jax.lax.psum(result, axis_name)

    return total
