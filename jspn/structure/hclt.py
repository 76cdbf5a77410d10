"""Hidden Chow-Liu trees (Liu and Van den Broeck, 2021)."""

from collections.abc import Callable, Sequence

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.dependence import g_statistics, maximum_spanning_tree
from jspn.columns.discretization import discretize, equal_bins
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.graph.size import Size
from jspn.learning.resampling import at_most
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.settings import require_count
from jspn.structure.chow_liu.forest import Forest
from jspn.structure.learn_spn.clustering import cluster_table
from jspn.variables.variable import Variable

MIN_ROWS, MAX_ROWS = 2000, 20_000  # that the tree and the first weights are estimated from
MAX_UNBINNED, BINS = 64, 8  # for the tree, a column with more values and no labels is cut into bins
MAX_PAIR_WORK = 1.5e11  # rows times pairs of bins
TRANSITION_NOISE, EMISSION_NOISE = 0.2, 0.1  # without these, EM could hardly leave its start


def hclt(
    train: Rows, num_latents: int = 32, *, seed: int = 0, variables: Declarations = None, relations: Relations = None
) -> Model:
    """An untrained model with a hidden state for each variable, joined along the Chow-Liu tree.

    Each edge of the tree is a dense block of ``num_latents``² normalised weights. They start as
    a noisy mixture of Chow-Liu trees, in which a state stands for a cluster of rows and a value
    of its variable. ``train``, ``variables`` and ``relations`` are as in `learn_spn`. Train the
    model with `fit`, best with `stochastic` CCCP.

    >>> jspn.hclt([[0, 0, 1], [1, 1, 0]], num_latents=4).circuit.num_parameters
    60
    """
    require_count(1, num_latents=num_latents)
    table = RelatedTable.of(train, variables, relations)
    return table.completed(hidden_tree(table.data, num_latents, np.random.default_rng(seed)))


def hidden_tree(data: TrainingData, num_latents: int, rng: np.random.Generator) -> Model:
    count, states = len(data.variables), int(num_latents)
    products = Size(count, 2 * count - 1) * states
    (data.size_of_leaves * states + products + Size.of_sums((count - 1) * states + 1, states)).require("this hclt")
    is_binned = (data.table_sizes > MAX_UNBINNED) & [variable.labels is None for variable in data.variables]
    is_binned |= data.has_codebook & (data.table_sizes > BINS)
    affordable = int(MAX_PAIR_WORK / max(BINS * is_binned.sum(), 1) ** 2)
    data, builder = at_most(data, int(np.clip(affordable, MIN_ROWS, MAX_ROWS)), rng), Builder()
    coarse = data._replace(x=data.x.copy())
    for column in np.flatnonzero(is_binned):
        coarse.x[:, column] = equal_bins(data.x[None, :, column], data.weight, BINS)[0]
    leaves, codes = LeafFitter(data, 0.1), discretize(coarse.x, data.is_table, data.weight)
    order, parent = maximum_spanning_tree(g_statistics(codes, data.weight)[0])
    state = _states(codes, cluster_table(coarse, num_latents // 2, rng), num_latents, rng)

    def noisy(
        rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], weight: np.ndarray, share: float
    ) -> np.ndarray:
        """The log-frequencies of ``columns`` given ``rows``, with ``share`` left to chance."""
        counts = np.bincount(rows * shape[1] + columns, weight, shape[0] * shape[1]).reshape(shape)
        chance = (counts.sum(0, keepdims=True) + 0.5) * (rng.exponential(size=shape) + 0.01)
        chance /= chance.sum(1, keepdims=True)
        return np.log((1 - share) * (counts + chance) / (counts.sum(1, keepdims=True) + 1) + share * chance)

    def emissions(column: int) -> np.ndarray:
        cells, size = data.x[:, column], leaves.size[column]
        if size:
            seen = ~np.isnan(cells)
            return builder.tables(
                column,
                noisy(
                    state[seen, column], cells[seen].astype(int), (num_latents, size), data.weight[seen], EMISSION_NOISE
                ),
            )
        weights = (data.weight * ((state[:, column] == each) + 0.1 / num_latents) for each in range(num_latents))
        return np.array([builder.leaf(leaves.estimate(cells, own, column)) for own in weights])

    def transition(column: int) -> np.ndarray:
        is_root = column == order[0]
        above, shape = state[:, parent[column]] * (not is_root), (1 if is_root else num_latents, num_latents)
        return noisy(above, state[:, column], shape, data.weight, TRANSITION_NOISE)

    return hidden_tree_of(builder, Forest(order, parent), emissions, transition, data.variables)


def hidden_tree_of(
    builder: Builder,
    tree: Forest,
    emissions: Callable[[int], np.ndarray],
    transition: Callable[[int], np.ndarray],
    variables: Sequence[Variable],
) -> Model:
    """Joins a hidden variable for each column along a tree.

    ``emissions`` adds a column's leaf for each state to the builder. ``transition`` gives the log-probabilities of
    its states for each state of its parent; the root has one row of them.
    """
    factors = [[emissions(column)] for column in range(len(tree.order))]  # of each variable's states
    for column in tree.order[::-1].tolist():
        sums = builder.sums(builder.products(np.stack(factors[column], axis=1)), transition(column))
        factors[tree.parent[column]].append(sums)
    return builder.finish(sums[0], variables)


def _states(codes: np.ndarray, cluster: np.ndarray, num_latents: int, rng: np.random.Generator) -> np.ndarray:
    """A first guess at the hidden state of every cell."""
    state = np.empty(codes.shape, np.int32, order="F")
    for column, cells in enumerate(codes.T):
        values = int(np.nan_to_num(np.fmax.reduce(cells))) + 1
        value = np.where(np.isnan(cells), rng.integers(values, size=len(cells)), cells)
        state[:, column] = (cluster % max(num_latents // values, 1) * values + value) % num_latents
    return state
