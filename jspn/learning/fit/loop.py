"""The training loop."""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jspn.data.batch import RowSource
from jspn.door.asking import check
from jspn.door.dataset import Dataset
from jspn.door.tracing import require_results
from jspn.learning.fit.checkpoints import Checkpoints
from jspn.learning.fit.drivers import Advance, Driver, FullBatch, resident_rows
from jspn.learning.fit.epochs import Epochs
from jspn.learning.fit.extrapolation import is_far_from_estimates, leap, leaps_in
from jspn.learning.fit.recorder import Recorder, Run
from jspn.learning.fit.stopping import Stopping, failure_of
from jspn.learning.history import FitResult, Reason
from jspn.learning.optimizer import Optimizer, optimizer
from jspn.learning.rule import Rule, needs_of
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.conditional_rows import has_conditional_rows, with_normalized_rows
from jspn.progress import progress_bar
from jspn.runtime.devices import on_first_device, without_mesh
from jspn.runtime.hosts import sum_over_hosts, together
from jspn.settings import require_count

if TYPE_CHECKING:
    import optax


def fit(
    rule: "Rule | Optimizer | optax.GradientTransformation",
    params: Params,
    train: RowSource,
    valid: RowSource | None = None,
    max_iter: int = 50,
    tol: float = 1e-3,
    *,
    patience: int | None = None,
    batch_size: int | None = None,
    seed: int = 0,
    circuit: Circuit | None = None,
    devices: Sequence[jax.Device] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: int = 1,
    callback: Callable[[FitResult], None] | None = None,
    progress: bool | None = None,
) -> FitResult:
    """Trains until the mean log-likelihood changes by less than ``tol``, at most ``max_iter`` times.

    Rows are sharded over the devices. Under `jax.distributed`, every process calls `fit` with its
    own rows, and all get the same result. Ctrl-C returns the iterations that were finished. An error
    or Ctrl-C in one process ends the others too, within one pass or 16 mini-batches.

    A rule can move the tables of a Bayesian network so slowly that it seems to have converged. So `fit` first
    extrapolates its steps, and if that gains, takes the result as one more iteration and goes on. An optimizer goes
    on with its own steps while the tables are far from their estimates.

    Args:
        rule: A `Rule`, an `Optimizer`, or an optax transformation.
        params: The starting point.
        train: Rows, a `Batch`, a memory-mapped array, or a re-iterable source of batches.
        valid: Likewise. If given, the result has the parameters that score best on it.
        max_iter: With ``batch_size``, an iteration is an epoch.
        tol: 0 never stops for convergence. An optimizer may be warming up, so its change must also
            have fallen to half of its largest.
        patience: Stop after this many iterations without a new best on ``valid``.
        batch_size: Update on shuffled mini-batches; see `stochastic`. Rows of uneven weight are
            drawn in proportion to it.
        seed: For the shuffling.
        circuit: Needed only if ``rule`` does not know its circuit.
        devices: By default all those of this process.
        checkpoint: A file to save to, and to resume from if it exists. `load` reads it as a model. A file of a
            run with other rows, parameters or settings is refused.
        checkpoint_every: Iterations between saves.
        callback: Called after each iteration with the result so far.
        progress: Whether to draw a bar. By default, only in terminals and notebooks.

    >>> result = jspn.fit(jspn.cccp(circuit), params, [[1, 1], [1, 0]], valid=[[1, 1]])
    >>> result.reason, result.best_iteration
    ('converged', 1)
    """
    require_results("fit is a Python loop, and cannot be traced; use rule.update in jax.lax.scan", params)
    reason: Reason
    with without_mesh():  # it shards by itself
        with together():
            stopping = Stopping(max_iter, tol, patience, has_validation=valid is not None)
            rule, circuit = _with_circuit(rule, circuit, batch_size)
            check(circuit, params)
            checkpoints = Checkpoints(checkpoint, checkpoint_every, stopping)
            recorder, rows = Recorder(circuit, valid, rule.targets, devices), resident_rows(circuit, train, devices)
            driver = FullBatch(rule, rows) if isinstance(rule, Rule) else Epochs(rule, rows, batch_size, seed)
            run = _first_run(_shared_start(with_normalized_rows(circuit, params), rows), driver, recorder, checkpoints)
        try:
            with together(), progress_bar("fit", max_iter, run.iterations, progress) as show:
                while isinstance(step := _next_step(run, driver, stopping), Advance):
                    run = recorder.record(run, step)
                    show(run.iterations, run.latest_scores())
                    checkpoints.save_if_due(run, driver)
                    if callback is not None:
                        callback(run.result("max_iter"))
                reason = step
        except KeyboardInterrupt:
            reason = "interrupted"
            warnings.warn(f"fit was interrupted, and returns its {run.iterations} finished iterations", stacklevel=2)
        with together():
            checkpoints.save_last(run, driver, is_interrupted=reason == "interrupted")
        run = run._replace(best=_unbound(run.best))
    if valid is not None and not np.isfinite(run.history.valid).any():
        warnings.warn("a validation row was impossible throughout, so fit returns the last parameters", stacklevel=2)
    return run.result(reason)


