"""The series of models that `auto` draws from for tables without adaptive columns, and what each costs.

Each but `learn_spn` has a stream of random numbers of its own, so that none depends on when the others run.
"""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.columns.dependence import default_g_factor
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch
from jspn.data.evidence import Evidence
from jspn.learning.held_out import mean_of_possible
from jspn.learning.optimizer import State, stochastic
from jspn.learning.resampling import at_most, reweighted
from jspn.learning.rounds import STOPPING_ROWS, Rounds, Trainer, train_in_rounds
from jspn.learning.rules.cccp import cccp
from jspn.model.coded import over_codes
from jspn.model.params import Model, Params
from jspn.queries.likelihood import log_value
from jspn.structure.auto.continuous_series import continuous_mixtures
from jspn.structure.auto.fine_tuning import fine_tuned
from jspn.structure.auto.task import COMPILE_WORK, MAX_MEMBERS, SCORING_WORK, Candidate, Series, Task
from jspn.structure.chow_liu.learner import chow_liu_tree
from jspn.structure.hclt import hidden_tree
from jspn.structure.id_spn.acmn import Priors
from jspn.structure.id_spn.learner import MAX_TESTS
from jspn.structure.id_spn.parts import Grower
from jspn.structure.learn_spn.learner import Splitter, bagged_trees

MAX_HIDDEN_TREES = 20
CHOW_LIU_ROWS = 100_000
EDGE_WORK = 4e-5  # to grow a Markov network


def chow_liu_trees(task: Task) -> Iterator[Candidate]:
    def learn(data: TrainingData) -> Model:
        return chow_liu_tree(at_most(data, CHOW_LIU_ROWS, task.rng), 0.1)

    yield task.learned("smoothing=0.1", learn, 1e-7 * task.data.x[:CHOW_LIU_ROWS].size)


def learned_trees(task: Task) -> Iterator[Candidate]:
    """`learn_spn` as it comes, and fine-tuned; then with other settings, and then bags with the best of those."""
    columns, cell_work = len(task.data.variables), 2e-6 * np.where(task.data.is_table, 1, 4).mean()

    def trees(factor: float, max_clusters: int, smoothing: float, bags: int) -> Candidate:
        rows, g_factor = max(int(task.max_work / cell_work / columns), 1000), factor * default_g_factor(columns)
        splitter = Splitter(task.rng, g_factor, 10, max_clusters=max_clusters)

        def learn(data: TrainingData) -> Model:
            return bagged_trees(at_most(data, rows, task.rng), splitter, smoothing, False, bags)

        settings = f"g_factor={g_factor:.3g}, max_clusters={max_clusters}, smoothing={smoothing}, bags={bags}"
        return task.learned(settings, learn, bags * (0.2 + cell_work * task.data.x[:rows].size))

    tried = {(1.0, 2, 0.2): (first := trees(1.0, 2, 0.2, bags=1))}
    yield first
    yield from fine_tuned(task, first)
    for settings in [(1.0, 8, 0.5), (3.0, 2, 0.05)]:
        tried[settings] = trees(*settings, bags=1)
        yield tried[settings]
    settings, best = max(tried.items(), key=lambda pair: task.score(pair[1]))
    for _ in range(MAX_MEMBERS - len(tried) - 1):
        bags = min(task.max_work / (best.work - SCORING_WORK), task.max_size / best.size, 8)
        yield trees(*settings, bags=max(int(bags), 1))


def markov_networks(task: Task) -> Iterator[Candidate]:
    """`id_spn` with one extension, into few clusters and then into many, for tables that it takes and can afford."""
    (rng,), data, values = task.rng.spawn(1), task.data, int(task.data.table_sizes.sum())
    if not data.is_table.all() or np.isnan(data.x).any() or np.isnan(task.valid.x).any() or values > MAX_TESTS:
        return
    table_work = 1 + 1e-6 * len(data.x) * values + 5e-5 * values**2
    if table_work > task.max_work:
        return

    def networks(max_clusters: int) -> Candidate:
        priors = Priors(1.0, 2.0, 2.0, int(min(task.max_size / 1.5, task.max_work / EDGE_WORK)))
        grower = Grower(reweighted(data, rng), task.valid, priors, 1.0, 0.2, max_clusters, rng, lambda _: None)
        model = grower.model(grower.root(is_extended=max_clusters > 1))
        return task.scored(f"max_clusters={max_clusters}", model, table_work + EDGE_WORK * model.circuit.size)

    tried = {}
    for max_clusters in (4, 32):
        tried[max_clusters] = networks(max_clusters)
        yield tried[max_clusters]
    for _ in range(MAX_MEMBERS - len(tried)):
        yield networks(max(tried, key=lambda each: task.score(tried[each])))


def hidden_trees(task: Task) -> Iterator[Candidate]:
    """Each has a tree of its own, as many states as its work and the rows allow, and stepwise EM."""
    (rng,), rows, values = task.rng.spawn(1), task.data.weight.sum(), task.data.table_sizes
    batch_size = int(np.clip(rows // 8, 16, 512))
    wanted_steps = int(np.clip(50 * rows / batch_size, 100, 2000))

    def step_work(latents: int) -> float:
        leaves = np.where(values, 4e-9 + 1e-10 * values, 1.5e-8).sum()
        return (batch_size + 64) * latents * (leaves + 1.2e-10 * latents * len(values))

    for _ in range(MAX_HIDDEN_TREES):
        fitting = (
            latents
            for latents in (96, 64, 48, 32, 24, 16, 12, 8, 6)
            if step_work(latents) * min(wanted_steps, 600) <= task.max_work
            and latents**2 <= min(rows / 4, task.max_size / (2 * len(values)))
        )
        latents = next(fitting, 4)
        length = max(min(wanted_steps, int(task.max_work / step_work(latents))) // 20, 2)
        start = hidden_tree(reweighted(task.data, rng), latents, rng)
        model, steps = _stepwise_em(task, start, Rounds(batch_size, length, most=20, patience=8), rng)
        yield task.scored(f"num_latents={latents}", model, COMPILE_WORK + steps * step_work(latents))


def _stepwise_em(task: Task, model: Model, rounds: Rounds, rng: np.random.Generator) -> tuple[Model, int]:
    """The trained model, and the steps that it took."""
    import optax

    circuit, sample = over_codes(model.circuit), at_most(task.valid, STOPPING_ROWS, rng)
    smoothing = 0.005 * rounds.batch_size / max(task.data.weight.sum(), rounds.batch_size)
    em = stochastic(cccp(circuit, smoothing), optax.linear_schedule(0.6, 0.02, rounds.most * rounds.length))

    def update(state: tuple[Params, State], x: Array) -> tuple[Params, State]:
        return em.update(state[0], state[1], Batch(Evidence(x, jnp.ones(len(x), x.dtype))))

    def score(state: tuple[Params, State]) -> float:
        return mean_of_possible(np.asarray(log_value(circuit, state[0], sample.x), float), sample.weight)

    state = model.params, em.init(model.params)
    (params, _), steps = train_in_rounds(Trainer(update), state, score, task.data, rounds, rng)
    return model._replace(params=params), steps


SERIES: dict[str, Series] = {
    "chow_liu": chow_liu_trees,
    "learn_spn": learned_trees,
    "continuous_mixture, chow_liu": lambda task: continuous_mixtures(task, True),
    "continuous_mixture, factorized": lambda task: continuous_mixtures(task, False),
    "hclt": hidden_trees,
    "id_spn": markov_networks,
}
