"""The series of models that `auto` draws from for tables without adaptive columns, and what each costs."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.dependence import default_g_factor
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch
from jspn.data.chunk import Chunk
from jspn.learning.held_out import mean_of_possible
from jspn.learning.optimizer import stochastic
from jspn.learning.resampling import at_most, reweighted
from jspn.learning.rounds import Rounds, train_in_rounds
from jspn.learning.rules.cccp import cccp
from jspn.model.binning import over_bins
from jspn.model.params import Model
from jspn.queries.likelihood import log_value
from jspn.structure.auto.task import COMPILE_WORK, Candidate, Series, Task
from jspn.structure.chow_liu.forest import NO_PARENT, Forest
from jspn.structure.chow_liu.learner import chow_liu_tree
from jspn.structure.continuous_mixture import learner as continuous
from jspn.structure.continuous_mixture.decoder import Decoder
from jspn.structure.hclt import hidden_tree
from jspn.structure.learn_spn.learner import Splitter, bagged_trees

MAX_MEMBERS = 6  # of one series
CHOW_LIU_ROWS = 100_000


def chow_liu_trees(task: Task) -> Iterator[Candidate]:
    def learn(data: TrainingData) -> Model:
        return chow_liu_tree(at_most(data, CHOW_LIU_ROWS, task.rng), 0.1)

    yield task.learned("smoothing=0.1", learn, 1e-7 * task.data.x[:CHOW_LIU_ROWS].size)


def learned_trees(task: Task) -> Iterator[Candidate]:
    """Single trees over a range of settings, and then bags with the best of those."""
    cell_work = 2e-6 * np.where(task.data.is_table, 1, 4).mean()

    def learn(factor: float, max_clusters: int, smoothing: float, bags: int) -> Candidate:
        data = at_most(task.data, max(int(task.max_work / cell_work / len(task.data.table_sizes)), 1000), task.rng)
        g_factor = factor * default_g_factor(len(task.data.table_sizes))
        model = bagged_trees(data, Splitter(task.rng, g_factor, 10, max_clusters=max_clusters), smoothing, False, bags)
        settings = f"g_factor={g_factor:.3g}, max_clusters={max_clusters}, smoothing={smoothing}, bags={bags}"
        return task.scored(settings, model, bags * (0.2 + cell_work * data.x.size))

    tried = []
    for settings in [(1.5, 2, 0.2), (1.0, 8, 0.5), (3.0, 2, 0.05)]:
        tried.append((settings, candidate := learn(*settings, bags=1)))
        yield candidate
    settings, best = max(tried, key=lambda pair: task.score(pair[1]))
    for _ in range(MAX_MEMBERS - len(tried)):
        bags = min(task.max_work / (best.work - COMPILE_WORK), task.max_size / best.size, 8)
        yield learn(*settings, bags=max(int(bags), 1))


def hidden_trees(task: Task) -> Iterator[Candidate]:
    """Each has a tree of its own, as many states as its work and the rows allow, and stepwise EM."""
    rows, values = task.data.weight.sum(), task.data.table_sizes
    batch_size = int(np.clip(rows // 8, 16, 512))
    wanted_steps = int(np.clip(50 * rows / batch_size, 100, 2000))

    def step_work(latents: int) -> float:
        leaves = np.where(values, 4e-9 + 1e-10 * values, 1.5e-8).sum()
        return (batch_size + 64) * latents * (leaves + 1.2e-10 * latents * len(values))

    for _ in range(MAX_MEMBERS):
        fitting = (
            latents
            for latents in (96, 64, 48, 32, 24, 16, 12, 8, 6)
            if step_work(latents) * min(wanted_steps, 600) <= task.max_work
            and latents**2 <= min(rows / 4, task.max_size / (2 * len(values)))
        )
        latents = next(fitting, 4)
        length = max(min(wanted_steps, int(task.max_work / step_work(latents))) // 20, 2)
        start = hidden_tree(reweighted(task.data, task.rng), latents, task.rng)
        model, steps = _stepwise_em(task, start, Rounds(batch_size, length, most=20, patience=8))
        yield task.scored(f"num_latents={latents}", model, 3 * COMPILE_WORK + steps * step_work(latents))


def _stepwise_em(task: Task, model: Model, rounds: Rounds) -> tuple[Model, int]:
    """The trained model, and the steps that it took."""
    import optax

    circuit, sample = over_bins(model.circuit), at_most(task.valid, continuous.STOPPING_ROWS, task.rng)
    smoothing = 0.005 * rounds.batch_size / max(task.data.weight.sum(), rounds.batch_size)
    em = stochastic(cccp(circuit, smoothing), optax.linear_schedule(0.6, 0.02, rounds.most * rounds.length))

    def update(state: Any, x: Array) -> Any:
        return em.update(state[0], state[1], Batch(Chunk(x, jnp.ones(len(x), x.dtype))))

    def score(state: Any) -> float:
        return mean_of_possible(np.asarray(log_value(circuit, state[0], sample.x), float), sample.weight)

    state = model.params, em.init(model.params)
    (params, _), steps = train_in_rounds(update, state, score, task.data, rounds, task.rng)
    return model._replace(params=params), steps


def continuous_mixtures(task: Task, has_forest: bool) -> Iterator[Candidate]:
    """Each has as many components as its size, its work and the rows allow."""
    values = task.data.table_sizes
    for _ in range(MAX_MEMBERS):
        forest = Forest.without_edges(len(values))
        if has_forest:
            forest = continuous.residual_forest(task.data, task.valid, task.rng)
            if not forest.has_children.any():
                return
        cases = np.where(forest.parent == NO_PARENT, 1, values[forest.parent])
        size = int((cases * (2 + values) + 2 * values * forest.has_children).sum()) + 2
        # Sums and parametric leaves take much longer to evaluate than tables of the same size.
        load = size + (4 * cases * values * forest.has_children + 24 * (values == 0)).sum()
        points = int(np.clip(min(task.max_size / load, 256 * task.max_work, 8 * task.data.weight.sum()), 8, 4096))
        point_work = 5e-6 + np.where(values, 2.5e-8 * cases * (values - 1), 2.5e-7).sum()
        step_work = min(points, continuous.TRAINING_POINTS) * point_work + 5e-4
        mixture = continuous.FixedMixture(Decoder(task.data, forest, continuous.LATENT_DIM), points, task.rng)
        max_steps = int(np.clip(task.max_work / step_work, 100, 8000))
        steps = mixture.train(task.data, task.valid, max_steps, continuous.LEARNING_RATE)
        work = 2 * COMPILE_WORK + steps * step_work
        size = points * size + int(values.sum()) + 1  # with the shared indicators and the root
        yield Candidate(f"num_components={points}", mixture.log_probs(task.valid), size, work, mixture.model)


SERIES: dict[str, Series] = {
    "chow_liu": chow_liu_trees,
    "learn_spn": learned_trees,
    "continuous_mixture, chow_liu": lambda task: continuous_mixtures(task, True),
    "continuous_mixture, factorized": lambda task: continuous_mixtures(task, False),
    "hclt": hidden_trees,
}
