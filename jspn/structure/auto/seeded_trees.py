"""Hidden Chow-Liu trees for mixed tables, which start from rows.

State k of every hidden variable starts at the cells of one training row, and tends to pass itself on. So a state
can carry a precise number across the tree, which EM does not discover from a random start.
"""

from collections import deque
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jspn.algebra.mixture import weighted_sum
from jspn.columns.dependence import g_statistics, maximum_spanning_tree
from jspn.columns.discretization import discretize, one_hot
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch
from jspn.data.evidence import Evidence
from jspn.learning.blurred import Smoother, blurred_cccp
from jspn.learning.optimizer import State, stochastic
from jspn.learning.resampling import at_most, batches_in_epochs, draw_rows
from jspn.learning.rounds import Trainer, centred
from jspn.learning.rules.cccp import cccp
from jspn.model.builder import Builder
from jspn.model.coded import over_codes
from jspn.model.params import Model, Params
from jspn.queries.likelihood import log_value
from jspn.structure.chow_liu.forest import Forest
from jspn.structure.hclt import hidden_tree_of

TREE_BINS, TREE_CELLS, TREE_NOISE = 16, 400_000, 0.2  # the noise is on log G, so that trees differ
CLUSTER_ROWS, CLUSTER_NOISE, LABEL_DISTANCE = 5000, 0.3, 0.4  # the noise is on each column's log scale
SEED_WIDTH, SEED_SHARE, STAY = 0.06, 0.9, 0.5  # of a first leaf around its cell; and of a first transition
LEAF_ROWS = 1000  # that a first parametric leaf is estimated from
FIRST_RATE, LAST_RATE, MIN_STEPS, SMOOTHING = 0.7, 0.1, 20, 0.02


class Design(NamedTuple):
    num_latents: int
    clusters: int  # of rows; each has states of its own, so a row costs little to train on
    bandwidth: float
    batch_size: int
    steps: int  # for a cluster of average size


class Cluster(NamedTuple):
    params: Params
    log_share: float


class SeededTrees:
    """Models of one design on one tree. They share their circuit, and so its compiled code."""

    def __init__(self, data: TrainingData, design: Design, rng: np.random.Generator) -> None:
        self.design, self.rng = design, rng
        self.leaves, self.tree = LeafFitter(data, SMOOTHING), _noisy_tree(data, rng)
        self.circuit, params = self._start(data)
        self.smoother = Smoother.of(self.circuit, self.leaves, design.bandwidth)
        self._trainer = Trainer(self._step)
        state = jax.eval_shape(stochastic(cccp(over_codes(self.circuit)), 1.0).init, params)
        self._no_state = jax.tree.map(lambda like: jax.device_put(np.zeros(like.shape, like.dtype)), state)

    def train(self, data: TrainingData) -> list[Cluster]:
        """For a fixed number of steps: a model that overfits a little is the better member of a mixture."""
        parts = _clusters(data, self.design.clusters, self.rng)
        shares = np.array([part.weight.sum() for part in parts]) / data.weight.sum()
        steps = np.maximum(self.design.steps * len(parts) * shares, min(self.design.steps, MIN_STEPS)).astype(int)
        return list(map(Cluster, map(self._trained, parts, steps), np.log(shares)))

    def log_probs(self, clusters: list[Cluster], data: TrainingData) -> np.ndarray:
        """The log-probability of each row's bins under the mixture of these clusters."""
        values = [
            np.asarray(log_value(over_codes(self.circuit), params, data.x), float) + share for params, share in clusters
        ]
        return np.logaddexp.reduce(values)

    def model(self, clusters: list[Cluster]) -> Model:
        models = [Model(self.circuit, cluster.params) for cluster in clusters]
        log_shares = np.array([cluster.log_share for cluster in clusters])
        return models[0] if len(models) == 1 else weighted_sum(models, log_shares, self.circuit.variables)

    def _start(self, part: TrainingData) -> Model:
        return _start(part, self.leaves, self.tree, self.design.num_latents, self.rng)

    def _trained(self, part: TrainingData, steps: int) -> Params:
        """Parameters from stepwise EM, with counts that are scaled to all the rows."""
        size, params = self.design.batch_size, self._start(part).params
        weight = np.full(size, part.weight.sum() / size, params.log_weights.dtype)
        rates = np.linspace(FIRST_RATE, LAST_RATE, steps, dtype=weight.dtype)

        def one_step(cells: np.ndarray, rate: float) -> tuple[Evidence, np.ndarray]:
            return Evidence(cells[None], weight[None]), np.array([rate], weight.dtype)

        # A step on rows that say nothing gives the model's own statistics, and needs no further program.
        nothing = one_step(np.full((size, part.x.shape[1]), np.nan, weight.dtype), 1)
        _, state = next(self._trainer.states((params, self._no_state), [nothing], self.smoother))
        batches = zip(rates, batches_in_epochs(part.weight, size, self.rng), strict=False)
        rounds = (one_step(centred(part, rows), rate) for rate, rows in batches)
        return deque(self._trainer.states((params, state), rounds, self.smoother), maxlen=1)[0][0]

    def _step(
        self, state: tuple[Params, State], batch: tuple[Evidence, Array], smoother: Smoother
    ) -> tuple[Params, State]:
        rows, rate = batch
        return stochastic(blurred_cccp(over_codes(self.circuit), smoother), lambda _: rate).update(*state, Batch(rows))


