"""The upward and the downward pass through the inner layers, for one tile of rows.

Upward, the value buffer fills with log-values. Downward, each slot gets its *flow*: the derivative of the root's
log-value in it, which is the posterior probability that a row's induced tree has that node, times the row's weight.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.compiling import varying_like
from jspn.derivatives import in_any
from jspn.engine.distributions import Leaves
from jspn.engine.indexing import add_at, add_or_drop, only_if, sum_rows, take, take_or_zero, written
from jspn.engine.randomness import at_sums
from jspn.engine.xla.dense import Dense, Saved
from jspn.engine.xla.layers import Layer, over_steps
from jspn.engine.xla.log_values import LogValues
from jspn.engine.xla.tiles import Tile
from jspn.engine.xla.value_buffer import SharedScales, ValueBuffer
from jspn.planner.program import DenseSums, Program

T = TypeVar("T")
LayerCounts: TypeAlias = tuple[Array | None, Array | None]  # over rows: the flows of its terms, and of dense weights
SumCounts: TypeAlias = list[list[LayerCounts]]  # for each group and layer


class Ascent(NamedTuple):
    root: Array  # (rows,)
    kept: list[list[Saved]]  # for each group and layer, over its steps


class Passes(NamedTuple):
    program: Program
    groups: list[list[Layer]]
    may_underflow: Array  # (): in any dense block
    is_maximized: AnyArray | bool = False  # at each node, or at all or none

    @classmethod
    def of(cls, leaves: Leaves, is_maximized: AnyArray | bool = False) -> "Passes":
        program, log_weights = leaves.program, leaves.params.log_weights
        bias = jnp.where(program.is_padding, -jnp.inf, jnp.zeros_like(log_weights, shape=()))
        bias = add_at(bias, program.weight_term, take_or_zero(log_weights, program.weight))

        groups = [[Layer.of(layer, log_weights, bias) for layer in group] for group in program.groups]
        flags = [layer.sums.may_underflow for group in groups for layer in group if isinstance(layer.sums, Dense)]
        return cls(program, groups, jnp.array(flags, bool).any(), is_maximized)

    def upward(
        self,
        tile: Tile,
        inputs: LogValues,
        then: Callable[["Passes", Ascent], T],
        keep: Callable[[LogValues, Saved], Saved] = lambda terms, saved: None,
    ) -> T:
        """``then(passes, ascent)``. If a dense block underflows, all are computed again in log space.

        ``keep`` chooses what the ascent keeps of a layer's terms, and of what its sums saved for `backward`.
        """
        buffer = SharedScales if self.is_maximized is False else ValueBuffer
        ascent, filled = self._upward(tile, buffer.of(self.program, inputs), keep)
        dense = [layer for group in self.groups for layer in group if isinstance(layer.sums, Dense)]
        if not dense or self.is_maximized is True:
            return then(self, ascent)

        def in_log_space() -> T:
            passes = self._replace(groups=[[layer.in_log_space() for layer in group] for group in self.groups])
            return then(passes, passes._upward(tile, ValueBuffer.of(self.program, inputs), keep)[0])

        def check(_: Array) -> Array:
            return jnp.stack([layer.underflowed(lax.stop_gradient(filled)) for layer in dense]).any()

        underflowed = only_if(self.may_underflow, check, varying_like(jnp.bool_(False), filled))
        return lax.cond(
            in_any(underflowed), jax.checkpoint(in_log_space, prevent_cse=False), lambda: then(self, ascent)
        )

    def downward(self, tile: Tile, ascent: Ascent, root_flow: Array) -> tuple[Array, SumCounts]:
        """The flows of all slots; and for each layer those of its terms and of its dense weights, summed over rows."""
        is_uncounted = self._uncounted_sums(tile)

        def distribute(layer: Layer, saved: Saved, flow: Array) -> tuple[Array, LayerCounts]:
            flow = flow if is_uncounted is None else jnp.where(is_uncounted(layer), 0, flow)
            of_terms, of_weights = layer.sums.backward(saved, flow)
            return of_terms, (None if layer.bias is None else sum_rows(of_terms), of_weights)

        return self._downward(ascent, root_flow, distribute, self.no_counts())

    def induced_trees(self, tile: Tile, ascent: Ascent) -> Array:
        """Flows of 0 and 1 that mark one tree for each row: the best, or if it has a seed a drawn one."""

        def distribute(layer: Layer, terms: LogValues, flow: Array) -> tuple[Array, LayerCounts]:
            variates = None if tile.seeds is None else at_sums(tile.seeds, layer.planned.node, flow.dtype)
            return layer.sums.choose(terms, flow, variates), (None, None)

        nothing: SumCounts = [[(None, None)] * len(group) for group in self.groups]
        return self._downward(ascent, jnp.ones_like(ascent.root), distribute, nothing)[0]

    def edge_values(self, ascent: Ascent, log_weights: Array) -> Array:
        """(weights,): the log of each edge's weight times its child, relative to its sum, for one row and no ties."""
        of_terms = []
        for group, kept in zip(self.groups, ascent.kept, strict=True):
            for layer, terms in zip(group, kept, strict=True):
                relative = jax.vmap(lambda sums, terms: sums.relative(terms)[1])(layer.sums, terms)[..., 0]
                if isinstance(layer.planned.sums, DenseSums):
                    weight = layer.planned.sums.weight
                    log_weights = add_or_drop(log_weights, weight, jnp.broadcast_to(relative[:, :, None], weight.shape))
                of_terms.append((terms.total if isinstance(layer.planned.sums, DenseSums) else relative).ravel())
        return log_weights.at[self.program.weight].set(take(jnp.concatenate(of_terms), self.program.weight_term))

    def no_counts(self) -> SumCounts:
        def of_layer(layer: Layer) -> LayerCounts:
            return layer.bias, layer.sums.log_weights

        return jax.tree.map(jnp.zeros_like, [list(map(of_layer, group)) for group in self.groups])

    def add_to_weights(self, of_weights: Array, counts: SumCounts) -> Array:
        """Each weight gets the flows of all the places where it stands."""
        program, own = self.program, [each for group in counts for each in group]
        of_terms = [
            jnp.zeros(len(layer.first_slot) * layer.products.terms.count, of_weights.dtype)
            if flows is None
            else flows.ravel()
            for layer, (flows, _) in zip(program.layers, own, strict=True)
        ]
        positions, flows = [program.weight], [take(jnp.concatenate(of_terms), program.weight_term)]
        for layer, (_, dense) in zip(program.layers, own, strict=True):
            if isinstance(layer.sums, DenseSums) and dense is not None:
                positions, flows = [*positions, layer.sums.weight.ravel()], [*flows, dense.ravel()]
        return add_or_drop(of_weights, jnp.concatenate(positions), jnp.concatenate(flows))

    def _upward(
        self, tile: Tile, slots: ValueBuffer, keep: Callable[[LogValues, Saved], Saved]
    ) -> tuple[Ascent, ValueBuffer]:
        is_uncounted = self._uncounted_sums(tile)

        def step(slots: ValueBuffer, layers: list[Layer], *_: object) -> tuple[ValueBuffer, list[Saved]]:
            kept: list[Saved] = []
            saved: Saved
            for layer in layers:
                terms = slots.terms(layer.planned, layer.bias)
                if self.is_maximized is True:
                    values, saved = layer.sums.maximum(terms), None
                else:
                    values, saved = layer.sums.forward(terms)
                if not isinstance(self.is_maximized, bool):
                    mask = take(self.is_maximized, layer.planned.node)[:, None]
                    mask = mask if is_uncounted is None else mask & ~is_uncounted(layer)
                    values = layer.sums.maximum(terms).where(mask, values)
                slots = slots.with_values(layer.planned, values)
                kept.append(keep(terms, saved))
            return slots, kept

        kept = []
        for group in self.groups:
            slots, own = over_steps(group, step, slots)
            kept.append(own)
        return Ascent(slots.root(self.program), kept), slots

    def _downward(
        self, ascent: Ascent, root_flow: Array, distribute: Callable[..., tuple[Array, LayerCounts]], zeros: SumCounts
    ) -> tuple[Array, SumCounts]:
        def step(
            carry: tuple[Array, list[LayerCounts]], layers: list[Layer], index: Array, kept: list[Saved]
        ) -> tuple[tuple[Array, list[LayerCounts]], None]:
            flows, counts = carry[0], list(carry[1])
            for place, layer in reversed(list(enumerate(layers))):
                of_terms, own = distribute(layer, kept[place], layer.own(flows))
                flows = layer.passed_down(flows, of_terms)
                counts[place] = jax.tree.map(partial(_added_at, index), counts[place], own)
            return (flows, counts), None

        flows = jnp.zeros_like(root_flow, shape=(self.program.num_slots, len(root_flow)))
        flows, counts = written(flows, self.program.root, root_flow[None]), list(zeros)
        for place, group in reversed(list(enumerate(self.groups))):
            (flows, counts[place]), _ = over_steps(
                group, step, (flows, counts[place]), ascent.kept[place], reverse=True
            )
        return flows, counts

    def _uncounted_sums(self, tile: Tile) -> Callable[[Layer], Array] | None:
        """For a layer, (sums, rows): whether a sum's scope is a run of variables whose cells are all uncounted."""
        if tile.uncounted is None or (spans := self.program.spans) is None:
            return None
        counted_before = jnp.pad(jnp.cumsum(~tile.uncounted, axis=0, dtype=jnp.int32), ((1, 0), (0, 0)))

        def of_layer(layer: Layer) -> Array:
            first, end = take(spans, layer.planned.node).T
            return (first < end)[:, None] & (take(counted_before, first) == take(counted_before, end))

        return of_layer


def _added_at(step: Array, total: Array, part: Array) -> Array:
    return total + part[None] if len(total) == 1 else written(total, step, part[None])
