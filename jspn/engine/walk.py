"""Draws induced trees by walking down them, so that a draw costs as much as its tree and not the circuit.

Each draw has a queue of nodes to visit. A visit chooses a child, and appends that child's list of
inner nodes to the queue and its list of leaves to the result. A list is appended by marking where
it starts: the places after a mark hold the items after it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.engine.indexing import UNCHECKED, Index, count_up_to, take, varying_like

NO_MARK = -1


class Lists(NamedTuple):
    """A list of nodes for each node."""

    items: Index
    first: Index  # (nodes,)
    count: Index  # (nodes,)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Routes:
    root: Index  # ()
    num_variables: Index  # ()
    first_weight: Index  # (nodes,), as are the next two
    num_weights: Index  # 0 unless the node is a sum
    first_choice: Index
    choices: Index  # the children of the sums, and each other node itself
    inner: Lists  # the sums and products that choosing a node leads to
    leaves: Lists  # the leaves that it leads to
    owner: Index  # (weights,): the node of each
    sum_bits: int = field(metadata={"static": True})  # of the last position among the children of a sum
    most_visits: int = field(metadata={"static": True})


class Marks(NamedTuple):
    """A column for each draw. The last line is spare."""

    start: Array  # (places + 1, draws): the position in `Lists.items` of a list that starts here, or NO_MARK
    end: Array  # (draws,): the first free place

    @staticmethod
    def empty(places: int, like: Array) -> "Marks":
        return Marks(jnp.full_like(like, NO_MARK, shape=(places + 1, len(like))), jnp.zeros_like(like))

    def append(self, lists: Lists, node: Array, is_active: Array | bool) -> "Marks":
        """An empty list leaves a mark too, which the next list overwrites."""
        start = self.start.at[self.end, jnp.arange(len(node), dtype=node.dtype)].set(
            take(lists.first, node), **UNCHECKED
        )
        return Marks(start, self.end + jnp.where(is_active, take(lists.count, node), 0))


def running_shares(weights: Array, owner: Array, num_owners: int, bits: int) -> Array:
    """The cumulative distribution over each node's weights. It is flat at a weight of 0, and ends at exactly 1."""
    weights, position = lax.stop_gradient(weights), jnp.arange(len(owner))

    def running(combine: Callable[[Array, Array], Array], values: Array) -> Array:
        """Each round doubles the reach, which keeps small weights from being lost in a long sum."""

        def add_earlier(bit: Array, values: Array) -> Array:
            earlier = jnp.maximum(position - (1 << bit), 0)
            is_own = (position >= 1 << bit) & (take(owner, earlier) == owner)
            return combine(values, jnp.where(is_own, take(values, earlier), 0))

        return lax.fori_loop(0, bits, add_earlier, values)

    totals = running(jnp.maximum, jnp.where(weights > 0, running(jnp.add, weights), 0))
    whole = take(jax.ops.segment_max(totals, owner, num_owners, indices_are_sorted=True), owner)
    return jnp.where(totals == whole, 1, totals / whole)


def draw_leaves(routes: Routes, shares: Array, chances: Array, num_places: int) -> Array:
    """The leaves of each draw's tree in any order, as (places, draws). The places after them repeat the first.

    ``chances`` are uniform numbers, as (most visits, draws).
    """
    root = varying_like(jnp.full(chances.shape[1], routes.root, jnp.int32), shares, chances)
    queue = Marks.empty(routes.most_visits, root).append(routes.inner, root, True)
    leaves = Marks.empty(num_places, root).append(routes.leaves, root, True)

    def visit(state: tuple[Array, Array, Marks, Marks]) -> tuple[Array, Array, Marks, Marks]:
        place, position, queue, leaves = state
        is_active = place < queue.end
        position = jnp.where(is_active, _follow(position, take(queue.start, place)), 0)
        node = take(routes.inner.items, position)
        first, count = take(routes.first_weight, node), take(routes.num_weights, node)
        choice = count_up_to(shares, first, jnp.maximum(count - 1, 0), take(chances, place), routes.sum_bits)
        child = take(routes.choices, take(routes.first_choice, node) + choice)
        queue, leaves = queue.append(routes.inner, child, is_active), leaves.append(routes.leaves, child, is_active)
        return place + 1, position, queue, leaves

    start = varying_like(jnp.zeros((), jnp.int32), root), jnp.zeros_like(root), queue, leaves
    *_, leaves = lax.while_loop(lambda state: state[0] < state[2].end.max(), visit, start)

    _, positions = lax.scan(lambda position, mark: (_follow(position, mark),) * 2, root, leaves.start[:-1])
    is_leaf = jnp.arange(num_places, dtype=jnp.int32)[:, None] < routes.num_variables
    return take(routes.leaves.items, jnp.where(is_leaf, positions, positions[:1]))


def _follow(position: Array, mark: Array) -> Array:
    return jnp.where(mark == NO_MARK, position + 1, mark)
