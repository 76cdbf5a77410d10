"""Mixtures that are trained to predict their last variable, by its conditional likelihood.

Each class has a few factorised components. Gradient steps on the tables of an adaptive column are smoothed across
its codes, since free tables overfit within an epoch.
"""

from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.algebra.mixture import weighted_sum
from jspn.columns.leaves import LeafFitter
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch
from jspn.data.evidence import Evidence
from jspn.data.schema import Position
from jspn.engine.indexing import contract
from jspn.graph.dag import TABLE
from jspn.learning.blurred import padded_groups
from jspn.learning.held_out import MAX_HELD_OUT, split
from jspn.learning.objective import objective
from jspn.learning.optimizer import State
from jspn.learning.resampling import at_most, batches_in_epochs, draw_rows
from jspn.learning.rounds import Trainer, best_of, centred
from jspn.leaves.indicator import Indicator
from jspn.model.builder import Builder
from jspn.model.coded import over_codes
from jspn.model.params import Model, Params, default_float
from jspn.model.weights import normalize_locally
from jspn.progress import progress_bar
from jspn.structure.auto.seeded_trees import tables_around

if TYPE_CHECKING:
    import optax

WORK, STEP_WORK, WEIGHT_WORK = 200.0, 1e-3, 8e-8  # at effort 1; of any step; and of each weight in it
MAX_COMPONENTS, MAX_WEIGHTS = 16, 400_000  # for each class; and wanted in all
BATCH_SIZE, ROUND, MAX_ROUNDS, PATIENCE = 256, 25, 120, 12
SEED_SHARE, WIDTH, LABEL_RATE = 0.05, 0.1, 0.5
AVERAGING, WEIGHT_DECAY = 0.02, 0.2  # the running mean of the weights is what is kept
INCOMPLETE_ROWS, HIDDEN_CELLS = (
    0.5,
    0.3,
)  # so many rows lose so many of their cells, so that missing ones do little harm
MEMBERS, CHOSEN = 8, 2  # of the final mixture, which takes turns among the best settings


class Setting(NamedTuple):
    roughness: float  # how far a bin moves without its neighbours
    learning_rate: float


SETTINGS = (Setting(0.03, 0.004), Setting(0.2, 0.004), Setting(0.01, 0.0015), Setting(0.01, 0.01), Setting(0.5, 0.008))


def best_predictor(data: TrainingData, effort: float, rng: np.random.Generator) -> Model:
    """Validation rows choose the settings and the number of steps. The members then learn from all rows."""
    train, valid = split(data, rng, MAX_HELD_OUT)
    predictors = Predictors(data, rng)
    round_work = ROUND * (STEP_WORK + WEIGHT_WORK * predictors.circuit.num_weights)
    rounds = effort * WORK / round_work
    members = int(np.clip(rounds / 2 / MAX_ROUNDS, 1, MEMBERS))
    settings = SETTINGS[: int(np.clip(rounds / 2 / MAX_ROUNDS, 1, len(SETTINGS)))]
    most = int(np.clip(rounds / (len(settings) + members), 2, MAX_ROUNDS))

    with progress_bar("auto", len(settings) + members, 0, None) as show:
        pilots = []
        for setting in settings:
            pilots.append((*predictors.best_round(train, valid, setting, most), setting))
            show(len(pilots), f"valid {max(pilots)[0]:.4f}")
        chosen, models = sorted(pilots, reverse=True)[:CHOSEN], []
        for member in range(members):
            _, last_round, setting = chosen[member % len(chosen)]
            params = next(islice(predictors.rounds(data, setting), last_round, None))
            models.append(Model(predictors.circuit, params))
            show(len(pilots) + len(models), f"valid {max(pilots)[0]:.4f}")
    return models[0] if members == 1 else weighted_sum(models, np.full(members, -np.log(members)), data.variables)


class Moves(NamedTuple):
    """How free numbers move the log-weights."""

    of_any_class: Array  # (weights,): the place of a number that each weight shares with the other classes
    of_any_component: Array  # and with the other components of its class
    rate: Array  # (weights,)
    smoothers: list[tuple[Array, Array]]  # for groups of columns: (columns, codes, codes), and their tables' places

    def __call__(self, free: Array) -> Array:
        """The change in each log-weight, from free numbers of the shape (3, weights)."""
        moves = self.rate * (free[0] + free[1][self.of_any_class] + free[2][self.of_any_component])
        for matrices, places in self.smoothers:
            tables = moves.at[places].get(mode="fill", fill_value=0)
            moves = moves.at[places].set(contract("vab,vtb->vta", matrices, tables), mode="drop")
        return moves


