"""LearnSPN (Gens and Domingos, 2013)."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from jspn.columns.declarations import Declarations
from jspn.columns.dependence import default_g_factor, hub_column, independent_groups
from jspn.columns.discretization import discretize, varies
from jspn.columns.hot_deck import with_sparse_columns_filled
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Rows
from jspn.learning.resampling import reweighted
from jspn.model.builder import Builder, log
from jspn.model.params import Model
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable
from jspn.settings import require_choice, require_count, require_not_negative, require_positive
from jspn.structure.chow_liu.learner import chow_liu_factors
from jspn.structure.learn_spn.clustering import NaiveBayes, cluster


class Slice(NamedTuple):
    rows: np.ndarray
    columns: np.ndarray
    is_tested: bool  # whether the columns are known to depend on each other
    siblings: list[int]  # the children of its parent, where its node goes


class Waiting(NamedTuple):
    """A node whose children are still being learned."""

    children: list[int]
    weights: np.ndarray | None  # None for a product
    siblings: list[int]

    def add_to(self, builder: Builder) -> int:
        if self.weights is not None:
            return builder.sum(self.children, log(self.weights))
        return builder.product(self.children) if len(self.children) > 1 else self.children[0]


def learn_spn(
    train: Rows,
    *,
    seed: int = 0,
    variables: Declarations = None,
    relations: Relations = None,
    g_factor: float | None = None,
    min_rows: float = 10,
    cluster_penalty: float = 0.8,
    max_clusters: int = 2,
    restarts: int = 2,
    cluster_start: Literal["principal", "hub"] = "principal",
    smoothing: float = 0.2,
    leaves: Literal["factorized", "chow_liu"] = "factorized",
    bags: int = 1,
) -> Model:
    """Learns a tree-shaped SPN, with normalised weights.

    A slice of the table becomes a product where a G-test finds independent groups of columns, and
    otherwise a sum over clusters of its rows. Real and count columns are tested by the bins of
    their ranks. Missing cells are marginalised, except that a mostly empty column is first
    filled with draws from the rows that are most like each.

    Args:
        train: An array, a DataFrame, a `Table`, or a `Batch` whose weights count as repeats.
        seed: The same seed gives the same model.
        variables: Overrides what is inferred, as a list, or a dict by name or position. An entry
            is a kind (``"binary"``, ``"categorical"``, ``"count"``, ``"real"``, ``"ignore"``), a
            number of values, a leaf family such as `Gamma`, or a `Variable`. One entry alone is for
            all columns. ``"adaptive"`` gives numbers tables over bins that follow their column, and is
            best for real tables. ``"parametric"``, the default here, gives them Gaussians and Poissons.
        relations: What holds in every row, to be built in: ``"auto"`` finds it, or a list has texts such as
            ``"region = f(town)"``, ``"start <= end"`` and ``"total = net + tax"``. A tight order or sum gives a
            column's place to a difference, and `sample` keeps a loose one by rejection. ``"functions"`` finds only
            the first kind, which changes no variable.
        g_factor: Two binary columns are dependent from G = 2·``g_factor``. Less gives a larger model.
            By default it grows with the number of columns, so that chance does not connect them.
        min_rows: A slice with fewer rows becomes a product of leaves.
        cluster_penalty: The log-likelihood, for each column, that a further cluster must gain.
        max_clusters: The most children of one sum.
        restarts: Of each clustering.
        cluster_start: A clustering starts from a cut across the rows' ``"principal"`` direction,
            or from the values of the ``"hub"``, the column that most others depend on. The second
            suits columns that nearly determine each other.
        smoothing: Added to the count of each value in a table. If any column is adaptive, it is
            added to each table as a whole, in the shares of its column.
        leaves: With ``"chow_liu"``, a slice below ``min_rows`` becomes a `chow_liu` tree instead,
            without its weak edges (Vergari et al., 2015). Raise ``min_rows`` with it, to 100 or more.
        bags: More than 1 gives an even mixture of that many trees, each learned on reweighted rows.

    >>> model = jspn.learn_spn([[0, 0], [1, 1]] * 50)
    >>> np.exp(jspn.log_prob(*model, [[1, 1], [0, 1]])).round(1).tolist()
    [0.5, 0.0]
    """
    require_choice(("factorized", "chow_liu"), leaves=leaves)
    require_count(1, bags=bags)
    table = RelatedTable.of(train, variables, relations)
    g_factor = default_g_factor(len(table.kept)) if g_factor is None else g_factor
    splitter = Splitter(
        np.random.default_rng(seed), g_factor, min_rows, cluster_penalty, max_clusters, restarts, cluster_start
    )
    return table.completed(bagged_trees(table.data, splitter, smoothing, leaves == "chow_liu", bags))


def bagged_trees(data: TrainingData, splitter: "Splitter", smoothing: float, has_trees: bool, bags: int) -> Model:
    builder, roots = Builder(), []
    (data.size_of_leaves * bags).require("this many bags")
    for _ in range(bags):
        bag = with_sparse_columns_filled(data if bags == 1 else reweighted(data, splitter.rng), splitter.rng)
        roots.append(add_tree(builder, np.arange(len(bag.x)), splitter, LeafFitter(bag, smoothing), has_trees))
        if len(roots) == 1:  # trees differ in size, but hardly by half
            (builder.size * (bags // 2)).require("half of these bags")
    return builder.finish(roots[0] if bags == 1 else builder.sum(roots, log([1 / bags] * bags)), data.variables)


def add_tree(
    builder: Builder, rows: np.ndarray, splitter: "Splitter", leaves: LeafFitter, has_trees: bool = False
) -> int:
    """Adds a tree for these rows to the builder, and returns the root."""
    data, is_nominal = leaves.data, leaves.data.is_nominal
    root: list[int] = []
    stack: list[Slice | Waiting] = [Slice(rows, np.arange(len(data.variables)), False, root)]
    while stack:
        task = stack.pop()
        if isinstance(task, Waiting):
            task.siblings.append(task.add_to(builder))
            continue
        rows, columns = task.rows, task.columns
        x, weight = data.x[rows][:, columns], data.weight[rows]
        if has_trees and weight.sum() < splitter.min_rows:
            factors = chow_liu_factors(builder, leaves, x, weight, columns, 2 * splitter.g_factor)
            stack.append(Waiting(factors, None, task.siblings))
            continue
        groups = (
            [np.arange(len(columns))]
            if task.is_tested
            else splitter.groups(x, weight, is_nominal[columns], leaves.size[columns] > 0)
        )
        if len(groups) == 1 and len(groups[0]) == len(columns):
            label = splitter.clusters(x, weight, is_nominal[columns])
            if label.any():
                stack.append(node := Waiting([], np.bincount(label, weight) / weight.sum(), task.siblings))
                stack += [Slice(rows[label == k], columns, False, node.children) for k in range(label.max(), -1, -1)]
                continue
            groups = []
        alone = np.ones(len(columns), bool)
        alone[np.concatenate([columns[:0], *groups])] = False
        stack.append(
            node := Waiting(leaves.add_leaves(builder, x[:, alone], weight, columns[alone]), None, task.siblings)
        )
        stack += [Slice(rows, columns[group], True, node.children) for group in groups]
    return root[0]


@dataclass
class Splitter:
    rng: np.random.Generator
    g_factor: float
    min_rows: float
    cluster_penalty: float = 0.8
    max_clusters: int = 2
    restarts: int = 2
    cluster_start: str = "principal"

    def __post_init__(self) -> None:
        require_positive(g_factor=self.g_factor)
        require_not_negative(min_rows=self.min_rows, cluster_penalty=self.cluster_penalty)
        require_count(2, max_clusters=self.max_clusters)
        require_count(1, restarts=self.restarts)
        require_choice(("principal", "hub"), cluster_start=self.cluster_start)

    def groups(
        self, x: np.ndarray, weight: np.ndarray, is_nominal: np.ndarray, is_table: np.ndarray
    ) -> list[np.ndarray]:
        """The groups of columns that need more than a leaf: dependent ones, and single parametric ones."""
        varying = np.flatnonzero(varies(x))
        if weight.sum() < self.min_rows or not len(varying):
            return []
        component = independent_groups(discretize(x[:, varying], is_nominal[varying], weight), weight, self.g_factor)
        wanted = (np.bincount(component)[component] > 1) | ~is_table[varying]
        return [varying[component == k] for k in np.unique(component[wanted])]

    def clusters(self, x: np.ndarray, weight: np.ndarray, is_nominal: np.ndarray) -> np.ndarray:
        """Dependent columns must be split. A single one is split only if the BIC improves."""
        is_single = x.shape[1] == 1
        cost = (
            1.5 * math.log(weight.sum() + 1)
            if is_single
            else self.cluster_penalty * (x.shape[1] + 3 * (~is_nominal).sum())
        )
        cut = self._cut_at_hub(x, weight, is_nominal) if self.cluster_start == "hub" and not is_single else None
        model = NaiveBayes(x, is_nominal, weight)
        return cluster(model, self.rng, cost, self.max_clusters, self.restarts, not is_single, cut)

    def _cut_at_hub(self, x: np.ndarray, weight: np.ndarray, is_nominal: np.ndarray) -> np.ndarray | None:
        codes = discretize(x, is_nominal, weight)
        hub = codes[:, hub_column(codes, weight, self.g_factor)]
        cut = hub > np.nanmean(hub)
        return cut if cut.any() else None
