"""The training loop."""

import os
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jspn.engine import kernels
from jspn.engine.devices import sum_over_hosts
from jspn.engine.feed import Dataset, check
from jspn.engine.planner.layout import plan_of
from jspn.errors import DataError
from jspn.learning.checkpoint import Progress, load_progress, save_progress
from jspn.learning.drivers import Epochs, FullBatch
from jspn.learning.history import FitResult, History, Reason
from jspn.learning.objective import Problem
from jspn.learning.optimizer import Optimizer, optimizer
from jspn.learning.progress import progress_bar
from jspn.learning.rule import Rule, is_valid
from jspn.learning.settings import require_count, require_setting
from jspn.model.circuit import Circuit
from jspn.model.compiled import is_tracing
from jspn.model.params import Params
from jspn.queries.likelihood import proper_partition

ROUNDING = 1e-6  # a fall of less than this, relative to max(1, |LL|), is no fall


def fit(
    rule: Rule | Optimizer | Any,
    params: Params,
    train: Any,
    valid: Any = None,
    max_iter: int = 50,
    tol: float = 1e-3,
    *,
    patience: int | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    circuit: Circuit | None = None,
    devices: Sequence[Any] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 1,
    callback: Callable[[FitResult], None] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Trains until the mean log-likelihood changes by less than ``tol``, at most ``max_iter`` times.

    Rows are sharded over the devices. Under `jax.distributed`, every process calls `fit` with its
    own rows, and all get the same result. Ctrl-C returns the iterations that were finished.

    Args:
        rule: A `Rule`, an `Optimizer`, or an optax transformation.
        params: The starting point.
        train: Rows, a `Batch`, a memory-mapped array, or a re-iterable source of batches.
        valid: Likewise. If given, the result has the parameters that score best on it.
        max_iter: With ``batch_size``, an iteration is an epoch.
        tol: 0 never stops for convergence.
        patience: Stop after this many iterations without a new best on ``valid``.
        batch_size: Update on shuffled mini-batches; see `stochastic`.
        seed: For the shuffling.
        circuit: Needed only if ``rule`` does not know its circuit.
        devices: By default all those of this process.
        checkpoint: A file to save to, and to resume from if it exists. `load` reads it as a model.
        checkpoint_every: Iterations between saves.
        callback: Called after each iteration with the result so far.
        progress: Whether to draw a bar. By default, only in terminals and notebooks.

    >>> result = jspn.fit(jspn.cccp(circuit), params, [[1, 1], [1, 0]], valid=[[1, 1]])
    >>> result.reason, result.best_iteration
    ('converged', 1)
    """
    require_count(0, max_iter=max_iter)
    optional = {"patience": patience, "batch_size": batch_size}
    require_count(1, checkpoint_every=checkpoint_every, **{k: v for k, v in optional.items() if v is not None})
    require_setting("tol", tol, lambda value: value >= 0, "0 or more")
    if patience is not None and valid is None:
        raise ValueError("patience counts iterations without progress on validation, so it needs valid")
    if is_tracing(params):
        raise TypeError("fit is a Python loop, and cannot be traced; use rule.update in jax.lax.scan")
    rule, circuit = _with_circuit(rule, circuit, batch_size)
    check(circuit, params)

    started, many_hosts = time.perf_counter(), jax.process_count() > 1
    params = jax.device_put(jax.tree.map(np.asarray, params))
    if many_hosts:  # all start from the parameters of the first
        own = jax.tree.map(lambda leaf: np.where(jax.process_index() == 0, leaf, 0), params)
        params = jax.device_put(sum_over_hosts(own))

    def dataset(data: Any) -> Dataset:
        return Dataset(
            circuit, data, jax.local_devices() if devices is None else devices, keep=True, all_hosts=many_hosts
        )

    rows = dataset(train)
    problem = Problem(circuit, rows, rule.targets)
    try:
        validation = None if valid is None else Problem(circuit, dataset(valid), rule.targets)
    except DataError as error:
        raise DataError(f"in valid, {error}") from None
    driver = FullBatch(rule, problem) if isinstance(rule, Rule) else Epochs(rule, problem, rows, batch_size, seed)

    def record(history: History, params: Params, score: float, step_size: float) -> History:
        on_valid = [] if validation is None else [float(validation.evaluate(params))]
        latest = [score], on_valid, [time.perf_counter() - started], [step_size]
        return History(*(np.append(old, new) for old, new in zip(history, latest, strict=True)))

    score = driver.score(params)
    if not np.isfinite(score):
        proper_partition(circuit, params)
        raise _impossible_row(rows, params)
    now = Progress(params, driver.init(params), params, record(History(*np.zeros((4, 0))), params, score, 0.0))
    if checkpoint is not None and os.path.exists(checkpoint):
        now = load_progress(checkpoint, circuit, now)
        started = time.perf_counter() - now.history.seconds[-1]
        driver.score(now.params)

    def result(reason: Reason) -> FitResult:
        return FitResult(now.best, now.history, reason, _best_iteration(now.history))

    def save() -> None:
        if checkpoint is not None and jax.process_index() == 0:
            save_progress(checkpoint, circuit, now)

    reason: Reason | None
    try:
        with progress_bar("fit", max_iter, len(now.history.train) - 1, progress) as show:
            while (reason := _why_stop(now.history, max_iter, tol, patience, driver.is_noisy)) is None:
                iteration = len(now.history.train)
                params, state, step_size = driver.advance(now.params, now.state, iteration)
                if not step_size or not is_valid(params) or not np.isfinite(score := driver.score(params)):
                    reason = "diverged" if step_size else "stalled"
                    break
                history = record(now.history, params, score, step_size)
                now = Progress(params, state, params if _best_iteration(history) == iteration else now.best, history)
                show(iteration, f"train {score:.4f}" + "".join(f", valid {v:.4f}" for v in history.valid[-1:]))
                if iteration % checkpoint_every == 0:
                    save()
                if callback is not None:
                    callback(result("max_iter"))
    except KeyboardInterrupt:
        reason = "interrupted"
        warnings.warn(
            f"fit was interrupted, and returns its {len(now.history.train) - 1} finished iterations", stacklevel=2
        )
    save()
    if validation is not None and not np.isfinite(now.history.valid).any():
        warnings.warn("a validation row was impossible throughout, so fit returns the last parameters", stacklevel=2)
    return result(reason)


def _with_circuit(rule: Any, circuit: Circuit | None, batch_size: int | None) -> tuple[Rule | Optimizer, Circuit]:
    if not isinstance(rule, Rule) and not (hasattr(rule, "init") and hasattr(rule, "update")):
        raise TypeError(f"fit takes a rule such as jspn.cccp(circuit), or an optimizer, not a {type(rule).__name__}")
    circuit = getattr(rule, "circuit", None) or circuit
    if circuit is None:
        raise TypeError("this optimizer does not know its circuit: pass fit(..., circuit=circuit)")
    if not isinstance(rule, Rule | Optimizer):
        rule = optimizer(circuit, rule)
    if isinstance(rule, Rule) and batch_size is not None:
        raise ValueError("a rule steps on all rows; for mini-batches, pass jspn.stochastic(rule, step_size)")
    if isinstance(rule, Optimizer) and jax.process_count() > 1:
        raise ValueError("across processes fit takes rules; map an Optimizer yourself, with axis_name")
    return rule, circuit


def _best_iteration(history: History) -> int:
    usable = np.isfinite(history.valid)
    return int(np.where(usable, history.valid, -np.inf).argmax()) if usable.any() else len(history.train) - 1


def _why_stop(history: History, max_iter: int, tol: float, patience: int | None, is_noisy: bool) -> Reason | None:
    train, iteration = history.train, len(history.train) - 1
    if iteration and abs(train[-1] - train[-2]) < tol:
        if train[-1] >= train.max() - ROUNDING * max(1, abs(train[-1])):
            return "converged"
        if not is_noisy:
            return "fell"
    if patience is not None and iteration - _best_iteration(history) >= patience:
        return "early_stopping"
    return "max_iter" if iteration >= max_iter else None


def _impossible_row(rows: Dataset, params: Params) -> DataError:
    first = 0
    for chunk in Dataset(rows.circuit, rows.data).chunks():
        values = np.asarray(kernels.log_values(plan_of(rows.circuit), params, chunk))
        impossible = ~np.isfinite(values) & (chunk.weight > 0)
        if impossible.any():
            return DataError.at(
                first + int(impossible.argmax()),
                None,
                "the circuit gives this training row probability zero, so no step can fit it",
            )
        first += int(chunk.count[0])
    return DataError("the circuit gives probability zero to a training row of another process")