class Predictors:
    """Models on one circuit, which share their compiled code."""

    def __init__(self, data: TrainingData, rng: np.random.Generator) -> None:
        self.rng, self.leaves = rng, LeafFitter(data, 0.1)
        num_classes, entries = int(data.table_sizes[-1]), int(data.table_sizes[:-1].sum())
        self.shape = num_classes, int(np.clip(MAX_WEIGHTS // (num_classes * entries + 1), 1, MAX_COMPONENTS))
        self.circuit = self._start(data).circuit
        self._trainer, self._score = Trainer(self._step), jax.jit(self._conditional)
        self._compiled_moved = jax.jit(self._moved)

    def best_round(self, train: TrainingData, valid: TrainingData, setting: Setting, most: int) -> tuple[float, int]:
        """The validation score of the best round with this setting, and the number of that round."""
        valid = at_most(valid, MAX_HELD_OUT, self.rng)
        rows = Evidence(centred(valid), valid.weight.astype(default_float()))
        best = best_of(islice(self.rounds(train, setting), most), lambda params: self._score(params, rows), PATIENCE)
        return best.score, best.round

    def rounds(self, data: TrainingData, setting: Setting) -> Iterator[Params]:
        """The parameters after each round of training, without end."""
        start, moves = self._start(data).params, self._moves(setting.roughness)
        free = jnp.zeros((3, self.circuit.num_weights), default_float())
        first, batches = (free, free, self._adam(setting.learning_rate).init(free)), self._batches(data)
        for _, average, _ in self._trainer.states(first, batches, start, moves, setting.learning_rate):
            yield self._compiled_moved(start, moves, average)

    def _batches(self, data: TrainingData) -> Iterator[np.ndarray]:
        """The mini-batches of each round, with some cells hidden."""
        batches = batches_in_epochs(data.weight, BATCH_SIZE, self.rng)
        while True:
            x = centred(data, np.stack(list(islice(batches, ROUND))))
            is_hidden = (self.rng.random((*x.shape[:2], 1)) < INCOMPLETE_ROWS) & (
                self.rng.random(x.shape) < HIDDEN_CELLS
            )
            is_hidden[..., -1] = False
            yield np.where(is_hidden, np.nan, x)

    def _moved(self, start: Params, moves: Moves, free: Array) -> Params:
        return start._replace(log_weights=normalize_locally(self.circuit, start.log_weights + moves(free)))

    def _step(
        self, state: tuple[Array, Array, State], x: Array, start: Params, moves: Moves, learning_rate: Array
    ) -> tuple[Array, Array, State]:
        import optax

        (free, average, moments), rows = state, Evidence(x, jnp.ones_like(x[:, 0]))
        gradient = jax.grad(lambda free: -self._conditional(self._moved(start, moves, free), rows))(free)
        steps, moments = self._adam(learning_rate).update(gradient, moments, free)
        return free + steps, optax.incremental_update(free + steps, average, AVERAGING), moments

    def _conditional(self, params: Params, rows: Evidence) -> Array:
        target = Position(self.circuit.num_variables - 1)
        return objective(over_codes(self.circuit), params, Batch(rows), targets=target)

    @staticmethod
    def _adam(learning_rate: float | Array) -> "optax.GradientTransformation":
        import optax

        return optax.adamw(learning_rate, weight_decay=WEIGHT_DECAY)

    def _start(self, data: TrainingData) -> Model:
        """All classes have the same tables, each near the column's marginal. Parametric leaves stay as they start."""
        builder, leaves, last = Builder(), self.leaves, len(data.variables) - 1
        seeds, classes = data.x[draw_rows(data.weight, self.shape[1], self.rng)], range(self.shape[0])
        factors = [np.array([[builder.leaf(Indicator(last, each))] for each in classes])]
        for column in range(last):
            if leaves.size[column]:
                tables = np.log(tables_around(seeds[:, column], leaves, column, SEED_SHARE))
                factors.append(builder.tables(column, np.stack([tables] * self.shape[0])))
            else:
                weights = (data.weight * (data.x[:, last] == each) for each in classes)
                factors.append(
                    np.array([[builder.leaf(leaves.estimate(data.x[:, column], own, column))] for own in weights])
                )
        products = builder.products(np.stack([np.broadcast_to(each, self.shape) for each in factors], axis=-1))
        shares = np.repeat(leaves.marginals[last] / self.shape[1], self.shape[1])
        return builder.finish(builder.sum(products.ravel().tolist(), np.log(shares)), data.variables)

    def _moves(self, roughness: float) -> Moves:
        circuit, graph = self.circuit, self.circuit.graph
        factors = np.array([graph.children_of(product) for product in graph.children_of(len(graph) - 1)])
        of_any_class, of_any_component = np.arange(circuit.num_weights), np.arange(circuit.num_weights)
        rate, smoothed = np.full(circuit.num_weights, LABEL_RATE), []
        for tables in factors.T[graph.kind[factors[0]] == TABLE]:
            places = circuit.weights_of(tables).reshape(*self.shape, -1)
            of_any_class[places], of_any_component[places] = places[:1], places[:, :1]
            if (smoother := self.leaves.smoothers.get(int(graph.variable[tables[0]]))) is not None:
                identity, rate[places] = np.eye(places.shape[-1]), 1
                matrix = smoother.spread(identity, np.full(len(identity), WIDTH)) + roughness * identity
                matrix /= np.sqrt(np.linalg.norm(matrix, axis=1, keepdims=True))
                smoothed.append((matrix, places.reshape(-1, len(identity))))
        groups = padded_groups(smoothed, circuit.num_weights)
        return Moves(jnp.asarray(of_any_class), jnp.asarray(of_any_component), jnp.asarray(rate), groups)
