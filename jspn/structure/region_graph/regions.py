"""Region graphs: sets of variables, and the ways in which each is split."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

CUTS = 7  # Poon-Domingos cuts the longer side into at most this many strips


@dataclass(frozen=True, eq=False)
class Region:
    """Either some variables that are not split further, or partitions into other regions."""

    variables: tuple[int, ...] = ()
    partitions: tuple[tuple["Region", ...], ...] = ()


def joined(*parts: Region) -> Region:
    return parts[0] if len(parts) == 1 else Region(partitions=(parts,))


def all_regions(root: Region) -> list[Region]:
    regions, seen = [root], {root}
    for region in regions:  # the list grows as parts are met
        for parts in region.partitions:
            regions += [part for part in parts if part not in seen]
            seen.update(parts)
    return regions


def quad_tree(pixels: np.ndarray) -> Region:
    """``pixels`` has the variables, as (height, width, channels)."""
    return _merged(pixels, lambda block: joined(*block.flat))


def quad_graph(pixels: np.ndarray) -> Region:
    """A block is joined both rows first and columns first."""

    def merge(block: np.ndarray) -> Region:
        if block.size < 4:
            return joined(*block.flat)
        return Region(partitions=tuple(tuple(joined(*line) for line in lines) for lines in (block, block.T)))

    return _merged(pixels, merge)


def _merged(pixels: np.ndarray, merge: Callable[[np.ndarray], Region]) -> Region:
    """Blocks of 2 × 2, from the pixels up. At an odd edge they are smaller."""
    grid = np.array([[Region(tuple(channels)) for channels in row] for row in pixels.tolist()])
    while grid.size > 1:
        tops, lefts = (range(0, length, 2) for length in grid.shape)
        grid = np.array([[merge(grid[top : top + 2, left : left + 2]) for left in lefts] for top in tops])
    root: Region = grid[0, 0]
    return root


def poon_domingos(pixels: np.ndarray) -> Region:
    """Every rectangle on a coarse grid is cut in every way along that grid. A cell of the grid is a quad-tree."""
    step = -(-max(pixels.shape[:2]) // CUTS)

    @cache
    def rectangle(top: int, bottom: int, left: int, right: int) -> Region:
        across = [
            (rectangle(top, cut, left, right), rectangle(cut, bottom, left, right))
            for cut in range(top + step, bottom, step)
        ]
        down = [
            (rectangle(top, bottom, left, cut), rectangle(top, bottom, cut, right))
            for cut in range(left + step, right, step)
        ]
        return Region(partitions=(*across, *down)) if across or down else quad_tree(pixels[top:bottom, left:right])

    return rectangle(0, pixels.shape[0], 0, pixels.shape[1])


def dyadic(pixels: np.ndarray) -> Region:
    """Every rectangle is halved in both ways, down to single pixels. That gives about four regions for each pixel."""

    @cache
    def rectangle(rows: range, columns: range) -> Region:
        if len(rows) == len(columns) == 1:
            return Region(tuple(pixels[rows[0], columns[0]].tolist()))
        across = tuple(rectangle(half, columns) for half in _halves(rows))
        down = tuple(rectangle(rows, half) for half in _halves(columns))
        return Region(partitions=tuple(parts for parts in (across, down) if parts))

    return rectangle(range(pixels.shape[0]), range(pixels.shape[1]))


def _halves(side: range) -> tuple[range, ...]:
    """The first has a power of two as its length, so that at most the last pixel of a side is left without a pair."""
    if len(side) == 1:
        return ()
    first = 2 ** ((len(side) - 1).bit_length() - 1)
    return side[:first], side[first:]


BUILT_IN = {"quad_tree": quad_tree, "quad_graph": quad_graph, "poon_domingos": poon_domingos, "dyadic": dyadic}
