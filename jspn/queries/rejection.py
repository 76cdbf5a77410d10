"""Rejection sampling, which keeps a model's loose orders: a sample that breaks one is drawn again.

A sample depends only on the key and on its number, so each further attempt is a draw with another number.
A sample is its first attempt that breaks no order, inside `jax.jit` as outside it.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray, array_module
from jspn.compiling import varying_like
from jspn.door.observations import Observations
from jspn.errors import DataError
from jspn.variables.differences import Differences
from jspn.variables.relations import Order

# A learner leaves at least 1 draw in 50 acceptable, and then 1 sample in 10⁹ needs more attempts than this.
MOST_ATTEMPTS = 1024
# The numbers of a sample's attempts are 2³² / φ apart, modulo 2³². That keeps them over a million from each other.
STRIDE = np.int32(0x9E3779B9 - 2**32)
BLOCK = 2**15  # the most attempts that are drawn in one call

Draw = Callable[[Observations, AnyArray], AnyArray]  # from rows, and numbers as (rows, draws), to their samples


class TooRareError(DataError):
    """The conditions may be possible, but draws hardly ever meet them."""


def broken_orders(orders: Sequence[Order], differences: Differences, values: AnyArray) -> AnyArray:
    """(…, orders): whether each row of variables breaks each order."""
    cells = differences.cells_of_variables(values)  # type: ignore[arg-type]
    return array_module(values).stack([order.is_broken(cells) for order in orders], axis=-1)


def accepted_samples(
    draw: Draw, orders: Sequence[Order], differences: Differences, rows: Observations, number: np.ndarray
) -> np.ndarray:
    """(rows, draws, variables). Only the rejected samples are drawn again, with ever more attempts at once."""
    is_open = ~broken_orders(orders, differences, np.asarray(rows.cells, float))  # the evidence may break an order
    samples = np.array(draw(rows, number))
    row, column = np.nonzero((broken_orders(orders, differences, samples) & is_open[:, None]).any(-1))
    first = 1
    while len(row) and first < MOST_ATTEMPTS:
        count = min(first, max(BLOCK // len(row), 1), MOST_ATTEMPTS - first)
        numbers = number[row, column, None] + STRIDE * np.arange(first, first + count, dtype=np.int32)
        attempts = np.asarray(draw(rows.only(row), numbers))
        is_accepted = ~(broken_orders(orders, differences, attempts) & is_open[row, None]).any(-1)
        samples[row, column] = attempts[np.arange(len(row)), is_accepted.argmax(1)]
        is_waiting = ~np.any(is_accepted, axis=1)
        row, column, first = row[is_waiting], column[is_waiting], first + count
    if len(row):
        is_broken = broken_orders(orders, differences, samples[row[0], column[0]]) & is_open[row[0]]
        balance = orders[int(is_broken.argmax())].balance
        raise TooRareError.at(row[0], None, f"none of {MOST_ATTEMPTS:,} draws keeps {balance}, given the conditions")
    return samples


def traced_accepted_samples(
    draw: Draw, orders: Sequence[Order], differences: Differences, rows: Observations, number: Array
) -> Array:
    """The same samples where they are traced, with NaN for one that has no accepted attempt.

    The loop finds only the accepted numbers. Their samples are drawn after it, so that they have a derivative.
    """
    is_open = ~broken_orders(orders, differences, jnp.asarray(rows.cells, float))

    def is_rejected(number: Array) -> Array:
        samples = lax.stop_gradient(draw(rows, number))
        return jnp.any(broken_orders(orders, differences, samples) & is_open[:, None], axis=-1)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, number, rejected = state
        number = jnp.where(rejected, number + STRIDE, number)
        return count + 1, number, is_rejected(number)

    rejected = is_rejected(number)
    start = varying_like((jnp.ones((), jnp.int32), number, rejected), rejected)
    _, number, rejected = lax.while_loop(lambda state: state[2].any() & (state[0] < MOST_ATTEMPTS), attempt, start)
    return jnp.where(rejected[..., None], jnp.nan, draw(rows, number))
