"""Exponentiated gradient."""

from collections.abc import Hashable

from jax import Array

from jspn.compiling import compiled
from jspn.learning.frozen import Frozen
from jspn.learning.line_search import GradientStep, linear_gradient
from jspn.learning.objective import Targets
from jspn.learning.rule import Rule, make_rule
from jspn.model.circuit import Circuit
from jspn.model.sharing.addressing import Names


def eg(
    circuit: Circuit,
    learning_rate: float = 1.0,
    line_search: bool = True,
    shrink: float = 0.8,
    axis_name: Hashable = None,
    *,
    max_backtracks: int = 50,
    targets: Targets = None,
    frozen: Names | None = None,
) -> Rule:
    """EG: w ← w · exp(γ·g/w), where g/w is the gradient in w. The arguments are those of `sma`.

    >>> bool(jspn.eg(circuit).step(params, [[1, 0]])[1].accepted)
    True
    """
    held = Frozen.of(circuit, frozen)
    apply = GradientStep(circuit, _move, learning_rate, line_search, shrink, max_backtracks, targets, held)
    return make_rule(circuit, apply, axis_name, targets=targets)


@compiled()
def _move(log_weights: Array, gradient: Array, step_size: Array) -> Array:
    return log_weights + step_size * linear_gradient(log_weights, gradient)
