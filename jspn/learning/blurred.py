"""CCCP that smooths the tables of adaptive columns across neighbouring bins."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.blur import Blur
from jspn.columns.leaves import LeafFitter
from jspn.engine.statistics import Statistics
from jspn.graph.dag import TABLE
from jspn.graph.ragged import owners
from jspn.learning.leaves import maximize_leaves
from jspn.learning.rule import Evaluate, Rule, make_rule, needing
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.weights import log_proportions

SIZE_STEP = 32  # columns are padded to multiples of this many bins, and blurred together


class Smoother(NamedTuple):
    """As arrays, so that compiled code can take it as an argument."""

    groups: list[tuple[Blur, Array]]  # from `padded_groups`
    prior: Array  # (weights,): the count that each gets in addition
    bandwidth: float

    @classmethod
    def of(cls, circuit: Circuit, leaves: LeafFitter, bandwidth: float) -> "Smoother":
        """Each node gets the fitter's smoothing in all: a sum evenly, and a table in the shares of its column."""
        graph, prior = circuit.graph, 1 / circuit.weight_counts[owners(circuit.weight_counts)]
        tables, blurred = np.flatnonzero(graph.kind == TABLE), []
        for column, marginal in leaves.marginals.items():
            places = circuit.weights_of(tables[graph.variable[tables] == column]).reshape(-1, len(marginal))
            prior[places] = marginal
            if column in leaves.blurs:
                blurred.append((leaves.blurs[column], places))
        return cls(padded_groups(blurred, len(prior)), jnp.asarray(leaves.smoothing * prior), bandwidth)

    def __call__(self, counts: Array) -> Array:
        for blur, places in self.groups:
            tables = counts.at[places].get(mode="fill", fill_value=0)
            counts = counts.at[places].set(
                jax.vmap(Blur.smoothed, (0, 0, None))(blur, tables, self.bandwidth), mode="drop"
            )
        return counts + self.prior


def padded_groups(columns: Iterable[tuple[Any, np.ndarray]], num_weights: int) -> list[tuple[Any, Array]]:
    """Stacks columns of about equally many bins, so that few shapes are compiled.

    A column is a tree of arrays whose axes all run over its bins, and the places of its tables among the weights,
    as (tables, bins). The arrays are padded with 0, and the places with one past the end.
    """
    groups = defaultdict(list)
    for arrays, places in columns:
        padding = -places.shape[1] % SIZE_STEP
        places = np.pad(places.astype(np.int32), ((0, 0), (0, padding)), constant_values=num_weights)
        groups[places.shape].append((jax.tree.map(partial(np.pad, pad_width=(0, padding)), arrays), places))
    return [jax.tree.map(lambda *arrays: jnp.asarray(np.stack(arrays)), *members) for members in groups.values()]


def blurred_cccp(circuit: Circuit, smoother: Smoother, leaf_smoothing: float = 1e-3) -> Rule:
    def step(params: Params, statistics: Statistics, evaluate: Evaluate) -> Params:
        return Params(
            log_weights=log_proportions(circuit, smoother(statistics.counts), fallback=params.log_weights),
            leaves=maximize_leaves(circuit, params, statistics, leaf_smoothing),
        )

    return make_rule(circuit, needing("sums", step))
