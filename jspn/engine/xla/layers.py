"""An inner layer with its weights, and the scan over the steps of a group of them."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import add_or_drop, take, take_or_zero
from jspn.engine.xla.dense import Dense, InLogSpace, Saved
from jspn.engine.xla.sparse import Sparse
from jspn.engine.xla.tucker import Tucker
from jspn.engine.xla.value_buffer import ValueBuffer
from jspn.planner.program import DenseSums, InnerLayer, SparseSums, TuckerSums

T = TypeVar("T")
S = TypeVar("S")


class Layer(NamedTuple):
    planned: InnerLayer
    bias: Array | None  # (steps, terms): the log-weights that are factors of each
    sums: Sparse | Dense | InLogSpace

    @classmethod
    def of(cls, planned: InnerLayer, log_weights: Array, bias: Array) -> "Layer":
        """Gathers the weights of a layer. ``bias`` has the log-weights of all terms of the program."""
        return cls(
            planned,
            None if planned.term is None else take(bias, planned.term),
            _with_weights(planned.sums, log_weights),
        )

    def in_log_space(self) -> "Layer":
        return self._replace(sums=InLogSpace(self.sums)) if isinstance(self.sums, Dense) else self

    def at(self, step: Array) -> "Layer":
        return jax.tree.map(lambda array: _at(array, step), self)

    def underflowed(self, slots: ValueBuffer) -> Array:
        """Whether a dense layer underflowed in any of its steps."""

        def in_step(step: Array) -> Array:
            layer = self.at(step)
            assert isinstance(layer.sums, Dense)
            return layer.sums.underflowed(slots.terms(layer.planned, layer.bias), layer.own(slots.rest))

        return lax.map(in_step, jnp.arange(len(self.planned.first_slot), dtype=jnp.int32)).any()

    def own(self, of_slots: Array) -> Array:
        return lax.dynamic_slice_in_dim(of_slots, self.planned.first_slot, len(self.planned.node))

    def passed_down(self, of_slots: Array, of_terms: Array) -> Array:
        """Adds the flow of each term to the slots of its factors.

        Factors that are only padding all read slot 0. Their flows are dropped, since a GPU would add them in turn.
        """
        products = self.planned.products
        slots = jnp.where(products.factor == 0, len(of_slots), products.factor)
        return add_or_drop(of_slots, slots, products.terms.spread(of_terms))


def _with_weights(sums: SparseSums | DenseSums, log_weights: Array) -> Sparse | Dense:
    if isinstance(sums, SparseSums):
        return Sparse(sums.terms)
    matrices = take_or_zero(log_weights, sums.weight)
    return Tucker.of(matrices, sums.num_left) if isinstance(sums, TuckerSums) else Dense.of(matrices)


def over_steps(
    group: list[Layer], step: Callable[..., tuple[T, S]], carry: T, inputs: Saved = None, reverse: bool = False
) -> tuple[T, S]:
    """`lax.scan` of ``step(carry, layers, index, inputs)``."""

    def body(carry: T, own: tuple[Array, Saved]) -> tuple[T, S]:
        return step(carry, [layer.at(own[0]) for layer in group], *own)

    steps = jnp.arange(len(group[0].planned.first_slot), dtype=jnp.int32)
    if len(steps) > 1:
        return lax.scan(body, carry, (steps, inputs), reverse=reverse)
    carry, outputs = body(carry, jax.tree.map(lambda array: array[0], (steps, inputs)))
    return carry, jax.tree.map(lambda array: array[None], outputs)


def _at(array: Array, step: Array) -> Array:
    """The part of an array for one step. An array of length 1 serves all steps."""
    return (
        array[0] if len(array) == 1 else lax.dynamic_index_in_dim(array, step, 0, False, allow_negative_indices=False)
    )
