"""One call that tries the structure learners, and mixes the best of their models."""

import time
import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple, overload

import numpy as np

from jspn.algebra.mixture import mixture_weights, weighted_sum
from jspn.columns.declarations import ADAPTIVE, Declarations, WithDefault
from jspn.columns.training_data import TrainingData
from jspn.data.batch import Batch, Rows
from jspn.learning.held_out import MAX_HELD_OUT, mean_of_possible, validation_rows, with_validation
from jspn.learning.objective import objective
from jspn.learning.resampling import at_most
from jspn.model.params import Model
from jspn.progress import progress_bar
from jspn.relations.choice import Relations
from jspn.relations.table import RelatedTable, described_columns
from jspn.settings import require_positive
from jspn.structure.auto import mixed_tables
from jspn.structure.auto.candidates import SERIES
from jspn.structure.auto.report import Report, Trial
from jspn.structure.auto.selection import evened, mixed, select
from jspn.structure.auto.task import Candidate, Series, Task

WORK = 170.0  # at effort 1, in the unit of task.py
FIRST_SHARE, LATER_SHARE = 0.1, 0.28  # of the work, at most: for the first candidate of a method, and for any other
MIN_SHARE = 0.08  # a method with less of the mixture gets no further candidate
REFIT_SHARE = 0.25  # of the work, beyond it
MAX_SIZE = 16_000_000


class Entry(NamedTuple):
    method: str
    candidate: Candidate
    seconds: float


@overload
def auto(
    train: Rows,
    valid: Rows | None = ...,
    *,
    effort: float = ...,
    seed: int = ...,
    variables: Declarations = ...,
    relations: Relations = ...,
    max_size: int = ...,
    return_report: Literal[False] = ...,
    progress: bool | None = ...,
) -> Model: ...


@overload
def auto(
    train: Rows,
    valid: Rows | None = ...,
    *,
    effort: float = ...,
    seed: int = ...,
    variables: Declarations = ...,
    relations: Relations = ...,
    max_size: int = ...,
    return_report: Literal[True],
    progress: bool | None = ...,
) -> tuple[Model, Report]: ...


def auto(
    train: Rows,
    valid: Rows | None = None,
    *,
    effort: float = 1.0,
    seed: int = 0,
    variables: Declarations = None,
    relations: Relations = None,
    max_size: int = MAX_SIZE,
    return_report: bool = False,
    progress: bool | None = None,
) -> Model | tuple[Model, Report]:
    """The best model that jspn can find for a table, as one normalised circuit.

    It trains one candidate with each of several methods, gives the rest of its work to those that
    validation favours, and returns the `mixture` that is best on validation. The methods are
    `chow_liu`, `learn_spn`, `continuous_mixture`, `hclt` and `id_spn`; with adaptive columns, hidden
    trees that start from rows take the place of the last three.
    Ctrl-C returns the mixture of those that were finished, with a warning.

    Args:
        train: As in `learn_spn`. Columns may be of any kind, and cells may be missing.
        valid: These rows stop the training, and choose the mixture and its weights; no other
            parameter is fitted to them. By default, 15% of ``train`` is held out, and if it is
            small and has adaptive columns, the chosen models are trained again on all of it.
        effort: Scales the work. 1 takes a few minutes on a CPU, and 0.1 about half a minute. Work
            is counted in operations, not in seconds.
        seed: The same seed and effort give the same model, on one machine with as many cores.
        variables: As in `learn_spn`, but numbers are ``"adaptive"`` by default.
        relations: As in `learn_spn`, but ``"functions"`` by default, unless all columns are of 0 and 1.
            An empty list gives none.
        max_size: The most that `Circuit.size` may be, unless no candidate is that small. Queries
            take time in proportion to it.
        return_report: Whether to give ``(model, report)``, with a `Report` of what was tried.
        progress: As in `fit`.

    >>> model = jspn.auto([[0, 0], [1, 1]] * 50, effort=0.001)
    >>> print(f"{np.exp(jspn.log_prob(*model, [1, 1])):.1f}")
    0.5
    """
    require_positive(effort=effort, max_size=max_size)
    rows, reused = described_columns(train, WithDefault(variables, ADAPTIVE))
    if relations is None and any(each.labels or each.kind != "binary" for each in rows.variables):
        relations = "functions"
    table, rng = RelatedTable.of_rows(rows, reused, relations, mixed_tables.MAX_BINS), np.random.default_rng(seed)
    del rows  # a tall table's copy need not outlive its codes
    model, report = best_mixture(
        table.data, table.held_out(valid), effort, rng, max(max_size - table.added_size, 1), progress
    )
    model = table.completed(model)
    if return_report and valid is not None and table.splits and not table.differences.at:
        # The candidates leave out the labels of functions, but a label is uncertain between two training values.
        whole = Batch(*validation_rows(valid, table.whole.variables))
        report = report._replace(valid=float(objective(*model, whole)))
    return (model, report) if return_report else model


