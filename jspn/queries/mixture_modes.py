"""The mode of a mixture of leaves over one variable, which is what the posterior of a single missing cell is.

It has no closed form. So the density is compared at the places where some leaf is highest, and the best of those
are improved by a local search. Each row has a mixture of its own. Arrays have the rows last, since XLA unrolls
a short last axis, and then takes far longer to compile.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.derivatives import finite
from jspn.leaves.base import Arrays, Family
from jspn.leaves.histogram import Histogram
from jspn.leaves.uniform import Uniform

MOST_CANDIDATES, MOST_STARTS = 256, 8  # the places that are compared, and those of them that are improved
# A start first moves by a quarter of its leaf's width, 1 / its peak density, which for a Gaussian is 0.6 deviations.
# The steps add up to two deviations, and the last is a thousandth of the first.
FIRST_STEP, SHRINKING, NUM_STEPS = 0.25, 0.7, 20
ROUNDINGS = 8  # densities that differ by no more than so many roundings count as equal
INSIDE = 1e-3  # how far into a flat piece its candidate lies, as a share of its width, so that rounding keeps it in


class Components(NamedTuple):
    """The leaves of one family in the mixtures."""

    family: type[Family]
    parameters: Arrays  # (leaves, rows, …)
    log_weights: Array  # (leaves, rows): less the log-mass of each; −∞ for padding

    def log_terms(self, x: Array) -> Array:
        """(leaves, rows): the log of what each adds to the density at one value of each row."""
        of_leaves = jax.vmap(jax.vmap(self.family.log_density), (0, None))
        log_densities = of_leaves(self.parameters, x).astype(x.dtype)
        return jnp.where(self.log_weights > -jnp.inf, self.log_weights + log_densities, -jnp.inf)

    def candidates(self) -> "Candidates":
        def of_leaf(p: Arrays, log_weight: Array) -> Candidates:
            places = jnp.append(self.family.mode(p), _starts_of_flat_pieces(self.family, p)).astype(log_weight.dtype)
            log_densities = jax.vmap(self.family.log_density, (None, 0))(p, places).astype(log_weight.dtype)
            log_terms = jnp.where(log_weight > -jnp.inf, log_weight + log_densities, -jnp.inf)
            return Candidates(places, log_terms, jnp.full_like(places, jnp.exp(-log_densities[0])))

        # These are (places of a leaf, leaves, rows), so that the modes come first and win ties.
        found = jax.vmap(jax.vmap(of_leaf, out_axes=1), out_axes=1)(self.parameters, self.log_weights)
        return Candidates(*(lax.collapse(array, 0, 2) for array in found))


class Candidates(NamedTuple):
    """Places at which the mode may lie, as (candidates, rows). Each is offered by one leaf."""

    place: Array
    log_term: Array  # what that leaf adds to the density there
    width: Array  # of that leaf

    def best(self, count: int, scores: Array) -> "Candidates":
        chosen = lax.top_k(scores.T, min(count, len(scores)))[1].T
        return Candidates(*(take_in_rows(array, chosen) for array in self))

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        return cls(*map(jnp.concatenate, zip(*parts, strict=True)))


def take_in_rows(array: Array, index: Array) -> Array:
    """``array[index[k, row], row]``, for indices that are known to be valid."""
    return jnp.take_along_axis(array, index, 0, mode="promise_in_bounds")


def _starts_of_flat_pieces(family: type[Family], p: Arrays) -> Array:
    """A sum of step functions is highest just after one of them steps up, which need not be at the mode of any."""
    if issubclass(family, Histogram):
        return p["breaks"][:-1] + INSIDE * jnp.diff(p["breaks"])
    if issubclass(family, Uniform):
        return p["low"] + INSIDE * p["width"]
    return jnp.zeros(0)


def mode_of_mixture(mixture: Sequence[Components], table: Array, num_listed: int, is_count: Array) -> Array:
    """(rows,): the value of highest density.

    Args:
        mixture: The parametric leaves.
        table: (values, rows): the probability that tables and indicators add to each of the values 0, 1, …
        num_listed: So many of the values 0, 1, … are all compared, if the variable is a count.
        is_count: (rows,): whether the variable takes whole numbers from 0, or else is real.
    """
    candidates = Candidates.joined([each.candidates() for each in mixture])
    if len(candidates.place) > MOST_CANDIDATES:
        candidates = candidates.best(MOST_CANDIDATES, candidates.log_term)
    log_scale = candidates.log_term.max(0)
    if num_listed:
        log_scale = jnp.maximum(log_scale, jnp.log(table.max(0)))
        values = lax.broadcasted_iota(table.dtype, (num_listed, table.shape[1]), 0)
        listed = jnp.concatenate([values, table.argmax(0, keepdims=True).astype(table.dtype)])
        ones = jnp.ones_like(listed)
        candidates = Candidates.joined(
            [candidates, Candidates(listed, jnp.where(is_count[None], ones, -jnp.inf), ones)]
        )
    log_scale = finite(log_scale)

    @jax.vmap
    def density(x: Array) -> Array:
        """At (places, rows). It is relative to the largest term, so that nothing overflows."""
        total = sum(jnp.exp(each.log_terms(x) - log_scale[None]).sum(0) for each in mixture)
        if num_listed:
            entry = jnp.take_along_axis(table, x.astype(jnp.int32)[None], 0, mode="fill", fill_value=0)[0]
            total = jnp.where(is_count & (x < 0), 0, total + jnp.exp(jnp.log(entry) - log_scale))
        return jnp.where(jnp.isnan(total), 0, total)

    starts = candidates.best(MOST_STARTS, jnp.where(candidates.log_term > -jnp.inf, density(candidates.place), -1))
    places = jnp.where(starts.log_term > -jnp.inf, starts.place, starts.place[:1])
    summits, heights = _climbed(density, places, starts.width, is_count[None])
    return take_in_rows(summits, heights.argmax(0, keepdims=True))[0]


def _climbed(density: Callable[[Array], Array], places: Array, widths: Array, is_count: Array) -> tuple[Array, Array]:
    """A local maximum near each place, and the density there.

    Each step moves to the best of four values: the present one, one on each side of it, and the vertex of the
    parabola through the last three. A smooth summit is too flat to be placed by comparisons alone.
    """
    eps = float(jnp.finfo(places.dtype).eps)
    tolerance = ROUNDINGS * eps
    # Closer than ∛eps, the differences that give a parabola would be mostly rounding.
    steps = np.maximum(FIRST_STEP * SHRINKING ** np.arange(NUM_STEPS), np.cbrt(eps)).astype(places.dtype)

    def climb(state: tuple[Array, Array, Array], step: Array) -> tuple[tuple[Array, Array, Array], None]:
        x, vertex, _ = state
        distance = jnp.where(is_count, jnp.maximum(jnp.round(step * widths), 1), step * widths)
        here, left, right, at_vertex = jax.vmap(density)(jnp.stack([x, x - distance, x + distance, vertex]))

        side = jnp.maximum(left, right)
        to_vertex = (vertex != x) & (at_vertex >= jnp.maximum(here, side) * (1 - tolerance))
        to_side = side > here * (1 + tolerance)
        moved = jnp.where(to_vertex, vertex, jnp.where(to_side, x + jnp.sign(right - left) * distance, x))
        height = jnp.where(to_vertex, at_vertex, jnp.where(to_side, side, here))

        bend = 2 * here - left - right
        has_vertex = ~is_count & (bend > 0) & (abs(right - left) > tolerance * here)
        vertex = jnp.where(has_vertex, x + distance * (right - left) / (2 * bend), moved)
        return (moved, vertex, height), None

    summits, _, heights = lax.scan(climb, (places, places, places), jnp.asarray(steps))[0]
    return summits, heights
