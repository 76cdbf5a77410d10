"""`auto`'s series of continuous mixtures, each sized to its share of the work and of ``max_size``."""

from collections.abc import Iterator

import numpy as np

from jspn.structure.auto.task import COMPILE_WORK, MAX_MEMBERS, Candidate, Task
from jspn.structure.chow_liu.forest import NO_PARENT, Forest
from jspn.structure.continuous_mixture.decoder import Decoder
from jspn.structure.continuous_mixture.heads import OWN_RATE
from jspn.structure.continuous_mixture.learner import LATENT_DIM, residual_forest
from jspn.structure.continuous_mixture.training import FixedMixture, Training

BUILD_WORK = 1e-6  # for a unit of size
SMALL_SIZE = 1_000_000  # up to this, one continuous mixture is better than several smaller ones
ROWS_FOR_DECAY = 3000  # on as many, a weight decay of 1 suits the tables that gain from any


def continuous_mixtures(task: Task, has_forest: bool) -> Iterator[Candidate]:
    """They try ever more weight decay for as long as it helps, and then stay with the best."""
    (rng,), scores = task.rng.spawn(1), dict[float, float]()
    untried = [0.0, *(factor * ROWS_FOR_DECAY / max(task.data.weight.sum(), 500) for factor in (1, 2))]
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
        candidate = _continuous_mixture(task, forest, decay, rng)
        scores.setdefault(decay, task.score(candidate))
        yield candidate


def _continuous_mixture(task: Task, forest: Forest, decay: float, rng: np.random.Generator) -> Candidate:
    """It has as many components as its size, its work and the rows allow."""
    rows, values = task.data.weight.sum(), task.data.table_sizes
    cases = np.where(forest.parent == NO_PARENT, 1, values[forest.parent])
    size = int((cases * (2 + values) + 2 * values * forest.has_children).sum()) + 2
    # Parametric leaves take much longer to evaluate than tables of the same size.
    load = size + 24 * (values == 0).sum()
    max_size = max(task.max_size / 2.2, min(0.8 * task.mixture_size, SMALL_SIZE))
    components = int(np.clip(min(max_size / load, 128 * task.max_work, 8 * rows), 8, 2048))

    batch_size = 128 if rows < 8000 else 256 if rows < 20_000 else 512
    unit_work = 5e-6 + np.where(values, 3.2e-8 * cases * (values - 1), 2.5e-7).sum()
    point_work = unit_work * (0.6 + batch_size / 320)
    points = min(int(np.clip(2 ** np.round(np.log2(0.019 / point_work)), 256, 1024)), 8 * components)
    step_work = points * point_work + 5e-4
    max_steps = int(np.clip(task.max_work / step_work, 100, 8000))
    training = Training(max_steps, points=points, batch_size=batch_size, weight_decay=decay)

    decoder = Decoder(task.data, forest, LATENT_DIM, OWN_RATE / (1 + decay) ** 2)
    mixture = FixedMixture(decoder, components, rng)
    work = 4 * COMPILE_WORK + mixture.train(task.data, task.valid, training) * step_work
    tuning_work = components * unit_work + 5e-4
    work += mixture.tune(task.data, task.valid, int(np.clip(task.max_work / 3 / tuning_work, 50, 600))) * tuning_work
    size = components * size + int(values.sum()) + 1  # with the shared indicators and the root
    work += BUILD_WORK * size
    settings = f"num_components={components}, weight_decay={decay:.2g}"
    return Candidate(settings, mixture.log_probs(task.valid), size, work, mixture.model)
