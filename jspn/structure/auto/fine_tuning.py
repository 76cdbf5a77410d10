"""CCCP on a finished candidate, so that `auto` includes the simple recipe of `learn_spn` and then `fit`."""

from collections.abc import Iterator

from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch
from jspn.learning.held_out import mean_of_possible
from jspn.learning.rules.cccp import cccp
from jspn.model.binning import over_bins
from jspn.model.params import Model
from jspn.structure.auto.task import COMPILE_WORK, Again, Candidate, Task

SMOOTHINGS, MAX_STEPS, MIN_GAIN = (0.001, 0.1, 1.0), 20, 1e-4
PASS_WORK = 3e-10  # for a row and a unit of size


def fine_tuned(task: Task, start: Candidate) -> Iterator[Candidate]:
    """With the smoothing and the steps that are best on validation; nothing if the passes are too dear."""
    pass_work = 0.02 + PASS_WORK * start.size * len(task.data.x)
    max_steps = min(int(task.max_work / pass_work / len(SMOOTHINGS)), MAX_STEPS)
    if not max_steps:
        return
    first, passes = start.build(), 0
    best, best_score, best_smoothing, best_steps = first, task.score(start), SMOOTHINGS[0], 0
    for smoothing in SMOOTHINGS:
        model, last_score = first, -float("inf")
        for steps in range(1, max_steps + 1):
            model, passes = _stepped(model, task.data, smoothing), passes + 1
            if (score := mean_of_possible(task.log_probs(model), task.valid.weight)) > best_score:
                best, best_score, best_smoothing, best_steps = model, score, smoothing, steps
            if score < last_score + MIN_GAIN:
                break
            last_score = score

    def learn(data: TrainingData) -> Model:
        model = start.again.learn(data) if start.again else first
        for _ in range(best_steps):
            model = _stepped(model, data, best_smoothing)
        return model

    settings = f"{start.settings}, then {best_steps} steps of cccp with smoothing={best_smoothing}"
    yield task.scored(
        settings, best, COMPILE_WORK + passes * pass_work, Again(learn, start.work + best_steps * pass_work)
    )


def _stepped(model: Model, data: TrainingData, smoothing: float) -> Model:
    rule = cccp(over_bins(model.circuit), smoothing)
    return model._replace(params=rule.update(model.params, Batch(data.x, data.weight)))
