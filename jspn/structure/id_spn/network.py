"""A Markov network with its circuit: p(x) ∝ exp Σ w_f · f(x), where each feature f is a conjunction of tests."""

from typing import Any, NamedTuple

import numpy as np

from jspn.graph.ragged import offsets_of
from jspn.structure.id_spn.levels import Levels, incidence

BLOCK_CELLS = 2**22  # features times rows, at a time


class Network(NamedTuple):
    features: list[tuple[int, ...]]  # the tests of each. The first features are the tests themselves
    weights: np.ndarray
    levels: Levels

    def log_probs(self, x: np.ndarray) -> np.ndarray:
        """From the features, which is faster than the circuit. It takes complete rows only."""
        sizes, step = np.diff(self.levels.first_test)[:-1], max(BLOCK_CELLS // len(self.features), 1)
        conjunctions = incidence(self.features, int(sizes.sum()))
        parts = (
            self.weights @ holds(conjunctions, tests_of(x[at : at + step], sizes)) for at in range(0, len(x), step)
        )
        return np.concatenate(list(parts)) - self.levels.normalized(self.weights)[1]


def tests_of(x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(tests, rows): 1 where a row passes."""
    passes = np.zeros((sizes.sum(), len(x)), np.float32)
    passes[offsets_of(sizes)[:-1] + x.astype(int), np.arange(len(x))[:, None]] = 1
    return passes


def holds(conjunctions: Any, passes: np.ndarray) -> np.ndarray:
    """(conjunctions, rows), from the sparse (conjunctions, tests)."""
    return conjunctions @ passes == np.diff(conjunctions.indptr)[:, None].astype(np.float32)
