"""The chance that an HMM's string will be accepted by an automaton: the backward recursion, and one step of it.

Symbols go by their classes in the automaton, so a step costs one product of a few vectors with the emissions.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.derivatives import finite, safe_log, safe_logsumexp
from jspn.door.tracing import as_array
from jspn.sequences.log_matrix import LogMatrix, below_the_largest, in_batches, least_finite, may_have_underflowed

LARGE_CLASS = 1 / 16  # of the symbols; it gets a vector of its own in the product with the emissions


class SymbolClasses(NamedTuple):
    """The classes of symbols, split into a few large ones and the symbols of all others."""

    of_symbol: AnyArray  # (symbols,)
    large: AnyArray  # the classes with many symbols
    place: AnyArray  # (symbols,): the position of each symbol's class among those, or 0
    others: AnyArray  # the symbols of no such class
    of_others: AnyArray  # (others, hidden states): their emissions

    @classmethod
    def of(cls, class_of: np.ndarray, emission: LogMatrix) -> "SymbolClasses":
        sizes = np.bincount(class_of)
        is_large = (sizes >= LARGE_CLASS * sizes.sum()) | (np.arange(len(sizes)) == sizes.argmax())
        place = (np.cumsum(is_large) - 1) * is_large
        others = np.flatnonzero(~is_large[class_of])
        of_others = as_array(emission.plain)[:, others].T
        classes = cls(class_of, np.flatnonzero(is_large), place[class_of], others, of_others)
        return jax.device_put(classes)


@compiled("least", "most")
def log_future(
    transition: LogMatrix,
    emission: LogMatrix,
    log_weights: Array,
    classes: SymbolClasses,
    after: Array,
    is_accepting: AnyArray,
    *,
    least: int,
    most: int,
) -> Array:
    """The log-probability of acceptance at a length from ``least`` to ``most``.

    Its axes are the number of symbols so far, from 0 to ``most + 1``, the automaton's state, and the hidden state that
    emitted the latest symbol.
    """
    log_masses = _log_masses(emission, log_weights, classes, after.shape[1])
    backwards = transition.transposed()

    def earlier(later: Array, count: Array) -> tuple[Array, Array]:
        def of_state(following: Array) -> Array:
            return safe_logsumexp(log_masses + later[following])

        chance = backwards.log_products(in_batches(of_state, after, log_masses.size))
        chance = jnp.where((is_accepting & (count >= least))[:, None], 0, chance)
        chance = jnp.where(count > most, -jnp.inf, chance)
        return chance, chance

    never = jnp.full((len(after), len(transition.plain)), -jnp.inf, log_masses.dtype)
    return lax.scan(earlier, never, jnp.arange(most + 2), reverse=True)[1]


def _log_masses(emission: LogMatrix, log_weights: Array, classes: SymbolClasses, num_classes: int) -> Array:
    """The logarithm of the weighted probability that each hidden state gives each class: (classes, hidden states)."""
    of_others = emission.log_columns(classes.others).T + log_weights[classes.others, None]
    own_class = classes.of_symbol[classes.others]
    top = finite(jax.ops.segment_max(lax.stop_gradient(of_others), own_class, num_classes))
    log_masses = top + safe_log(jax.ops.segment_sum(jnp.exp(of_others - top[own_class]), own_class, num_classes))

    members = jnp.where(classes.of_symbol[None] == classes.large[:, None], log_weights[None], -jnp.inf)
    return log_masses.at[classes.large].set(emission.transposed().log_products(members))


def log_acceptance(emission: LogMatrix, classes: SymbolClasses, log_belief: Array, future: Array) -> Array:
    """log p(acceptance | next symbol) for each symbol, or −∞ if the HMM rules the symbol out.

    Args:
        emission: Of the shape (hidden states, symbols).
        classes: The classes of those symbols.
        log_belief: The log-probability of each hidden state at the next symbol.
        future: (classes, hidden states): the log-probability of acceptance after a symbol of each class.
    """
    log_joint = log_belief[None] + future
    relative, top = below_the_largest(log_joint)
    joint = jnp.exp(relative)

    vectors = jnp.vstack([jnp.exp(log_belief), joint[classes.large]])
    products = jnp.matmul(vectors, emission.plain, precision="highest")
    alone, accepted = products[0], products[1]
    for place in range(1, len(classes.large)):
        accepted = jnp.where(classes.place == place, products[1 + place], accepted)
    of_others = (joint[classes.of_symbol[classes.others]] * classes.of_others).sum(1)
    accepted = accepted.at[classes.others].set(of_others, unique_indices=True)

    def plainly() -> Array:
        return safe_log(accepted / jnp.where(alone == 0, 1, alone)) + top[classes.of_symbol, 0]

    def in_log_space() -> Array:
        def of_symbol(symbol: Array) -> Array:
            logs = emission.log_columns(symbol)
            log_accepted = safe_logsumexp(log_joint[classes.of_symbol[symbol]] + logs)
            return log_accepted - finite(safe_logsumexp(log_belief + logs))

        return in_batches(of_symbol, jnp.arange(len(alone)), len(log_belief))

    if emission.is_safe:
        return plainly()
    least_alone = least_finite(log_belief, axis=0) + emission.least
    least_accepted = least_finite(relative, axis=1)[classes.of_symbol] + emission.least
    is_in_doubt = may_have_underflowed(alone, least_alone) | may_have_underflowed(accepted, least_accepted)
    return lax.cond(is_in_doubt, in_log_space, plainly)
