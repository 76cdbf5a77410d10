"""About how many edges each split would add, for all splits at once. It spares most dry runs."""

import numpy as np
from scipy.sparse import csr_array

from jspn.graph.ragged import owners
from jspn.structure.id_spn.levels import Levels

BATCH_CELLS = 2**22  # branches times features, at a time


def split_costs(levels: Levels, features: np.ndarray) -> np.ndarray:
    """(features, variables). A split of f on V copies two kinds of decision.

    One above f's parameter and not over V is needed once for each value that V may have there.
    One beside the parameter and over V is needed once for each of V's values.
    """
    sizes = np.diff(levels.first_test)[:-1].astype(np.float32)
    of_branch = 2 + np.diff(levels.features.indptr) + np.diff(levels.children.indptr)
    edges = np.add.reduceat(of_branch, levels.first_branch[:-1]).astype(np.float32)[:, None]

    is_own = levels.variable[:, None] == np.arange(len(sizes))
    is_over, _ = _upwards(levels, is_own[levels.owner])
    if_above = edges * ~is_over * (_values_that_reach(levels) - 1)
    if_beside = csr_array((edges * (is_over & ~is_own) * (sizes - 1)).T)

    parts, step = [], max(BATCH_CELLS // len(of_branch), 32)
    for some in np.split(features, range(step, len(features), step)):
        holders = levels.features[:, some].astype(bool).toarray()
        is_above, leads_to = _upwards(levels, holders)
        copies = csr_array(is_above.T) @ if_above + (if_beside @ _beside(levels, is_above, leads_to)).T
        parts.append(copies + 2 * holders.sum(0)[:, None] * sizes)
    return np.concatenate(parts)


def _upwards(levels: Levels, marks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of marks on the branches: the decisions, and the branches, that lead to a mark."""
    decisions, branches = np.zeros((len(levels.variable), marks.shape[1]), np.float32), marks.astype(np.float32)
    for level in levels.levels:
        branches[level.branches] += level.children @ decisions
        decisions[level.decisions] = level.own_branches @ branches[level.branches] > 0
    return decisions > 0, branches


def _beside(levels: Levels, is_above: np.ndarray, branches: np.ndarray) -> np.ndarray:
    """The decisions that are not above a parameter, but below a branch that is. It overwrites ``branches``."""
    beside = np.zeros(is_above.shape, np.float32)
    for level in levels.levels[-2::-1]:
        beside[level.decisions] = (level.parents @ branches > 0) & ~is_above[level.decisions]
        branches[level.branches] += beside[levels.owner[level.branches]]
    return beside


def _values_that_reach(levels: Levels) -> np.ndarray:
    """(decisions, variables): with how many values of the variable a row can come to the decision."""
    variable_of_test = owners(np.diff(levels.first_test))[:-1]
    is_other = levels.variable[levels.owner][:, None] != variable_of_test
    branches = (is_other | (levels.test[:, None] == np.arange(len(variable_of_test)))).astype(np.float32)
    reaches = np.ones((len(levels.variable), len(variable_of_test)), np.float32)
    for level in levels.levels[-2::-1]:
        reaches[level.decisions] = level.parents @ branches > 0
        branches[level.branches] *= reaches[levels.owner[level.branches]]
    return np.add.reduceat(reaches, levels.first_test[:-2], axis=1)
