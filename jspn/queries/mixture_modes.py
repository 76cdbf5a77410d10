"""The mode of a mixture of leaves over one variable, which is what the posterior of a single missing cell is.

It has no closed form. So the density is compared at the places where some leaf is highest, and the best of those
are improved by a local search.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.derivatives import finite
from jspn.engine.indexing import take_or_zero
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
    """The leaves of one family in a mixture."""

    family: type[Family]
    parameters: Arrays  # with the leaves on the first axis
    log_weights: Array  # (leaves,): less the log-mass of each; −∞ for padding

    def log_terms(self, x: Array) -> Array:
        """(leaves,): the log of what each adds to the density at one value."""
        log_densities = jax.vmap(self.family.log_density, (0, None))(self.parameters, x).astype(x.dtype)
        return jnp.where(self.log_weights > -jnp.inf, self.log_weights + log_densities, -jnp.inf)

    def candidates(self) -> "Candidates":
        def of_leaf(p: Arrays, log_weight: Array) -> Candidates:
            places = jnp.append(self.family.mode(p), _starts_of_flat_pieces(self.family, p)).astype(log_weight.dtype)
            log_densities = jax.vmap(self.family.log_density, (None, 0))(p, places).astype(log_weight.dtype)
            log_terms = jnp.where(log_weight > -jnp.inf, log_weight + log_densities, -jnp.inf)
            return Candidates(places, log_terms, jnp.full_like(places, jnp.exp(-log_densities[0])))

        found = jax.vmap(of_leaf, out_axes=1)(self.parameters, self.log_weights)  # the modes come first, and win ties
        return Candidates(*map(jnp.ravel, found))


class Candidates(NamedTuple):
    """Places at which the mode may lie. Each is offered by one leaf."""

    place: Array
    log_term: Array  # what that leaf adds to the density there
    width: Array  # of that leaf

    def best(self, count: int, scores: Array) -> "Candidates":
        chosen = lax.top_k(scores, min(count, len(scores)))[1]
        return Candidates(*(array[chosen] for array in self))


def _starts_of_flat_pieces(family: type[Family], p: Arrays) -> Array:
    """A sum of step functions is highest just after one of them steps up, which need not be at the mode of any."""
    if issubclass(family, Histogram):
        return p["breaks"][:-1] + INSIDE * jnp.diff(p["breaks"])
    if issubclass(family, Uniform):
        return p["low"] + INSIDE * p["width"]
    return jnp.zeros(0)


def mode_of_mixture(mixture: Sequence[Components], table: Array, num_listed: int, is_count: Array) -> Array:
    """The value of highest density.

    Args:
        mixture: The parametric leaves.
        table: (values,): the probability that tables and indicators add to each of the values 0, 1, …
        num_listed: So many of the values 0, 1, … are all compared, if the variable is a count.
        is_count: Whether the variable takes whole numbers from 0, or else is real.
    """
    candidates = Candidates(*map(jnp.concatenate, zip(*(each.candidates() for each in mixture), strict=True)))
    if len(candidates.place) > MOST_CANDIDATES:
        candidates = candidates.best(MOST_CANDIDATES, candidates.log_term)
    log_scale = finite(jnp.maximum(candidates.log_term.max(), jnp.log(table.max())))
    if num_listed:
        listed = jnp.append(jnp.arange(num_listed), table.argmax()).astype(table.dtype)
        ones = jnp.ones_like(listed)
        candidates = Candidates(*map(jnp.append, candidates, (listed, jnp.where(is_count, ones, -jnp.inf), ones)))

    @jnp.vectorize
    def density(x: Array) -> Array:
        """Relative to the largest term, so that nothing overflows."""
        total = sum(jnp.exp(each.log_terms(x) - log_scale).sum() for each in mixture)
        if num_listed:
            of_table = jnp.exp(jnp.log(take_or_zero(table, x.astype(jnp.int32))) - log_scale)
            total = jnp.where(is_count & (x < 0), 0, total + of_table)
        return jnp.where(jnp.isnan(total), 0, total)

    starts = candidates.best(MOST_STARTS, jnp.where(candidates.log_term > -jnp.inf, density(candidates.place), -1))
    places = jnp.where(starts.log_term > -jnp.inf, starts.place, starts.place[0])
    summits, heights = _climbed(density, places, starts.width, is_count)
    return summits[heights.argmax()]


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
        here, left, right, at_vertex = density(jnp.stack([x, x - distance, x + distance, vertex]))

        side = jnp.maximum(left, right)
        to_vertex = (vertex != x) & (at_vertex >= jnp.maximum(here, side) * (1 - tolerance))
        to_side = side > here * (1 + tolerance)
        moved = jnp.where(to_vertex, vertex, jnp.where(to_side, x + jnp.sign(right - left) * distance, x))
        height = jnp.where(to_vertex, at_vertex, jnp.where(to_side, side, here))

        bend = 2 * here - left - right
        has_vertex = ~is_count & (bend > 0) & (abs(right - left) > tolerance * here)
        vertex = jnp.where(has_vertex, x + distance * (right - left) / (2 * bend), moved)
        return (moved, vertex, height), None

    summits, _, heights = lax.scan(climb, (places, places, 0 * places), jnp.asarray(steps))[0]
    return summits, heights
