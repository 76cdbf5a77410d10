"""What PGD, EG and SMA share: a step along the gradient, shortened until the objective rises."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import varying_like
from jspn.engine.kernels import Statistics
from jspn.engine.leaves.families import Needs
from jspn.learning.objective import Targets, value_and_gradient
from jspn.learning.rule import Evaluate, Info, is_valid
from jspn.model.circuit import Circuit
from jspn.model.compiled import compiled
from jspn.model.families import constrain
from jspn.model.params import Params
from jspn.settings import require_count, require_positive, require_setting

Move = Callable[[Array, Array, Array], Array]  # (y, g, γ) ↦ the new y


@dataclass(frozen=True)
class GradientStep:
    """The ``apply`` of a gradient rule. ``move`` is the rule's update of the log-weights."""

    circuit: Circuit
    move: Move
    learning_rate: Any
    line_search: bool
    shrink: float
    max_backtracks: int
    targets: Targets
    needs: ClassVar[Needs] = "gradient"

    def __post_init__(self) -> None:
        require_positive(learning_rate=self.learning_rate)
        require_count(0, max_backtracks=self.max_backtracks)
        require_setting("shrink", self.shrink, lambda value: 0 < value < 1, "between 0 and 1")

    def __call__(self, params: Params, statistics: Statistics, evaluate: Evaluate) -> tuple[Params, Info]:
        before, gradient = value_and_gradient(self.circuit, params, statistics, self.targets)

        def fails(step_size: Array) -> Array:
            after = evaluate(self.moved(params, gradient, step_size))
            return ~((after > before) & (after < jnp.inf))

        def backtrack(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            tries, step_size, _ = state
            step_size = jnp.where(tries > 0, step_size * self.shrink, step_size)
            return tries + 1, step_size, fails(step_size)

        step_size, failed = jnp.asarray(self.learning_rate, before.dtype), jnp.zeros((), bool)
        if self.line_search:
            start = varying_like((jnp.zeros((), int), step_size, ~failed), before)
            _, step_size, failed = lax.while_loop(lambda s: s[2] & (s[0] <= self.max_backtracks), backtrack, start)
        return _accept(params, self.moved(params, gradient, step_size), Info(before, step_size, ~failed))

    def moved(self, params: Params, gradient: Params, step_size: Array) -> Params:
        leaves = jax.tree.map(lambda p, g: p + step_size * g, params.leaves, gradient.leaves)
        return constrain(self.circuit, Params(self.move(params.log_weights, gradient.log_weights, step_size), leaves))

    def near(self, last_step_size: float) -> "GradientStep":
        """The same search, started a little above the last accepted step, with the same end."""
        skipped, rate = 0, self.learning_rate
        while (
            self.line_search and rate * self.shrink**3 >= last_step_size * 0.999 > 0 and skipped < self.max_backtracks
        ):
            skipped, rate = skipped + 1, rate * self.shrink
        return replace(self, learning_rate=rate, max_backtracks=self.max_backtracks - skipped)


@compiled()
def _accept(old: Params, new: Params, info: Info) -> tuple[Params, Info]:
    accepted = info.accepted & is_valid(new)
    params = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), new, old)
    return params, Info(info.objective, jnp.where(accepted, info.step_size, 0), accepted)


@compiled()
def linear_gradient(log_weights: Array, gradient: Array) -> Array:
    """g/w, the gradient in w. It is taken as 0 at w = 0, and is kept finite for tiny w."""
    magnitude = jnp.log(jnp.abs(gradient)) - jnp.where(log_weights == -jnp.inf, jnp.inf, log_weights)
    return jnp.sign(gradient) * jnp.exp(jnp.minimum(magnitude, jnp.log(jnp.finfo(gradient.dtype).max) / 2))