def _noisy_tree(data: TrainingData, rng: np.random.Generator) -> Forest:
    data = at_most(data, max(TREE_CELLS // len(data.variables), 1000), rng)
    bins = int(np.clip(np.sqrt(data.weight.sum() / 10), 2, min(TREE_BINS, 2000 / len(data.variables))) + 0.5)
    g, sizes = g_statistics(discretize(data.x, data.is_nominal, data.weight, max(bins, 2)), data.weight)
    beyond_chance = np.maximum(g - np.outer(sizes - 1, sizes - 1), 1)
    noise = rng.normal(0, TREE_NOISE / np.sqrt(2), g.shape)
    return Forest(*maximum_spanning_tree(np.log(beyond_chance) + noise + noise.T))


def _clusters(data: TrainingData, count: int, rng: np.random.Generator) -> list[TrainingData]:
    """Splits the rows by k-means on their ranks and labels."""
    from scipy.cluster.vq import kmeans, vq

    if count == 1:
        return [data]
    codes, features = discretize(data.x, data.is_nominal, data.weight, 100), []
    for cells, is_nominal in zip(codes.T, data.is_nominal, strict=True):
        own = (
            LABEL_DISTANCE * one_hot(cells[:, None])[0] if is_nominal else np.nan_to_num(cells[:, None] / 100, nan=0.5)
        )
        features.append((own * rng.lognormal(0, CLUSTER_NOISE)).astype(np.float32))
    points = np.hstack(features)
    some = points[draw_rows(data.weight, CLUSTER_ROWS, rng)]
    label = vq(points, kmeans(some, some[:count], thresh=1e-4)[0])[0]
    return [data._replace(x=data.x[label == k], weight=data.weight[label == k]) for k in np.unique(label)]


def _start(part: TrainingData, leaves: LeafFitter, tree: Forest, num_latents: int, rng: np.random.Generator) -> Model:
    builder, seeds, some = Builder(), part.x[draw_rows(part.weight, num_latents, rng)], at_most(part, LEAF_ROWS, rng)

    def emissions(column: int) -> np.ndarray:
        if leaves.size[column]:
            return builder.tables(column, np.log(tables_around(seeds[:, column], leaves, column, SEED_SHARE)))
        cells = some.x[:, column]
        weights = (some.weight * _nearness(cells, seed) for seed in seeds[:, column])
        return np.array([builder.leaf(leaves.estimate(cells, weight, column)) for weight in weights])

    transition = np.log(STAY * np.eye(num_latents) + (1 - STAY) / num_latents)
    start = np.full((1, num_latents), -np.log(num_latents))
    return hidden_tree_of(
        builder, tree, emissions, lambda column: start if column == tree.order[0] else transition, part.variables
    )


def tables_around(cells: np.ndarray, leaves: LeafFitter, column: int, share: float) -> np.ndarray:
    """For each cell a table with this ``share`` near it, and the rest as the column is."""
    marginal = leaves.marginals[column]
    own = np.where(np.isnan(cells[:, None]), marginal, cells[:, None] == np.arange(len(marginal)))
    if column in leaves.smoothers:
        own = leaves.smoothers[column].spread(own, np.full(len(cells), SEED_WIDTH))
    return share * own + (1 - share) * marginal


def _nearness(cells: np.ndarray, seed: float) -> np.ndarray:
    """A weight for each cell, which falls with the share of cells that are nearer to the seed."""
    distance = np.nan_to_num(abs(cells - seed))
    return np.exp(-np.searchsorted(np.sort(distance), distance) / (2 * SEED_WIDTH * len(cells) + 1))
