"""How much is done at a time. A CPU wants work that fits its caches, and an accelerator enough to fill it."""

import math
from typing import NamedTuple

import jax

from jspn.settings import require_count

ASSUMED_MEMORY = 2**33  # of an accelerator that does not say


class Limits(NamedTuple):
    """What suits a back end. Bytes are for each device."""

    cache_bytes: float  # a tile that would not fit has half the rows
    tile_rows: int
    tile_bytes: int
    chunk_rows: int
    chunk_bytes: int
    resident_bytes: int  # rows that take more are read again in every pass
    step_widths: tuple[int, ...]  # the numbers of terms in a step that are tried
    step_cost: float  # what a step costs by itself, in terms


CPU = Limits(
    cache_bytes=2**20,
    tile_rows=256,
    tile_bytes=2**27,
    chunk_rows=2**13,
    chunk_bytes=2**22,
    resident_bytes=2**25,
    step_widths=(1, 8, 16, 32, 48, 64, 96, 128, 192, 256, 512),
    step_cost=16.0,
)


def limits_of(device: jax.Device) -> Limits:
    """Those of an accelerator are reasoned from its memory, and were not tuned."""
    if device.platform == "cpu":
        return CPU
    memory = (device.memory_stats() or {}).get("bytes_limit", ASSUMED_MEMORY)
    return Limits(
        cache_bytes=math.inf,
        tile_rows=2**13,
        tile_bytes=memory // 16,
        chunk_rows=2**16,
        chunk_bytes=memory // 64,
        resident_bytes=memory // 8,
        step_widths=tuple(4**power for power in range(3, 9)),
        step_cost=1024.0,
    )


def limits() -> Limits:
    return limits_of(jax.local_devices()[0])


class Sizes(NamedTuple):
    """What the user has set."""

    tile: int | None = None
    chunk: int | None = None
    step: int | None = None


_chosen = Sizes()


def chosen_sizes() -> Sizes:
    return _chosen


def set_sizes(*, tile: int | None = None, chunk: int | None = None, step: int | None = None) -> None:
    """Sets how much work is done at a time, in the whole process. ``None`` follows the back end and its memory.

    Sizes change speed and memory, and results only by rounding. A change drops JAX's compiled programs.

    Args:
        tile: The rows that go through a pass together. Working memory is in proportion to it.
        chunk: The rows that each device gets in one call, outside `jax.jit`.
        step: About how many sum edges are computed at once.

    >>> jspn.set_sizes()  # the defaults
    """
    global _chosen
    sizes = Sizes(tile, chunk, step)
    require_count(1, **{name: size for name, size in sizes._asdict().items() if size is not None})
    if sizes != _chosen:
        _chosen = sizes
        jax.clear_caches()


def rows_in_a_tile(numbers_in_a_row: int, has_high_fixed_cost: bool) -> int:
    """Enough to repay each step and each read of the weights, within memory."""
    rows, row_bytes = limits().tile_rows, 4 * numbers_in_a_row
    if not has_high_fixed_cost and row_bytes * rows > limits().cache_bytes:
        rows //= 2
    return _chosen.tile or power_of_two_in(min(rows, max(limits().tile_bytes // row_bytes, 8)))


def rows_in_a_chunk(row_bytes: int, tile: int) -> int:
    """The number of rows that each device gets in one call."""
    return _chosen.chunk or max(power_of_two_in(min(limits().chunk_bytes // row_bytes + 1, limits().chunk_rows)), tile)


def power_of_two_in(count: int) -> int:
    """The largest power of two that is at most ``count``."""
    return 1 << (int(count).bit_length() - 1)
