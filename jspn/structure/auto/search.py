"""One call that tries the structure learners, and mixes the best of their models."""

import time
import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple, overload

import numpy as np

from jspn.algebra.mixture import mixture_weights, weighted_sum
from jspn.columns.declarations import Declarations
from jspn.columns.training_data import training_data
from jspn.data.batch import Rows
from jspn.learning.fit.progress import progress_bar
from jspn.learning.held_out import MAX_HELD_OUT, mean_of_possible, with_validation
from jspn.learning.resampling import at_most
from jspn.model.params import Model
from jspn.settings import require_positive
from jspn.structure.auto.candidates import SERIES, Candidate, Task
from jspn.structure.auto.report import Report, Trial

WORK = 220.0  # at effort 1, in the unit of candidates.py
MIN_SHARE = 0.08  # a method with less of the mixture gets no further candidate
MIN_GAIN = 1e-3  # nats a row that a candidate must add to stay in the final mixture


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
    max_size: int = 16_000_000,
    return_report: bool = False,
    progress: bool | None = None,
) -> Model | tuple[Model, Report]:
    """The best model that jspn can find for a table, as one normalised circuit.

    It trains one candidate each with `chow_liu`, `learn_spn`, `continuous_mixture` and `hclt`,
    gives the rest of its work to the methods that validation favours, and returns the `mixture`
    that is best on validation. Ctrl-C returns the mixture of those that were finished, with a warning.

    Args:
        train: As in `learn_spn`. Columns may be of any kind, and cells may be missing.
        valid: These rows stop the training, and choose the mixture and its weights; no other
            parameter is fitted to them. By default, 15% of ``train`` is held out.
        effort: Scales the work. 1 takes a few minutes on a CPU, and 0.1 about half a minute. Work
            is counted in operations, not in seconds.
        seed: The same seed and effort give the same model.
        variables: As in `learn_spn`.
        max_size: The most that `Circuit.size` may be, unless no candidate is that small. Queries
            take time in proportion to it.
        return_report: Whether to give ``(model, report)``, with a `Report` of what was tried.
        progress: As in `fit`.

    >>> model = jspn.auto([[0, 0], [1, 1]] * 50, effort=0.001)
    >>> print(f"{np.exp(jspn.log_prob(*model, [1, 1])):.1f}")
    0.5
    """
    require_positive(effort=effort, max_size=max_size)
    rng, budget = np.random.default_rng(seed), effort * WORK
    data, held_out = with_validation(training_data(train, variables), valid, rng)
    task = Task(data, at_most(held_out, MAX_HELD_OUT, rng), rng, budget / 12, max_size / 4)
    entries: list[Entry] = []
    try:
        with progress_bar("auto", 100, 0, progress) as show:
            _search(task, budget, entries, show)
    except KeyboardInterrupt:
        if not entries:
            raise
        warnings.warn(f"auto was interrupted, and mixes its {len(entries)} finished candidates", stacklevel=2)

    candidates = [entry.candidate for entry in entries]
    weights = _select(candidates, task.valid.weight, max_size)
    models = [candidate.build() for candidate, weight in zip(candidates, weights, strict=True) if weight]
    model = models[0] if len(models) == 1 else weighted_sum(models, np.log(weights[weights > 0]), data.variables)
    if not return_report:
        return model
    trials = (
        Trial(
            method,
            each.settings,
            float(np.average(each.log_probs, weights=task.valid.weight)),
            each.size,
            seconds,
            weight,
        )
        for (method, each, seconds), weight in zip(entries, weights.tolist(), strict=True)
    )
    return model, Report(tuple(trials), float(np.average(_mixed(candidates, weights), weights=task.valid.weight)))


def _search(task: Task, budget: float, entries: list[Entry], show: Callable[[int, str], None]) -> None:
    """One candidate of each method, and then always of the method whose share most exceeds its work."""
    series = {method: start(task) for method, start in SERIES.items()}
    work, share = dict.fromkeys(series, 0.0), dict.fromkeys(series, 1.0)
    while (left := budget - sum(work.values())) > 0.02 * budget:
        waiting = [method for method in series if not work[method]]
        alive = [method for method in series if share[method] >= MIN_SHARE]
        if not waiting and not alive:
            return
        method = waiting[0] if waiting else max(alive, key=lambda method: share[method] / work[method])
        task.max_work, started = budget / 12 if waiting else np.clip(left, budget / 12, budget / 4), time.perf_counter()
        if (candidate := next(series[method], None)) is None:
            del series[method]
            continue
        entries.append(Entry(method, candidate, time.perf_counter() - started))
        work[method] += candidate.work
        candidates = [entry.candidate for entry in entries]
        weights = mixture_weights(np.stack([each.log_probs for each in candidates]), task.valid.weight)
        share = {method: weights @ [entry.method == method for entry in entries] for method in series}
        score = mean_of_possible(_mixed(candidates, weights), task.valid.weight)
        show(min(int(100 * sum(work.values()) / budget), 100), f"valid {score:.4f}")


def _select(candidates: list[Candidate], row_weight: np.ndarray, max_size: int) -> np.ndarray:
    """Mixture weights, after dropping candidates that add too little, or too little for their size."""
    log_probs, sizes = (
        np.stack([each.log_probs for each in candidates]),
        np.array([each.size + 2 for each in candidates]),
    )

    def fitted(kept: np.ndarray, max_steps: int) -> tuple[np.ndarray, float]:
        weights = mixture_weights(log_probs, row_weight, kept * (start + 1e-3), max_steps)
        return weights, mean_of_possible(_mixed(candidates, weights), row_weight)

    start, kept = np.ones(len(sizes)), sizes <= max(max_size, sizes.min())
    while True:
        start, score = fitted(kept, 1000)
        members = np.flatnonzero(kept)
        if len(members) == 1:
            return start
        loss = score - np.array([fitted(kept & (np.arange(len(kept)) != member), 20)[1] for member in members])
        if loss.min() >= MIN_GAIN and sizes @ kept <= max_size:
            return start
        kept[members[np.argmin(loss if loss.min() < MIN_GAIN else loss / sizes[members])]] = False


def _mixed(candidates: list[Candidate], weights: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce(
        [each.log_probs + np.log(weight) for each, weight in zip(candidates, weights, strict=True) if weight]
    )
