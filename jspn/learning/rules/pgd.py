"""Projected gradient descent."""

from collections.abc import Hashable
from functools import partial

import jax.numpy as jnp
from jax import Array

from jspn.compiling import compiled
from jspn.derivatives import safe_log
from jspn.learning.frozen import Frozen
from jspn.learning.line_search import GradientStep, linear_gradient
from jspn.learning.objective import Targets
from jspn.learning.rule import Rule, make_rule
from jspn.model.circuit import Circuit
from jspn.model.sharing.addressing import Names
from jspn.settings import require_positive


def pgd(
    circuit: Circuit,
    learning_rate: float = 1.0,
    line_search: bool = True,
    shrink: float = 0.8,
    axis_name: Hashable = None,
    *,
    max_backtracks: int = 50,
    targets: Targets = None,
    margin: float = 0.01,
    frozen: Names | None = None,
) -> Rule:
    """PGD: w ← max(w + γ·g/w, min(w, ε)), with ε = ``margin``. The other arguments are those of `sma`.

    The paper projects onto w ≥ ε. That lifts every small weight however short the step, so that
    no step improves a learned model. Here a weight that is already below ε is not lifted.

    >>> new = jspn.pgd(circuit).update(params, [[1, 0]])
    >>> print(f"{np.exp(new.log_weights).min():.2f}")
    0.01
    """
    require_positive(margin=margin)
    held = Frozen.of(circuit, frozen)
    apply = GradientStep(
        circuit, partial(_move, margin), learning_rate, line_search, shrink, max_backtracks, targets, held
    )
    return make_rule(circuit, apply, axis_name, targets=targets)


@compiled()
def _move(margin: float, log_weights: Array, gradient: Array, step_size: Array) -> Array:
    weights = jnp.exp(log_weights) + step_size * linear_gradient(log_weights, gradient)
    return jnp.maximum(safe_log(jnp.maximum(weights, 0)), jnp.minimum(log_weights, jnp.log(margin)))
