"""Training with state: optax, schedules and stepwise EM."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jspn.data.batch import Rows
from jspn.engine.chunks import one_chunk
from jspn.engine.feed import total_over_chunk
from jspn.engine.leaves.families import Needs
from jspn.learning.line_search import GradientStep
from jspn.learning.objective import Problem, Targets, value_and_gradient
from jspn.learning.rule import Rule, needs_of
from jspn.model.circuit import Circuit
from jspn.model.families import constrain
from jspn.model.params import Params
from jspn.queries.counts import expected_counts
from jspn.queries.likelihood import nothing_known
from jspn.settings import require_positive, require_setting

if TYPE_CHECKING:
    import optax


class Optimizer(NamedTuple):
    """A way to train that keeps state, such as a step count or moments.

    Attributes:
        init: ``init(params) -> state``.
        update: ``update(params, state, batch) -> (params, state)``, a pure function.
        circuit: The circuit that it trains. If this is ``None``, `fit` needs ``circuit=``.
        targets: The variables of a conditional objective, if it has one.

    >>> adam = jspn.optimizer(circuit, optax.adam(0.1))
    >>> new, state = jax.jit(adam.update)(params, adam.init(params), jnp.array([[1, 0]]))
    >>> new.log_weights.shape
    (10,)
    """

    init: Callable[[Params], Any]
    update: Callable[[Params, Any, Rows], tuple[Params, Any]]
    circuit: Circuit | None = None
    targets: Targets = None


def optimizer(
    circuit: Circuit, transformation: "optax.GradientTransformation", axis_name: Any = None, *, targets: Targets = None
) -> Optimizer:
    """Climbs `objective` with any optax optimiser.

    Zero weights stay zero, and are hidden from it: weight decay would turn their −∞ into NaN.

    >>> result = jspn.fit(jspn.optimizer(circuit, optax.adamw(0.1)), params, [[1, 0]], max_iter=5)
    >>> bool(result.history.train[-1] > result.history.train[0])
    True
    """
    import optax

    transformation = optax.with_extra_args_support(transformation)

    def finite(params: Params) -> Params:
        return jax.tree.map(lambda p: jnp.where(p == -jnp.inf, 0, p), params)

    def update(params: Params, state: Any, batch: Rows) -> tuple[Params, Any]:
        problem = _problem(circuit, batch, axis_name, targets, "gradient")

        def restore(visible: Params) -> Params:
            return jax.tree.map(lambda p, new: jnp.where(p == -jnp.inf, p, new), params, visible)

        value, gradient = value_and_gradient(circuit, params, problem.statistics(params), targets)
        descent = jax.tree.map(jnp.negative, gradient)
        extras = {
            "value": -value,
            "grad": descent,
            "value_fn": lambda p: -problem.evaluate(restore(p)),
        }  # for line searches
        updates, state = transformation.update(descent, state, finite(params), **extras)
        return constrain(circuit, restore(optax.apply_updates(finite(params), updates))), state

    return Optimizer(lambda params: transformation.init(finite(params)), update, circuit, targets)


def stochastic(rule: Rule, step_size: float | Callable[[Array], Any], axis_name: Any = None) -> Optimizer:
    """The mini-batch form of a rule. Give `fit` a ``batch_size`` with it.

    PGD, EG and SMA take a step of γₜ without a line search. CCCP becomes stepwise EM: it runs on
    counts s ← (1 − γₜ)·s + γₜ·(the batch's counts), which start at the model's own expectations,
    and its smoothing is relative to one batch. Any other rule is treated as CCCP is.

    Args:
        rule: From `cccp`, `pgd`, `eg`, `sma` or `make_rule`.
        step_size: A number, or an optax schedule of the count of updates.
        axis_name: The mapped axis over which each batch is sharded.

    >>> em = jspn.stochastic(jspn.cccp(circuit), optax.linear_schedule(0.5, 0.05, 20))
    >>> result = jspn.fit(em, params, [[1, 0]] * 8, batch_size=2, max_iter=5)
    >>> bool(result.history.train[-1] > -0.1)
    True
    """
    circuit, apply = rule.circuit, rule.apply
    if not callable(step_size):
        require_positive(step_size=step_size)
        if not isinstance(apply, GradientStep):
            require_setting("step_size", step_size, lambda value: value <= 1, "at most 1 for stepwise EM")
    schedule = step_size if callable(step_size) else lambda count: step_size

    def init(params: Params) -> Any:
        counts = (
            None if isinstance(apply, GradientStep) else expected_counts(circuit, params, nothing_known(circuit)).counts
        )
        return jnp.zeros((), jnp.int32), counts

    def update(params: Params, state: Any, batch: Rows) -> tuple[Params, Any]:
        (count, counts), problem = state, _problem(circuit, batch, axis_name, rule.targets, needs_of(apply))
        statistics, rate = problem.statistics(params), jnp.asarray(schedule(count), params.log_weights.dtype)
        if isinstance(apply, GradientStep):
            return replace(apply, learning_rate=rate, line_search=False)(params, statistics, problem.evaluate)[0], (
                count + 1,
                None,
            )
        rate = jnp.clip(rate, 0, statistics.total_weight > 0)
        counts = (1 - rate) * counts + rate * statistics.counts / jnp.maximum(statistics.total_weight, 1e-30)
        result = apply(params, statistics._replace(counts=counts * statistics.total_weight), problem.evaluate)
        new = result if isinstance(result, Params) else result[0]
        # The statistics of leaves are taken about their current parameters, and cannot be kept.
        leaves = jax.tree.map(
            lambda old, best: jnp.where(jnp.isinf(old - best) | jnp.isinf(old), old, old + rate * (best - old)),
            params.leaves,
            new.leaves,
        )
        return new._replace(leaves=leaves), (count + 1, counts)

    return Optimizer(init, update, circuit, rule.targets)


def _problem(circuit: Circuit, batch: Rows, axis_name: Any, targets: Targets, needs: Needs) -> Problem:
    return Problem(circuit, total_over_chunk(circuit, one_chunk(circuit, batch), axis_name), targets, needs)
