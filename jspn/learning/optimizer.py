"""Training with state: optax, schedules and stepwise EM."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jspn.compiling import always_jit
from jspn.data.batch import Rows
from jspn.door.dataset import total_over_evidence
from jspn.door.observations import as_evidence
from jspn.engine.statistics import Needs
from jspn.learning.frozen import Frozen
from jspn.learning.line_search import GradientStep
from jspn.learning.objective import Problem, Targets, value_and_gradient
from jspn.learning.rule import Rule, needs_of
from jspn.learning.stepwise import first_state, stepwise_step
from jspn.model.circuit import Circuit
from jspn.model.families import constrain
from jspn.model.params import Params, check_shapes, in_types_of, widened
from jspn.model.sharing.addressing import Names
from jspn.model.sharing.conditional_rows import with_normalized_rows
from jspn.settings import require_positive, require_setting

if TYPE_CHECKING:
    import optax

State: TypeAlias = Any  # whatever an optimizer keeps between its steps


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

    init: Callable[[Params], State]
    update: Callable[[Params, State, Rows], tuple[Params, State]]
    circuit: Circuit | None = None
    targets: Targets = None


def optimizer(
    circuit: Circuit,
    transformation: "optax.GradientTransformation",
    axis_name: Hashable = None,
    *,
    targets: Targets = None,
    frozen: Names | None = None,
) -> Optimizer:
    """Climbs `objective` with any optax optimiser.

    Zero weights stay zero, and are hidden from it: weight decay would turn their −∞ into NaN.
    The ``frozen`` nodes, given by name, have no gradient and stay as they are.

    >>> result = jspn.fit(jspn.optimizer(circuit, optax.adamw(0.1)), params, [[1, 0]], max_iter=5)
    >>> bool(result.history.train[-1] > result.history.train[0])
    True
    """
    import optax

    transformation, held = optax.with_extra_args_support(transformation), Frozen.of(circuit, frozen)

    def finite(params: Params) -> Params:
        return jax.tree.map(lambda p: jnp.where(p == -jnp.inf, 0, p), params)

    @always_jit
    def init(params: Params) -> State:
        return transformation.init(finite(widened(params)))

    def update(params: Params, state: State, batch: Rows) -> tuple[Params, State]:
        check_shapes(circuit, params)
        given, params = params, with_normalized_rows(circuit, widened(params))
        problem = _problem(circuit, batch, axis_name, targets, "gradient")

        def restore(visible: Params) -> Params:
            return held.restored(params, jax.tree.map(lambda p, new: jnp.where(p == -jnp.inf, p, new), params, visible))

        value, gradient = value_and_gradient(circuit, params, problem.statistics(params), targets)
        descent = held.restored(jax.tree.map(jnp.zeros_like, gradient), jax.tree.map(jnp.negative, gradient))
        extras = {
            "value": -value,
            "grad": descent,
            "value_fn": lambda p: -problem.evaluate(restore(p)),
        }  # for line searches
        updates, state = transformation.update(descent, state, finite(params), **extras)
        new = constrain(circuit, restore(optax.apply_updates(finite(params), updates)))
        return in_types_of(given, held.restored(params, new)), state

    return Optimizer(init, update, circuit, targets)


def stochastic(rule: Rule, step_size: float | Callable[[Array], ArrayLike], axis_name: Hashable = None) -> Optimizer:
    """The mini-batch form of a rule. Give `fit` a ``batch_size`` with it.

    PGD, EG and SMA take a step of γₜ without a line search. CCCP becomes stepwise EM: it runs on
    statistics s ← (1 − γₜ)·s + γₜ·(the batch's), of sums and leaves alike, which start at the model's
    own expectations. Its smoothing is relative to one batch. Any other rule is treated as CCCP is.

    Args:
        rule: From `cccp`, `pgd`, `eg`, `sma` or `make_rule`.
        step_size: A number, or an optax schedule of the count of updates.
        axis_name: The mapped axis over which each batch is sharded. By default, the rule's.

    >>> em = jspn.stochastic(jspn.cccp(circuit), optax.linear_schedule(0.5, 0.05, 20))
    >>> result = jspn.fit(em, params, [[1, 0]] * 8, batch_size=2, max_iter=5)
    >>> bool(result.history.train[-1] > -0.1)
    True
    """
    if not callable(step_size):
        require_positive(step_size=step_size)
        if not isinstance(rule.apply, GradientStep):
            require_setting("step_size", step_size, lambda value: value <= 1, "at most 1 for stepwise EM")
    steps = _Stochastic(rule, step_size, axis_name)
    return Optimizer(steps.init, steps.update, rule.circuit, rule.targets)


@dataclass(frozen=True, eq=False)
class _Stochastic:
    rule: Rule
    step_size: float | Callable[[Array], ArrayLike]
    axis_name: Hashable

    def init(self, params: Params) -> State:
        if isinstance(self.rule.apply, GradientStep):
            return jnp.zeros((), jnp.int32), None
        return first_state(self.rule, params)

    def update(self, params: Params, state: State, batch: Rows) -> tuple[Params, State]:
        circuit, apply, count = self.rule.circuit, self.rule.apply, state[0]
        check_shapes(circuit, params)
        given, params = params, with_normalized_rows(circuit, widened(params))
        problem = _problem(circuit, batch, self._axis(), self.rule.targets, needs_of(apply))
        rate = jnp.asarray(
            self.step_size(count) if callable(self.step_size) else self.step_size, params.log_weights.dtype
        )
        if isinstance(apply, GradientStep):
            params, state = apply.at_rate(rate, params, problem.statistics(params)), (count + 1, None)
        else:
            params, state = stepwise_step(self.rule, params, state, problem, rate)
        return in_types_of(given, params), state

    def _axis(self) -> Hashable:
        """Failing its own, the rule's axis, wherever that is mapped. It is not in `fit`, which shards by itself."""
        inherited = getattr(self.rule.step, "axis_name", None)
        if self.axis_name is not None or inherited is None:
            return self.axis_name
        try:
            jax.lax.axis_size(inherited)
        except NameError:
            return None
        return inherited


def _problem(circuit: Circuit, batch: Rows, axis_name: Hashable, targets: Targets, needs: Needs) -> Problem:
    return Problem(circuit, total_over_evidence(circuit, as_evidence(batch, circuit.schema), axis_name), targets, needs)
