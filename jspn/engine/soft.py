"""Totals over soft evidence: those of the wide circuit, in terms of the circuit's own parameters."""

from typing import Any

import jax
import numpy as np

from jspn.engine.devices import Kernel
from jspn.engine.statistics import Statistics
from jspn.leaves.inputs import Input
from jspn.model.params import Params
from jspn.model.softening import Softened


def soft_total(
    soft: Softened, wide_total: Any, kernel: Kernel, params: Params, hidden: np.ndarray | None = None
) -> Any:
    result = wide_total(kernel, soft.wide.params(params), jax.tree.map(soft.hidden, hidden))
    if not isinstance(result, Statistics):
        return result
    leaves = {name: own for name, own in result.leaves.items() if name != Input.__name__}
    return result._replace(counts=soft.wide.old_counts(result.counts, soft.circuit.num_weights), leaves=leaves)
