"""The bins of an adaptive column, which are its `Codebook`: the code of a value is the number of its bin."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jspn.arrays import AnyArray, array_module
from jspn.errors import DataError

TAIL_POWER = 4  # a tail's mass beyond d falls as (1 + d / scale)⁻⁴, which leaves it a variance
LOG_OFF_GRID = -20.0  # the mass that a column of whole numbers keeps for the numbers between its own


class Pieces(NamedTuple):
    """The arrays of `Bins`, with an entry for each piece: the lower tail, those between the edges, the upper tail."""

    low: AnyArray  # for a tail, its inner edge
    width: AnyArray  # for a tail, its scale, which is negative for the lower one
    share: AnyArray
    code: AnyArray
    start: AnyArray  # its code, plus the shares of its bin's earlier pieces
    atom: AnyArray  # the value that stands for the whole piece, or NaN
    log_density: AnyArray  # of a value given its bin; for a tail, only the log of its share


@dataclass(frozen=True)
class Bins:
    """The edges cut the line into pieces, and each bin is a run of pieces. A piece is uniform, except for the tails.

    On a grid, the edges lie midway between its points. Whole numbers have probabilities; other numbers have densities,
    and count as the nearest point of any grid.
    """

    edges: tuple[float, ...]
    shares: tuple[float, ...]  # of each piece, within its bin
    codes: tuple[int, ...]  # the bin of each piece
    # Without a grid: repeated values, each with a narrow piece of its own. One that is listed n times has the n
    # nearest pieces, as in a mixture of models that gave it different widths.
    atoms: tuple[float, ...]
    tail_scale: float
    step: float = 0.0  # the grid is origin + k · step; 0 if there is none
    origin: float = 0.0
    decimals: int = 0  # of the grid's points

    def __post_init__(self) -> None:
        for name, kind in [("edges", float), ("shares", float), ("codes", int), ("atoms", float)]:
            object.__setattr__(self, name, tuple(map(kind, getattr(self, name))))
        fits = (
            len(self.shares) == len(self.codes) == len(self.edges) + 1 > 2
            and np.isfinite([*self.edges, *self.atoms, self.tail_scale, self.step, self.origin]).all()
            and min(*np.diff(self.edges), *self.shares, self.tail_scale) > 0 <= self.step
            and self.codes[0] == 0
            and set(np.diff(self.codes).tolist()) <= {0, 1}
            and np.allclose(np.bincount(self.codes, self.shares), 1)
        )
        if not fits:
            raise DataError("bins need rising edges, and pieces whose positive shares add up to 1 in each bin")

    def __repr__(self) -> str:
        return f"Bins({self.size} from {self.low:.7g} to {self.high:.7g})"

    def __reduce__(self) -> tuple[object, ...]:
        return Bins, tuple(getattr(self, name) for name in self.__dataclass_fields__)

    @property
    def size(self) -> int:
        return self.codes[-1] + 1

    @property
    def grid(self) -> tuple[float, float, int]:
        return self.step, self.origin, self.decimals

    @property
    def is_whole(self) -> bool:
        return self.step > 0 and self.decimals == 0

    @property
    def log_spacing(self) -> float:
        return float(np.log(self.step)) if self.is_whole else 0.0

    @property
    def low(self) -> float:
        return self.edges[0] + self.step / 2

    @property
    def high(self) -> float:
        return self.edges[-1] - self.step / 2

    @property
    def in_words(self) -> str:
        span = f"from {self.low:.7g} to {self.high:.7g}"
        return f"{span} in steps of {self.step:g}" if self.step else span

    @cached_property
    def pieces(self) -> Pieces:
        edges = np.array(self.edges)
        share = np.array(self.shares)
        code = np.array(self.codes, np.int32)
        atom = np.full(len(share), np.nan)
        atom[np.searchsorted(edges, self.atoms, "right")] = self.atoms
        for value, count in Counter(self.atoms).items():
            if count > 1:
                atom[1 + np.argsort(abs(edges[:-1] / 2 + edges[1:] / 2 - value))[:count]] = value
        width = np.array([-self.tail_scale, *np.diff(edges), self.tail_scale])
        before = np.cumsum(share) - share
        start = code + before - before[np.searchsorted(code, code)]
        log_density = np.log(share) - np.pad(np.log(np.diff(edges)), 1)
        return Pieces(np.array([edges[0], *edges]), width, share, code, start, atom, log_density)

    def locate(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The bin of each finite value, and log p(value | bin). NaN gives NaN and 0."""
        xp, pieces = self._for(x)
        precision = jnp.finfo(x.dtype if jnp.issubdtype(x.dtype, jnp.floating) else pieces.low.dtype).eps
        is_missing, x = xp.isnan(x), x.astype(pieces.low.dtype)
        x = xp.where(is_missing, self.low, x)
        point = self.snapped(x)
        index = xp.searchsorted(pieces.low[1:], point, "right")
        log_density = pieces.log_density[index]
        is_tail = (index == 0) | (index == len(self.edges))
        if xp is not np or is_tail.any():  # few values lie there, and their logarithms are slow
            distance = xp.where(is_tail, abs(point - pieces.low[index]), self.step)
            log_density += xp.where(is_tail, self._tail_log_density(xp, distance), 0)
        if self.is_whole:
            is_on_grid = abs(x - point) <= 4 * float(precision) * abs(x)
            log_density += xp.where(is_on_grid, self.log_spacing, LOG_OFF_GRID)
        log_factor = xp.where(is_missing, 0, log_density)
        return xp.where(is_missing, np.nan, pieces.code[index].astype(x.dtype)), log_factor

    def _tail_log_density(self, xp: ModuleType, distance: AnyArray) -> AnyArray:
        """The log-density of a tail at this distance. On a grid, the density is its mean over the step there."""
        scale = self.tail_scale + xp.maximum(distance - self.step / 2, 0)
        log_beyond = -TAIL_POWER * (xp.log(scale) - float(np.log(self.tail_scale)))
        if not self.step:
            return log_beyond + float(np.log(TAIL_POWER)) - xp.log(scale)
        return log_beyond + xp.log(-xp.expm1(-TAIL_POWER * xp.log1p(self.step / scale))) - float(np.log(self.step))

    def snapped(self, x: AnyArray) -> AnyArray:
        """The nearest points of the grid."""
        if not self.step:
            return x
        xp = self._for(x)[0]
        with np.errstate(over="ignore", invalid="ignore"):
            point = self.origin + xp.round((x - self.origin) / self.step) * self.step
            point = xp.round(point, self.decimals) + 0.0 if self.decimals else point
        return xp.where(xp.isfinite(point), point, x)

    def moved(self, x: np.ndarray, sign: int, distance: np.ndarray) -> AnyArray:
        """The values, moved up or down by at least a distance. On a grid, they move by whole steps."""
        if self.step:
            distance = np.ceil(np.round(distance / self.step, 6)) * self.step
        return self.snapped(x + sign * distance)

    def quantile(self, code: AnyArray, level: AnyArray, within: AnyArray | None = None) -> AnyArray:
        """The quantile of the value in its bin, or in the part of that which lies ``within`` some intervals."""
        if within is None:
            return self._value_above(code, level)
        xp = array_module(code, level, within)
        intervals = xp.asarray(within, code.dtype)
        below, inside = (each[:, code.astype(np.int32)] for each in self._shares_below_and_within(intervals))
        before, wanted = xp.cumsum(inside, 0) - inside, level * inside.sum(0)
        chosen = xp.maximum((before < wanted[None]).sum(0) - 1, 0)
        share = wanted + xp.take_along_axis(below - before, chosen[None], 0)[0]
        return self.snapped(xp.clip(self._value_above(code, share), intervals[0, chosen], intervals[1, chosen]))

    def _value_above(self, code: AnyArray, share: AnyArray) -> AnyArray:
        """The value that has this ``share`` of its bin below it."""
        xp, pieces = self._for(code, share)
        first, last = (xp.searchsorted(pieces.code, code.astype(np.int32), side) for side in ("left", "right"))
        index = xp.clip(xp.searchsorted(pieces.start, code + share, "right") - 1, first, last - 1)
        within = xp.clip((share - (pieces.start[index] - code)) / pieces.share[index], 1e-6, 1 - 1e-6)
        beyond = xp.where(index == 0, within, 1 - within)
        is_tail = (index == 0) | (index == len(self.edges))
        x = pieces.low[index] + pieces.width[index] * xp.where(is_tail, beyond ** (-1 / TAIL_POWER) - 1, within)
        return xp.where(xp.isnan(pieces.atom[index]), self.snapped(x), pieces.atom[index])

    def shares_within(self, intervals: AnyArray) -> AnyArray:
        """The share of each bin that lies in each of (2, intervals) of bounds, as (intervals, bins)."""
        return self._shares_below_and_within(intervals)[1]

    def _shares_below_and_within(self, intervals: AnyArray) -> tuple[AnyArray, AnyArray]:
        xp = array_module(intervals)
        below = xp.array([self.shares_below(low, inclusive=False) for low in intervals[0]]).reshape(-1, self.size)
        up_to = xp.array([self.shares_below(high, inclusive=True) for high in intervals[1]]).reshape(-1, self.size)
        return below, xp.maximum(up_to - below, 0)

    def shares_below(self, bound: AnyArray, inclusive: bool) -> AnyArray:
        """(bins,): P(X ≤ bound | bin), or else P(X < bound | bin)."""
        xp, pieces = self._for(bound)
        is_finite = xp.isfinite(bound)
        x = xp.where(is_finite, bound, 0).astype(pieces.low.dtype)
        if self.step:
            point = self.snapped(x)
            is_point = abs(point - x) <= 1e-6 * self.step
            x = point + xp.where(xp.where(is_point, inclusive, point < x), 0.5, -0.5) * self.step
        reach = xp.maximum((x - pieces.low) / pieces.width, 0)
        beyond, position = (1 + reach) ** -TAIL_POWER, xp.arange(len(reach))
        below = xp.where(position == 0, beyond, xp.where(position == len(self.edges), 1 - beyond, xp.minimum(reach, 1)))
        below = xp.where(xp.isnan(pieces.atom), below, (pieces.atom <= x) if inclusive else (pieces.atom < x))
        below = xp.where(is_finite, below, bound > 0)
        if xp is np:
            return np.bincount(pieces.code, below * pieces.share)
        return jax.ops.segment_sum(below * pieces.share, pieces.code, self.size)

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance within each bin."""
        low, width, share, code, _, atom, _ = self.pieces
        mean, variance = low + width / 2, np.maximum(width**2 - self.step**2, 0) / 12
        mean[[0, -1]] = (low + width / (TAIL_POWER - 1))[[0, -1]]
        variance[[0, -1]] = self.tail_scale**2 * TAIL_POWER / (TAIL_POWER - 1) ** 2 / (TAIL_POWER - 2)
        mean = np.where(np.isnan(atom), mean, atom)
        of_bin = np.bincount(code, share * mean)
        return of_bin, np.bincount(code, share * (variance + (mean - of_bin[code]) ** 2))

    @cached_property
    def modes(self) -> np.ndarray:
        """The middle of each bin's densest piece."""
        pieces = self.pieces
        order = np.lexsort((-pieces.share[1:-1] / pieces.width[1:-1], pieces.code[1:-1])) + 1
        best = order[np.unique(pieces.code[order], return_index=True)[1]]
        middle = pieces.start[best] - pieces.code[best] + pieces.share[best] / 2
        return np.asarray(self.quantile(pieces.code[best], middle))

    @cached_property
    def entropies(self) -> np.ndarray:
        """Within each bin. A tail's is that of its density, also on a grid."""
        pieces = self.pieces
        own = np.log(np.abs(pieces.width)) - self.log_spacing
        own[[0, -1]] += 1 + 1 / TAIL_POWER - np.log(TAIL_POWER)
        return np.bincount(pieces.code, pieces.share * (own - np.log(pieces.share)))

    def _for(self, *arrays: AnyArray) -> tuple[ModuleType, Pieces]:
        """NumPy and float64, or for JAX's arrays JAX and its floats."""
        if array_module(arrays) is np:
            return np, self.pieces
        return jnp, Pieces(*map(jnp.asarray, self.pieces))
