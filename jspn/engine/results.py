"""What the three operations take and give, beside a program, parameters and evidence."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jspn.arrays import AnyArray
from jspn.engine.statistics import Statistics

T = TypeVar("T")


class Maximize(NamedTuple):
    """Where to take the largest term in place of the sum of all. Each mask may be one Boolean for all."""

    variables: AnyArray | bool = False  # (variables,): over their values
    sums: AnyArray | bool = False  # (nodes,): over their children

    def of_variables(self, count: int) -> Array | None:
        return None if self.variables is False else jnp.broadcast_to(self.variables, (count,))


NOWHERE, EVERYWHERE = Maximize(), Maximize(True, True)


class Flows(NamedTuple, Generic[T]):
    log_values: Array  # (rows,)
    answers: T  # with the rows first
    statistics: Statistics  # summed over rows, as is the next; both are empty unless something ``needs`` them
    missing: Array  # (leaves,): the flow through each at missing cells

    @classmethod
    def without_sums(cls, log_values: Array, answers: T) -> "Flows[T]":
        zero, empty = jnp.zeros((), log_values.dtype), jnp.zeros(0, log_values.dtype)
        return cls(log_values, answers, Statistics(empty, {}, zero, zero), empty)


class Trees(NamedTuple):
    """One induced tree for each row. The first two are (rows, variables), as in `InducedTrees`."""

    leaf: Array | None  # only if the program has more than tables
    entry: Array
    log_values: Array
