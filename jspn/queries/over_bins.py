"""A number for every bin of every adaptive column, as the kernels read it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.graph.ragged import offsets_of
from jspn.model.circuit import Circuit
from jspn.model.compiled import has_tracers
from jspn.model.params import default_float


class OverBins(NamedTuple):
    first: Any  # (variables,): where its numbers start, or −1 if it has none
    numbers: Any

    @classmethod
    def of(cls, circuit: Circuit, numbers: Mapping[int, Any]) -> "OverBins | None":
        """From the numbers of some variables. ``None`` if there are none."""
        if not numbers:
            return None
        first = np.full(circuit.num_variables, -1, np.int32)
        first[list(numbers)] = offsets_of(np.array(list(map(len, numbers.values()))))[:-1]
        xp: Any = jnp if has_tracers(numbers) else np
        return cls(first, xp.concatenate([each.astype(default_float()) for each in numbers.values()]))


def looked_up(table: OverBins | None, variable: Array, value: Array, otherwise: Array) -> Array:
    if table is None:
        return otherwise
    first = jnp.asarray(table.first)[variable]
    return jnp.where(
        first >= 0, jnp.asarray(table.numbers)[jnp.maximum(first + value, 0)].astype(otherwise.dtype), otherwise
    )
