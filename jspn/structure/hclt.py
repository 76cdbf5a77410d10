"""Hidden Chow-Liu trees (Liu and Van den Broeck, 2021)."""

from typing import Any

import numpy as np

from jspn.learning.settings import require_count
from jspn.model.draft import Draft
from jspn.model.params import Model
from jspn.structure.dependence import discretize, g_statistics, maximum_spanning_tree
from jspn.structure.leaves import LeafFitter
from jspn.structure.training_data import Declarations, training_data


def hclt(train: Any, num_latents: int = 32, *, seed: int = 0, variables: Declarations = None) -> Model:
    """An untrained model with a hidden state for each variable, joined along the Chow-Liu tree.

    Each edge of the tree is a dense block of ``num_latents``² random, normalised weights.
    ``train`` and ``variables`` are as in `learn_spn`. Train the model with `fit`.

    >>> jspn.hclt([[0, 0, 1], [1, 1, 0]], num_latents=4).circuit.num_parameters
    60
    """
    require_count(1, num_latents=num_latents)
    data, draft, rng = training_data(train, variables), Draft(), np.random.default_rng(seed)
    leaves = LeafFitter(data, draft, 0.0)
    order, parent = maximum_spanning_tree(
        g_statistics(discretize(data.x, leaves.size > 0, data.weight), data.weight)[0]
    )

    def distributions(count: int, size: int) -> np.ndarray:
        weights = rng.exponential(size=(count, size)) + 0.01
        return np.log(weights / weights.sum(1, keepdims=True))

    def emissions(column: int) -> np.ndarray:
        if leaves.size[column]:
            return draft.tables(column, distributions(num_latents, leaves.size[column]))
        # Each state starts on a few rows of its own, and a little on all of them.
        weights = (
            data.weight * (0.01 + (rng.random(len(data.x)) < 3 / len(data.x)) * len(data.x) / 30)
            for _ in range(num_latents)
        )
        return np.array([leaves.parametric(data.x[:, column], own, column) for own in weights])

    factors = [[emissions(column)] for column in range(len(order))]  # of each variable's states
    for column in order[::-1].tolist():
        states = draft.products(np.stack(factors[column], axis=1))
        sums = draft.sums(states, distributions(1 if column == order[0] else num_latents, num_latents))
        factors[parent[column]].append(sums)
    return draft.finish(sums[0], data.variables)
