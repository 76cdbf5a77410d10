"""The series of models that `auto` draws from for tables with adaptive columns, and what each costs."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jspn.columns.dependence import default_g_factor
from jspn.columns.training_data import TrainingData
from jspn.learning.resampling import at_most
from jspn.model.params import Model
from jspn.structure.auto.candidates import chow_liu_trees
from jspn.structure.auto.fine_tuning import fine_tuned
from jspn.structure.auto.seeded_trees import Design, SeededTrees
from jspn.structure.auto.task import COMPILE_WORK, SCORING_WORK, Again, Candidate, Series, Task
from jspn.structure.learn_spn.learner import Splitter, bagged_trees

MAX_BINS, FEW_ROWS = 128, 8000
TREE_CELL_WORK = 1.5e-5
MOST_SHARE = 0.95  # of the budget, for one tree on a tall table
SERIES_LENGTH = 12  # members, at most
MEMBER_SHARE = 1 / 8  # of the budget, for one member
MAX_ROWS, MAX_BAGS = 400_000, 16  # that one member is trained on
LATENTS = (256, 192, 160, 128, 96, 80, 64, 48, 32, 24, 16, 12, 8, 6, 4, 3, 2)
MAX_BATCH, MAX_CLUSTERS = 1024, 32
MIN_STEPS, WANTED_STEPS, WANTED_EPOCHS = 25, 50, 18  # for one cluster; with fewer, a smaller model is better


class Shape(NamedTuple):
    rows_for_a_state: float
    max_latents: int
    is_clustered: bool
    bandwidth: float


def learned_trees(task: Task) -> Iterator[Candidate]:
    """`learn_spn` as it comes. Then for few rows a bag of it, and for very many a tree on more of them. Then CCCP."""
    columns, splitter = len(task.data.variables), Splitter(task.rng, default_g_factor(len(task.data.variables)), 10)

    def trees(bags: int, rows: int) -> Candidate:
        def learn(data: TrainingData) -> Model:
            return bagged_trees(at_most(data, rows, task.rng), splitter, 0.2, False, bags)

        settings = f"bags={bags}" + f", rows={rows:,}" * (rows < len(task.data.x))
        return task.learned(settings, learn, bags * (0.1 + TREE_CELL_WORK * task.data.x[:rows].size))

    rows = max(int(MEMBER_SHARE * task.budget / TREE_CELL_WORK / columns), 1000)
    yield (first := trees(1, rows))
    if len(task.data.x) > 2 * rows:
        yield trees(1, int(rows * min(MOST_SHARE / MEMBER_SHARE, max(3.5 * task.max_size / first.size, 1))))
    bags = int(min(MEMBER_SHARE * task.budget / (first.work - SCORING_WORK), task.max_size / first.size, MAX_BAGS))
    if bags > 1 and len(task.data.x) <= FEW_ROWS:
        yield trees(bags, rows)
    yield from fine_tuned(task, first)


def seeded_trees(shape: Shape, task: Task) -> Iterator[Candidate]:
    """They differ in the rows that they start from, and in their clusters."""
    design = _design(shape, task)
    if shape.is_clustered and design.clusters == 1:
        return
    trees = SeededTrees(at_most(task.data, MAX_ROWS, task.rng), design, task.rng)
    settings = f"num_latents={design.num_latents}, clusters={design.clusters}, bandwidth={design.bandwidth}"

    def learn(data: TrainingData) -> Model:
        return trees.model(trees.train(at_most(data, MAX_ROWS, task.rng)))

    again = Again(
        learn,
        design.clusters * design.steps * _step_work(task.data, design) + 3e-7 * design.clusters * trees.circuit.size,
    )
    scoring = design.clusters * _step_work(task.data, design) * len(task.valid.x) / design.batch_size / 2
    for member in range(SERIES_LENGTH):
        clusters = trees.train(at_most(task.data, MAX_ROWS, task.rng))
        work = again.work + scoring + COMPILE_WORK * (member == 0)
        size = len(clusters) * (trees.circuit.size + 1) + 1
        yield Candidate(
            settings, trees.log_probs(clusters, task.valid), size, work, partial(trees.model, clusters), again
        )


def _design(shape: Shape, task: Task) -> Design:
    """As many states as the rows, the work and the size allow."""
    rows, sizes = min(task.data.weight.sum(), 4 * len(task.data.x)), task.data.table_sizes
    states, work = max(rows / shape.rows_for_a_state, 2), MEMBER_SHARE * task.budget
    for latents in (each for each in LATENTS if each <= min(shape.max_latents, states)):
        size = latents * ((latents + 5) * len(sizes) + sizes.sum())
        clusters = int(
            np.clip(min(states / latents, task.max_size / 2 / size), 1, MAX_CLUSTERS if shape.is_clustered else 1)
        )
        batch_size = int(min(len(task.data.x) / clusters + 1, MAX_BATCH, 16 * latents + 64))
        design = Design(latents, clusters, shape.bandwidth, batch_size, 0)
        epoch = len(task.data.x) / clusters / batch_size
        affordable = work / clusters / _step_work(task.data, design)
        design = design._replace(steps=int(np.clip(affordable, 5, max(WANTED_EPOCHS * epoch, WANTED_STEPS))))
        if affordable >= np.clip(5 * epoch, MIN_STEPS, 150) and size <= task.max_size / 2:
            break
    return design


def _step_work(data: TrainingData, design: Design) -> float:
    latents, columns = design.num_latents, len(data.variables)
    for_a_row = latents * (5e-9 * columns + 1e-8 * (~data.is_table).sum() + 9e-11 * latents * columns)
    return float(1e-3 + (design.batch_size + 64) * for_a_row + 3e-8 * latents * data.table_sizes.sum())


def series_for(data: TrainingData) -> dict[str, Series]:
    """Smooth models are for few rows only. On many they gain a little likelihood, but their draws are told apart."""
    series: dict[str, Series] = {
        "learn_spn": learned_trees,
        "hclt, seeded": partial(seeded_trees, Shape(40, 256, False, 0.3)),
        "hclt, seeded in clusters": partial(seeded_trees, Shape(24, 128, True, 0.3)),
    }
    if len(data.x) <= FEW_ROWS:
        return {
            "chow_liu": chow_liu_trees,
            **series,
            "hclt, seeded and smooth": partial(seeded_trees, Shape(100, 64, False, 0.7)),
        }
    return series
