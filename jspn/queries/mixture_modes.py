"""The mode of a mixture of leaves over one variable, which is what the posterior of a single missing cell is.

It has no closed form. So the density is compared at the places where some leaf is highest, and the best of those
are improved by a local search. Each row has a mixture of its own. Arrays have the rows last, since XLA unrolls
a short last axis, and then takes far longer to compile.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jspn.compiling import varying_like
from jspn.derivatives import finite
from jspn.engine.indexing import only_if, take
from jspn.leaves.base import Arrays, Family
from jspn.leaves.histogram import Histogram
from jspn.leaves.uniform import Uniform

MOST_CANDIDATES, MOST_STARTS = 256, 8  # the places that are compared, and those of them that are improved
# A start first moves by a quarter of its leaf's width, 1 / its peak density, which for a Gaussian is 0.6 deviations.
# It has arrived once its step has shrunk five times, to a thousandth. Nearly all starts do so well within the limit.
FIRST_STEP, SHRINKING, LAST_STEP, MOST_STEPS = 0.25, 0.25, 5e-4, 24
# A start on a narrow leaf may creep up a long slope. After so many steps it stops, if it is this far behind another.
FAIR_STEPS, BEHIND = 6, 0.01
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
    """``array[index[k, row], row]``, for indices that are known to be valid.

    XLA would transpose the whole array for `jnp.take_along_axis`, but reads a flat one where it lies.
    """
    return take(array.ravel(), index * array.shape[1] + lax.broadcasted_iota(index.dtype, index.shape, 1))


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

    def of_family(components: Components, x: Array) -> Array:
        def added(_: Array) -> Array:
            return jnp.exp(components.log_terms(x) - log_scale[None]).sum(0)

        # Of several families, the variable of a gap seldom has more than one.
        zeros = jnp.zeros_like(x)
        return only_if((components.log_weights > -jnp.inf).any(), added, zeros) if len(mixture) > 1 else added(zeros)

    @jax.vmap
    def density(x: Array) -> Array:
        """At (places, rows). It is relative to the largest term, so that nothing overflows."""
        total = sum(of_family(each, x) for each in mixture)
        if num_listed:
            entry = jnp.take_along_axis(table, x.astype(jnp.int32)[None], 0, mode="fill", fill_value=0)[0]
            total = jnp.where(is_count & (x < 0), 0, total + jnp.exp(jnp.log(entry) - log_scale))
        return jnp.where(jnp.isnan(total), 0, total)

    starts = candidates.best(MOST_STARTS, jnp.where(candidates.log_term > -jnp.inf, density(candidates.place), -1))
    places = jnp.where(starts.log_term > -jnp.inf, starts.place, starts.place[:1])
    summits, heights = _climbed(density, places, starts.width, is_count[None])
    return take_in_rows(summits, heights.argmax(0, keepdims=True))[0]


class Climb(NamedTuple):
    """The state of the local search from each start, as (starts, rows)."""

    best: Array  # the highest place so far
    height: Array  # the density there
    probe: Array  # the place to try next
    step: Array  # as a share of the width


def _climbed(density: Callable[[Array], Array], places: Array, widths: Array, is_count: Array) -> tuple[Array, Array]:
    """A local maximum near each place, and the density there.

    Each step tries a probe and a value on each side of it. If the probe is highest, the step shrinks, and the next
    probe is the vertex of the parabola through the three: a smooth summit is too flat to be placed by comparisons
    alone. A start that has arrived stays, so that no row's answer depends on how long the others take.
    """
    eps = float(jnp.finfo(places.dtype).eps)
    tolerance = ROUNDINGS * eps

    def climb(state: tuple[Array, Climb]) -> tuple[Array, Climb]:
        count, (best, height, probe, step) = state
        # Closer than ∛eps, the differences that give a parabola would be mostly rounding.
        distance = jnp.maximum(step, eps ** (1 / 3)) * widths
        distance = jnp.where(is_count, jnp.maximum(jnp.round(step * widths), 1), distance)
        here, left, right = jax.vmap(density)(jnp.stack([probe, probe - distance, probe + distance]))

        is_climbing, side = step > LAST_STEP, jnp.maximum(left, right)
        to_side = is_climbing & (side > jnp.maximum(here, height) * (1 + tolerance))
        to_probe = is_climbing & ~to_side & ((probe == best) | (here >= height * (1 - tolerance)))
        best = jnp.where(to_side, probe + jnp.sign(right - left) * distance, jnp.where(to_probe, probe, best))
        height = jnp.where(to_side, side, jnp.where(to_probe, here, height))

        bend = 2 * here - left - right
        has_vertex = to_probe & ~is_count & (bend > 0) & (abs(right - left) > tolerance * here)
        probe = jnp.where(has_vertex, probe + distance * (right - left) / (2 * bend), best)
        shrunk = jnp.where(is_count & (distance == 1), 0, step * SHRINKING)
        is_given_up = (count >= FAIR_STEPS) & (height < height.max(0, keepdims=True) * (1 - BEHIND))
        step = jnp.where(is_given_up, 0, jnp.where(to_probe, shrunk, step))
        return count + 1, Climb(best, height, probe, step)

    def is_unfinished(state: tuple[Array, Climb]) -> Array:
        return (state[0] < MOST_STEPS) & (state[1].step > LAST_STEP).any()

    start = Climb(places, jnp.zeros_like(places), places, jnp.full_like(places, FIRST_STEP))
    _, found = lax.while_loop(is_unfinished, climb, varying_like((jnp.int32(0), start), places))
    return found.best, found.height
