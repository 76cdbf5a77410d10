"""The mean log-likelihood, and the statistics that are its derivative."""

from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.compiling import compiled
from jspn.data.batch import RowSource
from jspn.derivatives import times
from jspn.door.asking import check, log_ratio
from jspn.door.dataset import Total, total_over, total_over_nothing
from jspn.door.observations import as_evidence
from jspn.engine.reference import reference_log_values
from jspn.engine.statistics import Needs, Statistics
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.model.sharing.conditional_rows import through_normalization, with_normalized_rows
from jspn.queries.likelihood import Engine, log_partition
from jspn.runtime import kernels

Targets = Sequence[int | str] | int | str | None


def objective(
    circuit: Circuit,
    params: Params,
    batch: RowSource,
    *,
    targets: Targets = None,
    axis_name: Hashable = None,
    engine: Engine = "fast",
) -> Array:
    """The weighted mean of log f(x | y) − log f(1 | y): a difference of convex functions of y = log w.

    It reads each row of a Bayesian network's tables as normalised, so that its maximum is at their estimates. A loop
    of your own calls `constrain` after each step, which scales the rows themselves.

    Args:
        circuit: The structure.
        params: Its parameters. `jax.grad` in them takes one pass up and down.
        batch: Rows, or a `Batch`.
        targets: Positions or names of variables. If given, the objective is the conditional
            log-likelihood of those variables given the others.
        axis_name: The mapped axis over which the rows are sharded. As for any mapped loss, a
            gradient taken inside `jax.pmap` or `jax.vmap` still needs `jax.lax.pmean`.
        engine: As in `log_value`.

    >>> gradient = jax.grad(jspn.objective, argnums=1)(circuit, params, [[1, 1]])
    >>> np.round(gradient.log_weights[-2:].tolist(), 3).tolist()
    [0.488, -0.488]
    """
    check(circuit, params)
    if engine == "fast":
        return Problem(circuit, total_over(circuit, batch, axis_name), targets).evaluate(params)
    params = with_normalized_rows(circuit, params)
    partition = log_partition(circuit, params, engine=engine)
    hidden = None if targets is None else circuit.schema.mask(targets)
    rows = as_evidence(batch, circuit.schema)
    values = reference_log_values(circuit, params, rows)
    if targets is not None:
        partition = reference_log_values(circuit, params, rows.without(hidden))
    weight = rows.weight.astype(values.dtype)
    sums = times(weight, log_ratio(values, partition)).sum(), weight.sum()
    return _mean(*(sums if axis_name is None else jax.lax.psum(sums, axis_name)))


def mean_gradient(circuit: Circuit, params: Params, statistics: Statistics) -> Params:
    """g = ∇ log f(x) − ∇ log f(1), averaged over the rows behind ``statistics``.

    It equals ``jax.grad(objective)``, without a further pass over the rows. For a Bayesian network, that needs the
    statistics of tables whose rows add up to 1, which a rule always gets.

    >>> g = jspn.mean_gradient(circuit, params, jspn.expected_counts(circuit, params, [[1, 1]]))
    >>> np.round(g.log_weights[-2:].tolist(), 3).tolist()
    [0.488, -0.488]
    """
    check(circuit, params)
    return value_and_gradient(circuit, params, statistics)[1]


def value_and_gradient(
    circuit: Circuit, params: Params, statistics: Statistics, targets: Targets = None
) -> tuple[Array, Params]:
    """The objective and its gradient. With ``targets``, ``statistics`` are those of a `Problem`."""
    prior = None
    if targets is None:
        prior = _gradient_only(total_over_nothing(circuit)(kernels.statistics, with_normalized_rows(circuit, params)))
    value, gradient = _value_and_gradient(_gradient_only(statistics), prior)
    return value, through_normalization(circuit, params, gradient)


def _gradient_only(statistics: Statistics) -> Statistics:
    return statistics._replace(leaves={name: own._replace(sums={}) for name, own in statistics.leaves.items()})


@compiled()
def _value_and_gradient(statistics: Statistics, prior: Statistics | None) -> tuple[Array, Params]:
    means = jax.tree.map(lambda total: _mean(total, statistics.total_weight), statistics)
    means = means if prior is None else _difference(means, prior)
    return means.log_value, means.gradient


class Problem:
    """The objective on given rows.

    A conditional objective is log f(x) − log f(x without the targets). Its statistics are the
    difference of those two terms', so no partition function remains to subtract.
    The rows of a Bayesian network's tables are normalised before every pass.
    """

    def __init__(self, circuit: Circuit, total: Total, targets: Targets = None, needs: Needs = "both") -> None:
        self.circuit, self.total, self.targets = circuit, total, targets
        self.kernel = kernels.statistics_for(circuit, needs)
        self.hidden = None if targets is None else circuit.schema.mask(targets)
        self.nothing_hidden = None if self.hidden is None else np.zeros_like(self.hidden)  # both terms share their code

    def statistics(self, params: Params) -> Statistics:
        params = with_normalized_rows(self.circuit, params)
        joint: Statistics = self.total(self.kernel, params, self.nothing_hidden)
        if self.hidden is None:
            return joint
        return _difference(joint, self.total(self.kernel, params, self.hidden))

    def value(self, params: Params, statistics: Statistics) -> Array:
        """The objective, given the statistics at ``params``."""
        params = with_normalized_rows(self.circuit, params)
        sums = statistics.log_value, statistics.total_weight
        return _mean(*sums) if self.hidden is not None else _mean_less(sums, self._log_partition(params))

    def evaluate(self, params: Params) -> Array:
        """The objective, by upward passes alone."""
        params = with_normalized_rows(self.circuit, params)
        sums = self.total(kernels.total_log_value, params, self.nothing_hidden)
        if self.hidden is None:
            return _mean_less(sums, self._log_partition(params))
        return _mean_less(sums, _mean(*self.total(kernels.total_log_value, params, self.hidden)))

    def _log_partition(self, params: Params) -> Array:
        """Without the checks of `log_partition`: a line search may try parameters that overflow."""
        return total_over_nothing(self.circuit)(kernels.total_log_value, params)[0]


@compiled()
def _difference(left: Statistics, right: Statistics) -> Statistics:
    difference: Statistics = jax.tree.map(jnp.subtract, left, right)
    return difference._replace(log_value=log_ratio(left.log_value, right.log_value), total_weight=left.total_weight)


@compiled()
def _mean(total: Array, weight: Array) -> Array:
    return total / jnp.where(weight == 0, 1, weight)


@compiled()
def _mean_less(sums: tuple[Array, Array], log_partition: Array) -> Array:
    return log_ratio(_mean(*sums), log_partition)