def best_mixture(
    data: TrainingData,
    valid: Rows | None,
    effort: float,
    rng: np.random.Generator,
    max_size: int = MAX_SIZE,
    progress: bool | None = None,
) -> tuple[Model, Report]:
    train, held_out = with_validation(data, valid, rng)
    budget, is_mixed = effort * WORK, data.is_mixed
    task = Task(train, at_most(held_out, MAX_HELD_OUT, rng), rng, budget, FIRST_SHARE * budget, max_size)
    entries, is_finished = list[Entry](), False
    try:
        with progress_bar("auto", 100, 0, progress) as show:
            _search(task, mixed_tables.series_for(data) if is_mixed else SERIES, entries, show)
        is_finished = True
    except KeyboardInterrupt:
        if not entries:
            raise
        warnings.warn(f"auto was interrupted, and mixes its {len(entries)} finished candidates", stacklevel=3)

    candidates = [entry.candidate for entry in entries]
    weights, models = select(candidates, task.valid.weight, max_size), None
    if is_mixed and valid is None:
        weights = evened(weights, [entry.method for entry in entries], candidates, task.valid.weight.sum(), max_size)
    kept = [candidate for candidate, weight in zip(candidates, weights, strict=True) if weight]
    if valid is None and is_finished:
        models = _on_all_rows(kept, data, REFIT_SHARE * budget)
    if models is None or sum(model.circuit.size + 2 for model in models) > max_size:
        models = [candidate.build() for candidate in kept]
    model = models[0] if len(models) == 1 else weighted_sum(models, np.log(weights[weights > 0]), data.variables)
    return model, _report(entries, weights, task.valid)


def _on_all_rows(kept: list[Candidate], data: TrainingData, max_work: float) -> list[Model] | None:
    """Where rows are few they are precious, and training again is cheap."""
    if sum(each.again.work for each in kept if each.again) > max_work:
        return None
    try:
        return [each.again.learn(data) if each.again else each.build() for each in kept]
    except KeyboardInterrupt:
        warnings.warn("auto was interrupted, and mixes its candidates without the rows that it held out", stacklevel=4)
        return None


def _report(entries: list[Entry], weights: np.ndarray, valid: TrainingData) -> Report:
    def score(log_probs: np.ndarray) -> float:
        return float(np.average(log_probs, weights=valid.weight)) + valid.log_factor

    trials = (
        Trial(method, each.settings, score(each.log_probs), each.size, seconds, weight)
        for (method, each, seconds), weight in zip(entries, weights.tolist(), strict=True)
    )
    return Report(tuple(trials), score(mixed([entry.candidate for entry in entries], weights)))


def _search(task: Task, starts: dict[str, Series], entries: list[Entry], show: Callable[[int, str], None]) -> None:
    """One candidate of each method, and then always of the method whose share most exceeds its work."""
    budget, series = task.budget, {method: start(task) for method, start in starts.items()}
    work, share = dict.fromkeys(series, 0.0), dict.fromkeys(series, 1.0)
    while (left := budget - sum(work.values())) > 0.02 * budget:
        waiting = [method for method in series if not work[method]]
        alive = [method for method in series if share[method] >= MIN_SHARE]
        if not waiting and not alive:
            return
        method = waiting[0] if waiting else max(alive, key=lambda method: share[method] / work[method])
        task.max_work = float(np.clip(left, FIRST_SHARE * budget, (FIRST_SHARE if waiting else LATER_SHARE) * budget))
        started = time.perf_counter()
        if (candidate := next(series[method], None)) is None:
            del series[method]
            continue
        entries.append(Entry(method, candidate, time.perf_counter() - started))
        work[method] += candidate.work
        candidates = [entry.candidate for entry in entries]
        weights = mixture_weights(np.stack([each.log_probs for each in candidates]), task.valid.weight)
        share = {method: weights @ [entry.method == method for entry in entries] for method in series}
        score = mean_of_possible(mixed(candidates, weights), task.valid.weight)
        show(min(int(100 * sum(work.values()) / budget), 100), f"valid {score + task.valid.log_factor:.4f}")
