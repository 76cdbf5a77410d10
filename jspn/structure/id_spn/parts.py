"""The sums and products above the Markov networks."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from jspn.columns.dependence import g_statistics
from jspn.columns.leaves import marginals_of
from jspn.columns.training_data import TrainingData
from jspn.graph.recursion import Recursive, each_of, evaluate
from jspn.model.builder import Builder
from jspn.model.params import Model
from jspn.structure.id_spn.acmn import Priors, acmn
from jspn.structure.id_spn.network import Network
from jspn.structure.learn_spn.clustering import NaiveBayes, cluster

MIN_ROWS, MIN_COLUMNS = 50, 10  # a leaf with no more is not extended
MIN_INFORMATION = 0.001  # in nats, between columns that depend on each other
MIN_EDGES = 2000
PSEUDOCOUNT = 0.02  # of every value in a leaf, beside the smoothing


class Mixture(NamedTuple):
    log_shares: np.ndarray
    parts: list["Part"]


@dataclass(eq=False)
class Part:
    """The model of a slice of the table: a network, or once it is extended a product of mixtures."""

    rows: np.ndarray
    columns: np.ndarray
    network: Network | None = None
    network_log_probs: np.ndarray | None = None  # of the rows that judge extensions
    is_frozen: bool = False
    mixtures: list[Mixture] = field(default_factory=list)

    def log_probs(self) -> np.ndarray:
        return evaluate(self._log_probs(), Part._log_probs)

    def _log_probs(self) -> Recursive["Part", np.ndarray]:
        if not self.mixtures:
            assert self.network_log_probs is not None
            return self.network_log_probs
        factors = []
        for shares, parts in self.mixtures:
            factors.append(np.logaddexp.reduce(np.array((yield from each_of(parts))) + shares[:, None]))
        return np.asarray(np.sum(factors, axis=0))

    def open_leaves(self, weight: np.ndarray) -> list["Part"]:
        """The leaves just below this part that may be extended."""
        parts = (part for mixture in self.mixtures for part in mixture.parts if not part.is_frozen)
        return [part for part in parts if len(part.columns) > MIN_COLUMNS and weight[part.rows].sum() > MIN_ROWS]

    def add_to(self, builder: Builder) -> int:
        return evaluate(self._add_to(builder), lambda part: part._add_to(builder))

    def _add_to(self, builder: Builder) -> Recursive["Part", int]:
        if self.mixtures:
            below = []
            for shares, parts in self.mixtures:
                below.append(((yield from each_of(parts)), shares))
            factors = [nodes[0] if len(nodes) == 1 else builder.sum(nodes, shares) for nodes, shares in below]
        else:
            assert self.network is not None
            levels = self.network.levels
            factors = levels.add_to(builder, levels.normalized(self.network.weights)[0], self.columns)
        return factors[0] if len(factors) == 1 else builder.product(factors)


@dataclass
class Grower:
    data: TrainingData
    judge: TrainingData
    priors: Priors
    smoothing: float
    cluster_penalty: float
    max_clusters: int
    rng: np.random.Generator
    show: Callable[[str], None]

    def __post_init__(self) -> None:
        self.marginals = marginals_of(self.data)

    def root(self, is_extended: bool) -> Part:
        whole = Part(np.arange(len(self.data.x)), np.arange(len(self.data.variables)))
        whole.mixtures = self.extension(whole) if is_extended else []
        return whole if whole.mixtures else self.leaf(whole.rows, whole.columns)

    def model(self, root: Part) -> Model:
        builder = Builder()
        return builder.finish(root.add_to(builder), self.data.variables)

    def score(self, root: Part) -> float:
        return float(np.average(root.log_probs(), weights=self.judge.weight))

    def leaf(self, rows: np.ndarray, columns: np.ndarray, is_frozen: bool = False) -> Part:
        x, weight = self.data.x[rows][:, columns], self.data.weight[rows]
        share = weight.sum() / self.data.weight.sum() * len(columns) / len(self.data.variables)
        most = self.priors.max_edges
        priors = self.priors._replace(max_edges=max(most * share, min(most, MIN_EDGES)))
        pseudocounts = PSEUDOCOUNT + self.smoothing * np.concatenate(
            [self.marginals[each] for each in columns.tolist()]
        )
        network = acmn(x, weight, self.data.table_sizes[columns], pseudocounts, priors, self.show)
        return Part(rows, columns, network, network.log_probs(self.judge.x[:, columns]), is_frozen)

    def extension(self, part: Part) -> list[Mixture]:
        """Splits the columns, and then the rows of each group. It is empty if neither can be split."""
        x, weight = self.data.x[part.rows][:, part.columns], self.data.weight[part.rows]
        least = 2 * weight.sum() * MIN_INFORMATION
        group = csgraph.connected_components(g_statistics(x, weight, least)[0] > least, directed=False)[1]
        is_alone = np.bincount(group)[group] == 1
        groups = [group == each for each in np.unique(group[~is_alone])]
        labels = [self._clusters(x[:, own], weight) for own in groups]
        if len(groups) + is_alone.any() == 1 and not any(label.any() for label in labels):
            return []
        mixtures = (
            [Mixture(np.zeros(1), [self.leaf(part.rows, part.columns[is_alone], True)])] if is_alone.any() else []
        )
        for own, label in zip(groups, labels, strict=True):
            leaves = [
                self.leaf(part.rows[label == k], part.columns[own], not label.any()) for k in range(label.max() + 1)
            ]
            mixtures.append(Mixture(np.log(np.bincount(label, weight) / weight.sum()), leaves))
        return mixtures

    def _clusters(self, x: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """A network models a few columns better alone."""
        if x.shape[1] <= MIN_COLUMNS:
            return np.zeros(len(x), int)
        cost = self.cluster_penalty * x.shape[1] ** 2 / len(self.data.variables) * math.log(weight.sum() + 1)
        return cluster(NaiveBayes(x, np.ones(x.shape[1], bool), weight), self.rng, cost, self.max_clusters, 2, False)
