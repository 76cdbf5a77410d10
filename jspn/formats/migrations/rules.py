"""The rules that commits 6ab4420 and 8c3f52b pickled.

They hold their targets as plain numbers, which meant positions. Today a number is a name if a variable has it.
"""

from collections.abc import Hashable
from typing import Any, TypeVar

from jspn.data.schema import Position
from jspn.formats.migrations.named_tuples import correct_each
from jspn.learning.optimizer import Optimizer
from jspn.learning.rule import Apply, Rule, RuleStep
from jspn.model.circuit import Circuit

Trainer = TypeVar("Trainer", Rule, Optimizer)

# The targets that old steps had, by identity. The rule and any optimizer around a step hold the very same tuple.
_stored_targets: dict[int, tuple[int, ...]] = {}


class Step(RuleStep):
    """A call gives today's form of a rule's ``step``. It is a class because cloudpickle also names ``Step.update``."""

    def __new__(cls, circuit: Circuit, apply: Apply, axis_name: Hashable, targets: tuple[int, ...] | None) -> Any:
        if targets is None:
            return RuleStep(circuit, apply, axis_name, None)
        _stored_targets[id(targets)] = targets
        correct_each(Rule, _with_positions)
        correct_each(Optimizer, _with_positions)
        return RuleStep(circuit, apply, axis_name, tuple(map(Position, targets)))


def _with_positions(trainer: Trainer) -> Trainer:
    targets = _stored_targets.get(id(trainer.targets))
    return trainer if targets is None else trainer._replace(targets=tuple(map(Position, targets)))
