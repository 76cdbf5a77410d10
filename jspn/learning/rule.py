"""What a learning rule is."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import numpy as np
from jax import Array

from jspn.data.batch import Rows
from jspn.data.evidence import Evidence
from jspn.door.asking import check
from jspn.door.dataset import Dataset, total_over_evidence
from jspn.door.observations import as_evidence
from jspn.door.tracing import is_tracing
from jspn.engine.statistics import Needs, Statistics
from jspn.learning.frozen import Frozen
from jspn.learning.objective import Problem, Targets
from jspn.learning.zeros import masked
from jspn.model.circuit import Circuit
from jspn.model.params import Params, in_types_of, widened
from jspn.model.sharing.addressing import Names
from jspn.model.sharing.conditional_rows import with_normalized_rows

Evaluate = Callable[[Params], Array]


class Info(NamedTuple):
    """The diagnostics of one step.

    Attributes:
        objective: The mean log-likelihood before the step.
        step_size: The γ that was used: 1 for a rule without one, and 0 if no step was accepted.
        accepted: False if the parameters came back unchanged because no step improved them.

    >>> _, info = jspn.sma(circuit).step(params, [[1, 1]])
    >>> float(info.step_size), bool(info.accepted)
    (1.0, True)
    """

    objective: Array
    step_size: Array
    accepted: Array


Apply = Callable[[Params, Statistics, Evaluate], Params | tuple[Params, Info]]


class Rule(NamedTuple):
    """A stateless learning rule, made by `make_rule`. It pickles if its ``apply`` does, as those of jspn do.

    Attributes:
        update: ``update(params, batch) -> params``. It is pure, so it works under `jax.jit`,
            `jax.vmap`, `jax.pmap` and `jax.shard_map`.
        step: ``step(params, batch) -> (params, info)``: the same, with an `Info`.
        circuit: The circuit that it trains.
        apply: The rule itself, which `fit` drives.
        targets: The variables of a conditional objective, if it has one.

    >>> jspn.cccp(circuit).update(params, [[1, 1]]).log_weights.shape
    (10,)
    """

    update: Callable[[Params, Rows], Params]
    step: Callable[[Params, Rows], tuple[Params, Info]]
    circuit: Circuit
    apply: Apply
    targets: Targets = None

    def __repr__(self) -> str:
        return f"Rule(for {self.circuit})"


def make_rule(
    circuit: Circuit, apply: Apply, axis_name: Hashable = None, *, targets: Targets = None, frozen: Names | None = None
) -> Rule:
    """Makes a rule from a function that never sees rows, so that `fit` can shard and stream it.

    Args:
        circuit: The circuit to train.
        apply: ``apply(params, statistics, evaluate)`` gives the new parameters, alone or with an
            `Info`. ``statistics`` are the `expected_counts` at ``params``, and ``evaluate(p)`` is
            the objective at any ``p``, both on all rows.
        axis_name: The axis of `jax.pmap`, `jax.vmap` or `jax.shard_map` over which the rows are
            sharded. Statistics and evaluations are summed over it.
        targets: For a conditional objective. ``statistics`` are then those of log f(x) less those
            of log f(x without the targets).
        frozen: The names of nodes that keep their parameters, whatever ``apply`` gives or evaluates.

    >>> def apply(params, statistics, evaluate):
    ...     g = jspn.mean_gradient(circuit, params, statistics)
    ...     return jax.tree.map(lambda y, g: y + 0.1 * jnp.sign(g), params, g)
    >>> result = jspn.fit(jspn.make_rule(circuit, apply), params, [[1, 1], [0, 1]], max_iter=3)
    >>> bool(result.history.train[-1] > result.history.train[0])
    True
    """
    if not isinstance(circuit, Circuit):
        raise TypeError(f"a rule is made from a Circuit, not from a {type(circuit).__name__}")
    positions = None if targets is None else tuple(circuit.schema.positions(targets))
    holds_its_own = frozen is None and hasattr(apply, "frozen")  # as the step of a gradient rule does
    if (held := Frozen.of(circuit, frozen)).mask is not None and not holds_its_own:
        apply = needing(needs_of(apply), partial(_holding, held, apply))

    step = RuleStep(circuit, apply, axis_name, positions)
    return Rule(step.update, step, circuit, apply, positions)


def _holding(frozen: Frozen, apply: Apply, params: Params, statistics: Statistics, evaluate: Evaluate) -> Any:
    result: Any = apply(params, statistics, lambda tried: evaluate(frozen.restored(params, tried)))
    if isinstance(result, Params):
        return frozen.restored(params, result)
    return frozen.restored(params, result[0]), result[1]


@dataclass(eq=False)
class RuleStep:
    """A rule's ``step``. As an object it pickles, whenever its ``apply`` does."""

    circuit: Circuit
    apply: Apply
    axis_name: Hashable
    targets: tuple[int, ...] | None  # positions

    def __post_init__(self) -> None:
        self._staged = jax.jit(self._on_evidence)

    def __reduce__(self) -> tuple[Any, ...]:
        return RuleStep, (self.circuit, self.apply, self.axis_name, self.targets)

    def __call__(self, params: Params, batch: Rows) -> tuple[Params, Info]:
        check(self.circuit, params)
        if self.axis_name is not None or is_tracing(params, batch):
            return self._staged(params, as_evidence(batch, self.circuit.schema))
        problem = Problem(self.circuit, Dataset(self.circuit, batch).total, self.targets, needs_of(self.apply))
        statistics = problem.statistics(params)
        return host_step(
            self.circuit, self.apply, params, statistics, problem.evaluate, problem.value(params, statistics)
        )

    def update(self, params: Params, batch: Rows) -> Params:
        return self(params, batch)[0]

    def _on_evidence(self, params: Params, rows: Evidence) -> tuple[Params, Info]:
        total = total_over_evidence(self.circuit, rows, self.axis_name)
        problem = Problem(self.circuit, total, self.targets, needs_of(self.apply))
        statistics = problem.statistics(params)
        return applied(
            self.circuit, self.apply, params, statistics, problem.evaluate, lambda: problem.value(params, statistics)
        )


