"""What PGD, EG and SMA share: a step along the gradient, shortened until the objective rises."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.compiling import compiled, varying_like
from jspn.engine.statistics import Needs, Statistics
from jspn.learning.frozen import Frozen
from jspn.learning.objective import Targets, value_and_gradient
from jspn.learning.rule import Evaluate, Info
from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit
from jspn.model.families import constrain
from jspn.model.params import Params, is_valid
from jspn.settings import require_count, require_positive, require_setting

Move = Callable[[Array, Array, Array], Array]  # (y, g, γ) ↦ the new y


@dataclass(frozen=True, eq=False)
class GradientStep:
    """The ``apply`` of a gradient rule. ``move`` is the rule's update of the log-weights."""

    circuit: Circuit
    move: Move
    learning_rate: Any
    line_search: bool
    shrink: float
    max_backtracks: int
    targets: Targets
    frozen: Frozen = field(default_factory=Frozen)
    needs: ClassVar[Needs] = "gradient"

    def __post_init__(self) -> None:
        require_positive(learning_rate=self.learning_rate)
        require_count(0, max_backtracks=self.max_backtracks)
        require_setting("shrink", self.shrink, lambda value: 0 < value < 1, "between 0 and 1")

    def __call__(self, params: Params, statistics: Statistics, evaluate: Evaluate) -> tuple[Params, Info]:
        before, gradient = value_and_gradient(self.circuit, params, statistics, self.targets)

        factor, found = jnp.ones((), before.dtype), jnp.ones((), bool)
        if self.line_search:
            factor, found = self._search(evaluate, *lax.stop_gradient((params, gradient, before)))
        step_size = jnp.asarray(self.learning_rate, before.dtype) * factor
        return _accept(params, self.moved(params, gradient, step_size), Info(before, step_size, found))

    def _search(self, evaluate: Evaluate, params: Params, gradient: Params, before: Array) -> tuple[Array, Array]:
        """By how much to shrink the step, which small changes leave as it is; and whether the objective then rose."""
        rate, shrink = (
            lax.stop_gradient(jnp.asarray(each, before.dtype)) for each in (self.learning_rate, self.shrink)
        )

        def backtrack(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tries, factor, _ = state
            factor = jnp.where(tries > 0, factor * shrink, factor)
            after = evaluate(self.moved(params, gradient, rate * factor))
            return tries + 1, factor, (after > before) & (after < jnp.inf)

        start = varying_like((jnp.zeros((), int), jnp.ones_like(rate), jnp.zeros((), bool)), before)
        _, factor, found = lax.while_loop(lambda state: ~state[2] & (state[0] <= self.max_backtracks), backtrack, start)
        return factor, found

    def at_rate(self, step_size: Array, params: Params, statistics: Statistics) -> Params:
        """One step of this size, which may be 0, without a search."""
        before, gradient = value_and_gradient(self.circuit, params, statistics, self.targets)
        return _accept(params, self.moved(params, gradient, step_size), Info(before, step_size, jnp.ones((), bool)))[0]

    def moved(self, params: Params, gradient: Params, step_size: Array) -> Params:
        leaves = _along(params.leaves, gradient.leaves, step_size) if params.leaves else {}
        new = constrain(self.circuit, Params(self.move(params.log_weights, gradient.log_weights, step_size), leaves))
        return self.frozen.restored(params, new)

    def near(self, last_step_size: float) -> "GradientStep":
        """The same search, started a little above the last accepted step, with the same end."""
        skipped, rate = 0, self.learning_rate
        while (
            self.line_search and rate * self.shrink**3 >= last_step_size * 0.999 > 0 and skipped < self.max_backtracks
        ):
            skipped, rate = skipped + 1, rate * self.shrink
        return replace(self, learning_rate=rate, max_backtracks=self.max_backtracks - skipped)


@compiled()
def _along(leaves: dict[str, Arrays], gradient: dict[str, Arrays], step_size: Array) -> dict[str, Arrays]:
    moved: dict[str, Arrays] = jax.tree.map(lambda p, g: p + step_size * g, leaves, gradient)
    return moved


@compiled()
def _accept(old: Params, new: Params, info: Info) -> tuple[Params, Info]:
    accepted = info.accepted & is_valid(new)
    params = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, old)
    return params, Info(info.objective, jnp.where(accepted, info.step_size, 0), accepted)


@compiled()
def linear_gradient(log_weights: Array, gradient: Array) -> Array:
    """g/w, the gradient in w. It is taken as 0 at w = 0, and is kept finite for tiny w."""
    log_limit = math.log(jnp.finfo(gradient.dtype).max) / 2
    limit = math.exp(log_limit)
    root = jnp.where(log_weights == -jnp.inf, 0, jnp.exp(jnp.minimum(-log_weights / 2, 1.5 * log_limit)))  # 1/√w
    return jnp.clip(jnp.clip(gradient * root, -limit, limit) * root, -limit, limit)
