"""Sequential monomial approximation."""

from collections.abc import Hashable

from jax import Array

from jspn.compiling import compiled
from jspn.learning.frozen import Frozen
from jspn.learning.line_search import GradientStep
from jspn.learning.objective import Targets
from jspn.learning.rule import Rule, make_rule
from jspn.model.circuit import Circuit
from jspn.model.sharing.addressing import Names


def sma(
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
    """SMA: y ← y + γ·g, gradient ascent on y = log w.

    Args:
        circuit: The circuit to train.
        learning_rate: The first γ tried.
        line_search: Whether to multiply γ by ``shrink`` until the objective rises. If it never
            does, the parameters come back unchanged.
        shrink: Between 0 and 1.
        axis_name: The mapped axis over which the rows are sharded.
        max_backtracks: How many times γ may shrink.
        targets: Train the conditional likelihood of these variables, as in `objective`.
        frozen: The names of nodes whose parameters stay as they are.

    >>> new = jspn.sma(circuit).update(params, [[1, 0]])
    >>> bool(jspn.objective(circuit, new, [[1, 0]]) > jspn.objective(circuit, params, [[1, 0]]))
    True
    """
    held = Frozen.of(circuit, frozen)
    apply = GradientStep(circuit, _move, learning_rate, line_search, shrink, max_backtracks, targets, held)
    return make_rule(circuit, apply, axis_name, targets=targets)


@compiled()
def _move(log_weights: Array, gradient: Array, step_size: Array) -> Array:
    return log_weights + step_size * gradient