def needing(needs: Needs, apply: Apply) -> Apply:
    """Marks an ``apply`` that reads only this of the parametric leaves' statistics, so that no more is computed."""
    vars(apply)["needs"] = needs
    return apply


def needs_of(apply: Apply) -> Needs:
    """What a rule reads of the parametric leaves' statistics. Unless it says, that is all."""
    needs: Needs = getattr(apply, "needs", "both")
    return needs


def host_step(
    circuit: Circuit, apply: Apply, params: Params, statistics: Statistics, evaluate: Evaluate, value: Array
) -> tuple[Params, Info]:
    """A step on concrete rows. The rule's loops run in Python, so ``evaluate`` can read from disk."""
    with jax.disable_jit():
        return applied(circuit, apply, params, statistics, evaluate, lambda: value)


def applied(
    circuit: Circuit,
    apply: Apply,
    params: Params,
    statistics: Statistics,
    evaluate: Evaluate,
    objective: Callable[[], Array],
) -> tuple[Params, Info]:
    """What ``apply`` gives, checked, and with an `Info` if it has none.

    Whatever it does, a constraint stays, and the rows of a Bayesian network's tables add up to 1.
    """
    result: Any = apply(widened(params), statistics, evaluate)
    if isinstance(result, Params):
        value = objective()
        result = result, Info(value, *jax.device_put((np.ones((), value.dtype), np.True_)))
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[0], Params)):
        raise TypeError(f"a rule's apply must return Params or (Params, Info), not {type(result).__name__}")
    chex.assert_trees_all_equal_shapes(
        result[0], params, custom_message="a rule's apply must keep the shapes", exception_type=TypeError
    )
    new = masked(params, result[0]) if circuit.has_hard_zeros else result[0]
    return in_types_of(params, with_normalized_rows(circuit, new)), result[1]
