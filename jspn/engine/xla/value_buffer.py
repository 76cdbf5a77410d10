"""The log-value of every slot, for the rows of one tile."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jspn.engine.indexing import take, written
from jspn.engine.xla.log_values import LogValues
from jspn.planner.program import InnerLayer, Products, Program


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ValueBuffer:
    """The scale and the rest of the log-value in each slot. Both arrays are (slots, rows)."""

    scale: Array
    rest: Array

    @classmethod
    def of(cls, program: Program, inputs: LogValues) -> Self:
        scale = jnp.pad(inputs.scale, ((program.num_unscaled - 1, 0), (0, 0)))
        return cls(_with_room(scale, program.num_slots), _with_room(inputs.rest, program.num_slots))

    def terms(self, layer: InnerLayer, bias: Array | None) -> LogValues:
        """(terms, rows) for one step. ``bias`` has the log-weights that are factors of each."""
        return LogValues(self._scales(layer), _multiplied(self.rest, layer.products, bias))

    def with_values(self, layer: InnerLayer, values: LogValues) -> Self:
        return type(self)(self._with_scales(layer, values.scale), written(self.rest, layer.first_slot, values.rest))

    def root(self, program: Program) -> Array:
        return take(self.scale, program.root) + take(self.rest, program.root)

    def _scales(self, layer: InnerLayer) -> Array:
        return _multiplied(self.scale, layer.products)

    def _with_scales(self, layer: InnerLayer, scale: Array) -> Array:
        return written(self.scale, layer.first_slot, scale)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SharedScales(ValueBuffer):
    """A matrix product gives all sums of a block one scale, which this buffer keeps once."""

    @classmethod
    def of(cls, program: Program, inputs: LogValues) -> Self:
        scale = _with_room(inputs.scale, program.num_scales)
        return cls(scale, _with_room(inputs.rest, program.num_slots))

    def root(self, program: Program) -> Array:
        return take(self.scale, program.root_scale) + take(self.rest, program.root)

    def _scales(self, layer: InnerLayer) -> Array:
        products, count = layer.scales.products, layer.products.terms.count
        scales = jnp.zeros_like(self.scale[:1]) if products is None else _multiplied(self.scale, products)
        return jnp.repeat(scales, count // len(scales), axis=0)

    def _with_scales(self, layer: InnerLayer, scale: Array) -> Array:
        return written(self.scale, layer.scales.first, scale.reshape(-1, layer.block_size, scale.shape[1])[:, 0])


def _multiplied(part: Array, products: Products, bias: Array | None = None) -> Array:
    return products.terms.sum(take(part, products.factor), None if bias is None else bias[:, None])


def _with_room(part: Array, length: int) -> Array:
    return jnp.pad(part, ((0, length - len(part)), (0, 0)))
