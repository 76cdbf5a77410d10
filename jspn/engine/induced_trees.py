"""From the leaf that an induced tree has for each variable to a value of that variable."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.derivatives import finite
from jspn.engine.distributions import Leaves
from jspn.engine.indexing import take
from jspn.engine.randomness import Purpose, at_variables, drawn_by, family_keys
from jspn.engine.xla.tiles import Tile
from jspn.leaves.base import Arrays, Family
from jspn.planner.program import FamilyLayer

DrawFromLeaf = Callable[[type[Family], Array, Array, Arrays], Array]  # of a family, a variable, a key and parameters


class InducedTrees(NamedTuple):
    """One for each row of a tile. Arrays are (variables, rows), and values are codes."""

    leaves: Leaves
    tile: Tile
    leaf: Array  # −1 where a tree has no leaf of a variable
    entry: Array  # where that leaf is a table or an indicator, its best or its drawn code

    def modes(self) -> Array:
        """The most probable value of each leaf."""
        codes = self._with_families(lambda layer, p: jax.vmap(jax.vmap(layer.family.mode))(p))
        return self._or_soft(codes, lambda scores: scores.argmax(1))

    def samples(self, draw_from_leaf: DrawFromLeaf) -> Array:
        """A value from each leaf."""

        def of_family(layer: FamilyLayer, p: Arrays) -> Array:
            draw = jax.vmap(jax.vmap(partial(draw_from_leaf, layer.family), (None, 0, 0)))
            return draw(jnp.asarray(layer.columns), family_keys(self._seeds, layer.columns, len(self.leaf)), p)

        def drawn(scores: Array) -> Array:
            return drawn_by(self.variates(Purpose.SOFT_VALUE), jnp.exp(scores - finite(scores.max(1, keepdims=True))))

        return self._or_soft(self._with_families(of_family), drawn)

    def variates(self, purpose: Purpose) -> Array:
        """Strictly between 0 and 1."""
        return at_variables(self._seeds, len(self.leaf), purpose, self.leaves.dtype)

    @property
    def _seeds(self) -> Array:
        assert self.tile.seeds is not None
        return self.tile.seeds

    @property
    def _leaf(self) -> Array:
        return jnp.maximum(self.leaf, 0)

    def _with_families(self, of_family: Callable[[FamilyLayer, Arrays], Array]) -> Array:
        codes = self.entry
        for layer in self.leaves.program.families:
            p, is_own = self.leaves.numbers_at(layer, take(self._leaf, layer.columns))
            own = of_family(layer, lax.stop_gradient(p) if layer.family.kind == "count" else p).astype(codes.dtype)
            codes = codes.at[layer.columns].set(jnp.where(is_own, own, take(codes, layer.columns)))
        return codes

    def _or_soft(self, codes: Array, choose: Callable[[Array], Array]) -> Array:
        """At a soft cell, a value that is chosen by the log-products of its leaf and its potentials."""
        if self.tile.log_potentials is None or self.tile.is_soft is None:
            return codes
        log_values = self.leaves.log_values(self._leaf, jnp.arange(len(codes))).swapaxes(1, 2)
        value = choose(lax.stop_gradient(log_values + self.tile.log_potentials)).astype(jnp.int32)
        return jnp.where(
            self.tile.is_soft, (self.leaves.program.codes.num_codes[:, None] + value).astype(codes.dtype), codes
        )
