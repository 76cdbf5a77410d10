"""`auto`'s series of continuous mixtures, each sized to its share of the work and of ``max_size``."""

from collections.abc import Iterator

import numpy as np

from jspn.structure.auto.task import COMPILE_WORK, MAX_MEMBERS, Candidate, Task
from jspn.structure.chow_liu.forest import Forest
from jspn.structure.continuous_mixture.heads import OWN_RATE
from jspn.structure.continuous_mixture.learner import residual_forest
from jspn.structure.continuous_mixture.training import FixedMixture, Training

BUILD_WORK, MERGING_WORK = 1e-6, 1.0  # for a unit of size; and to merge the points into components
SMALL_SIZE = 1_000_000  # up to this, one continuous mixture is better than several smaller ones
ROWS_FOR_DECAY = 3000  # on as many, a weight decay of 1 suits the tables that gain from any


def continuous_mixtures(task: Task, has_forest: bool) -> Iterator[Candidate]:
    """They try ever more weight decay for as long as it helps, and then stay with the best."""
    (rng,), scores = task.rng.spawn(1), dict[float, float]()
    untried = [0.0, *(factor * ROWS_FOR_DECAY / max(task.data.weight.sum(), 500) for factor in (1, 2))]
    components = 0
    for _ in range(MAX_MEMBERS):
        decay = max(scores, key=scores.__getitem__, default=0.0)
        if untried and decay == max(scores, default=0.0):
            decay = untried.pop(0)
        elif task.mixture_size <= SMALL_SIZE:  # there is no room for a second like it
            return
        forest = Forest.without_edges(len(task.data.variables))
        if has_forest:
            forest = residual_forest(task.data, task.valid, rng)
            if not forest.has_children.any():
                return
        components = components or _num_components(task, forest)  # it stays, so that the series compiles once
        candidate = _continuous_mixture(task, forest, components, decay, rng)
        if not scores:
            candidate = candidate._replace(work=candidate.work + 2 * COMPILE_WORK)
        scores.setdefault(decay, task.score(candidate))
        yield candidate


def _size_of_component(task: Task, forest: Forest) -> int:
    values = task.data.table_sizes
    return int((forest.num_cases(values) * (2 + values) + 2 * values * forest.has_children).sum()) + 2


def _num_components(task: Task, forest: Forest) -> int:
    """As many as the size, the work and the rows allow."""
    # Parametric leaves take much longer to evaluate than tables of the same size.
    load = _size_of_component(task, forest) + 24 * (task.data.table_sizes == 0).sum()
    max_size = max(task.max_size / 2.2, min(0.8 * task.mixture_size, SMALL_SIZE))
    return int(np.clip(min(max_size / load, 128 * task.max_work, 8 * task.data.weight.sum()), 8, 2048))


def _continuous_mixture(
    task: Task, forest: Forest, components: int, decay: float, rng: np.random.Generator
) -> Candidate:
    rows, values = task.data.weight.sum(), task.data.table_sizes
    cases = forest.num_cases(values)
    batch_size = 128 if rows < 8000 else 256 if rows < 20_000 else 512
    unit_work = 5e-6 + np.where(values, 2.8e-8 * cases * (values - 1), 2.5e-7).sum()
    point_work = unit_work * (0.6 + batch_size / 320)
    points = min(int(np.clip(2 ** np.round(np.log2(0.017 / point_work)), 256, 1024)), 8 * components)
    step_work = points * point_work + 5e-4
    max_steps = int(np.clip(task.max_work / step_work, 100, 8000))
    training = Training(max_steps, points=points, batch_size=batch_size, weight_decay=decay)

    mixture = FixedMixture(task.data, task.valid, forest, components, rng, own_rate=OWN_RATE / (1 + decay) ** 2)
    work = MERGING_WORK + mixture.train(training) * step_work
    tuning_work = components * unit_work + 5e-4
    work += mixture.tune(int(np.clip(task.max_work / 3 / tuning_work, 50, 600))) * tuning_work
    size = components * _size_of_component(task, forest) + int(values.sum()) + 1  # with the indicators and the root
    work += BUILD_WORK * size
    settings = f"num_components={components}, weight_decay={decay:.2g}"
    return Candidate(settings, mixture.valid_log_probs(), size, work, mixture.model)
