"""CCCP on a finished candidate, so that `auto` includes the simple recipe of `learn_spn` and then `fit`."""

from collections.abc import Iterator
from itertools import islice

from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch
from jspn.learning.held_out import mean_of_possible
from jspn.learning.rounds import best_of
from jspn.learning.rules.cccp import cccp
from jspn.model.coded import over_codes
from jspn.model.params import Model
from jspn.structure.auto.task import Again, Candidate, Task

SMOOTHINGS, MAX_STEPS, MIN_GAIN = (0.001, 0.1, 1.0), 20, 1e-4
PASS_WORK = 1e-10  # for a row and a unit of size


def fine_tuned(task: Task, start: Candidate) -> Iterator[Candidate]:
    """With the smoothing and the steps that are best on validation; nothing if the passes are too dear."""
    pass_work = 0.02 + PASS_WORK * start.size * len(task.data.x)
    max_steps = min(int(task.max_work / pass_work / len(SMOOTHINGS)), MAX_STEPS)
    if not max_steps:
        return
    first = start.build()

    def score(model: Model) -> float:
        return mean_of_possible(task.log_probs(model), task.valid.weight)

    runs = {each: best_of(islice(_steps(first, task.data, each), max_steps), score, 1, MIN_GAIN) for each in SMOOTHINGS}
    best_smoothing, run = max(runs.items(), key=lambda each: each[1].score)
    best, best_steps, passes = run.state, run.round + 1, sum(each.num_rounds for each in runs.values())
    if run.score <= task.score(start):
        best, best_steps, best_smoothing = first, 0, SMOOTHINGS[0]

    def learn(data: TrainingData) -> Model:
        model = start.again.learn(data) if start.again else first
        return next(islice(_steps(model, data, best_smoothing), best_steps - 1, None)) if best_steps else model

    settings = f"{start.settings}, then {best_steps} steps of cccp with smoothing={best_smoothing}"
    yield task.scored(settings, best, passes * pass_work, Again(learn, start.work + best_steps * pass_work))


def _steps(model: Model, data: TrainingData, smoothing: float) -> Iterator[Model]:
    """The model after each step of CCCP, without end."""
    rule = cccp(over_codes(model.circuit), smoothing)
    while True:
        yield (model := model._replace(params=rule.update(model.params, Batch(data.x, data.weight))))