def _next_step(run: Run, driver: Driver, stopping: Stopping) -> Advance | Reason:
    """The next iteration, or else why there is none."""
    reason = stopping.reason(run.history, driver.is_noisy)
    if reason is None:
        step = driver.advance(run.params, run.state, run.iterations + 1)
        reason = failure_of(step)
        if reason is None:
            return step
        if reason == "stalled" and leaps_in(run.history, driver, stopping.tol)[-1:].any():
            reason = "converged"  # the leap has left a line search nothing to gain
    if reason not in ("converged", "fell") or not has_conditional_rows(driver.data.circuit):
        return reason
    if isinstance(driver, FullBatch):
        return _leap_unless_converged(run, driver, stopping, reason)
    step = driver.advance(run.params, run.state, run.iterations + 1)
    if failure_of(step) or not is_far_from_estimates(driver, run, step.params, stopping.tol):
        return reason
    return stopping.limit(run.history) or step


def _leap_unless_converged(run: Run, driver: FullBatch, stopping: Stopping, reason: Reason) -> Advance | Reason:
    """What follows once a rule's steps on a Bayesian network have stopped gaining."""
    if (ahead := leap(driver, run, stopping.tol)) is not None:
        if (limit := stopping.limit(run.history)) is not None:
            return limit
        driver.score(ahead.params)
        return ahead
    # EM falls only by its smoothing, as it must from tables that start at the frequencies.
    return "converged" if needs_of(driver.apply) == "sums" else reason


def _with_circuit(rule: Any, circuit: Circuit | None, batch_size: int | None) -> tuple[Rule | Optimizer, Circuit]:
    if batch_size is not None:
        require_count(1, batch_size=batch_size)
    if not isinstance(rule, Rule) and not (hasattr(rule, "init") and hasattr(rule, "update")):
        raise TypeError(f"fit takes a rule such as jspn.cccp(circuit), or an optimizer, not a {type(rule).__name__}")
    circuit = getattr(rule, "circuit", None) or circuit
    if circuit is None:
        raise TypeError("this optimizer does not know its circuit: pass fit(..., circuit=circuit)")
    if not isinstance(rule, Rule | Optimizer):
        rule = optimizer(circuit, rule)
    if isinstance(rule, Rule) and batch_size is not None:
        raise ValueError("a rule steps on all rows; for mini-batches, pass jspn.stochastic(rule, step_size)")
    return rule, circuit


def _first_run(params: Params, driver: Driver, recorder: Recorder, checkpoints: Checkpoints) -> Run:
    """The start, or else the saved run. The driver has scored its parameters."""
    run = recorder.start(params, driver.first_score(params), driver.init(params))
    saved = checkpoints.load(run, driver)
    return run if saved is None else recorder.resume(saved)


def _shared_start(params: Params, rows: Dataset) -> Params:
    """Where the totals over the rows arrive. All processes start from the parameters of the first."""
    params = on_first_device(params) if rows.spans_devices else _unbound(params)
    if rows.all_hosts:
        params = sum_over_hosts(jax.tree.map(jnp.zeros_like, params) if jax.process_index() else params)
    return params


def _unbound(params: Params) -> Params:
    """Free to go to any device or mesh. In JAX, the only way to that is through the host."""
    is_bound = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(params))
    unbound: Params = jax.device_put(jax.tree.map(np.asarray, params) if is_bound else params)
    return unbound
