"""The one limit on size. Whatever makes a circuit or a large array works out what it needs first, and asks here.

Needs are lower bounds, so that nothing is refused that would have fitted.
"""

import math
import os
from dataclasses import dataclass

from jspn.errors import LimitError
from jspn.settings import require_setting

DEFAULT_LIMIT = 2**34
MAX_INDEX = 2**31 - 1  # nodes and weights are numbered in 32 bits
# The bytes that each takes while a circuit is built, a little below the least that any builder was measured to take.
NODE_BYTES, EDGE_BYTES, WEIGHT_BYTES, PARAMETRIC_LEAF_BYTES = 100, 12, 18, 400

_limit: float | None = None


def set_memory_limit(limit: float | None = None) -> None:
    """Sets the most bytes that one result may need, in the whole process.

    Builders, operations, readers, exports and queries work out the size of their result before they make it. Past
    the limit they raise an error that gives the size needed.

    Args:
        limit: ``None`` is ``$JSPN_MEMORY_LIMIT`` if that is set, and otherwise 16 GiB. ``math.inf`` is no limit.

    >>> jspn.hmm([[0, 1]], length=10**9)
    Traceback (most recent call last):
    jspn.errors.LimitError: this hmm (... nodes, ...) needs at least ... TiB of memory, ...
    >>> jspn.set_memory_limit(64 * 2**30)
    >>> jspn.set_memory_limit()  # the default
    """
    global _limit
    if limit is not None:
        require_setting("limit", limit, lambda value: value > 0, "a positive number of bytes")
    _limit = limit


def memory_limit() -> float:
    if _limit is not None:
        return _limit
    text = os.environ.get("JSPN_MEMORY_LIMIT") or str(DEFAULT_LIMIT)
    try:
        if (limit := float(text)) > 0:
            return limit
    except ValueError:
        pass
    raise ValueError(f"JSPN_MEMORY_LIMIT must be a positive number of bytes, such as 64e9, not {text!r}")


def require_memory(what: str, num_bytes: float) -> None:
    """Raises `LimitError` if ``what``, the subject of its message, needs more than the limit."""
    if num_bytes > (limit := memory_limit()):
        raise LimitError(
            f"{what} needs at least {_in_units(num_bytes)} of memory, and the limit is {_in_units(limit)}; "
            "jspn.set_memory_limit or $JSPN_MEMORY_LIMIT raises it"
        )


def require_array(what: str, shape: tuple[int, ...], itemsize: int = 4) -> None:
    lengths = tuple(map(int, shape))
    if (num_bytes := itemsize * math.prod(lengths)) > memory_limit():
        require_memory(f"{what}, of the shape {lengths},", num_bytes)


@dataclass(frozen=True)
class Size:
    """What a circuit has, or will have, in Python's integers, which cannot overflow. Tied weights count once."""

    nodes: int = 0
    edges: int = 0
    weights: int = 0
    parametric_leaves: int = 0  # with parameters of their own; they are nodes too

    def __post_init__(self) -> None:
        for name, count in vars(self).items():
            object.__setattr__(self, name, int(count))

    @classmethod
    def of_sums(cls, count: int, fan_in: int) -> "Size":
        return cls(1, fan_in, fan_in) * count

    @classmethod
    def of_products(cls, count: int, fan_in: int) -> "Size":
        return cls(1, fan_in) * count

    def __add__(self, other: "Size") -> "Size":
        return Size(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, times: int) -> "Size":
        return Size(*(count * int(times) for count in vars(self).values()))

    @property
    def num_bytes(self) -> int:
        of_graph = NODE_BYTES * self.nodes + EDGE_BYTES * self.edges
        return of_graph + WEIGHT_BYTES * self.weights + PARAMETRIC_LEAF_BYTES * self.parametric_leaves

    def require(self, what: str) -> None:
        """Raises `LimitError` unless a circuit of this size may be built."""
        require_memory(f"{what} ({self})", self.num_bytes)
        self.require_indices(what)

    def require_indices(self, what: str) -> None:
        if (most := max(self.nodes, self.edges, self.weights)) > MAX_INDEX:
            raise LimitError(f"{what} has {in_digits(most)} nodes, edges or weights; 32 bits number {MAX_INDEX:,}")

    def __str__(self) -> str:
        return f"{in_digits(self.nodes)} nodes, {in_digits(self.edges)} edges and {in_digits(self.weights)} weights"


def in_digits(count: int) -> str:
    """A count, or its order of magnitude if it is too long to read."""
    return f"{count:,}" if count < 10**18 else f"10^{math.floor(math.log10(count))}"


def _in_units(num_bytes: float) -> str:
    for power, unit in enumerate(["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"]):
        if num_bytes < 1024 ** (power + 1):
            return f"{num_bytes / 1024**power:.4g} {unit}"
    return f"{in_digits(int(num_bytes))} bytes"
