"""Region graphs: sets of variables, and the ways in which each is split."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from jspn.errors import StructureError

CUTS = 7  # Poon-Domingos cuts the longer side into at most this many strips


@dataclass(frozen=True, eq=False)
class Region:
    """Either some variables that are not split further, or partitions into other regions."""

    variables: tuple[int, ...] = ()
    partitions: tuple[tuple["Region", ...], ...] = ()


def joined(*parts: Region) -> Region:
    return parts[0] if len(parts) == 1 else Region(partitions=(parts,))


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


BUILT_IN = {"quad_tree": quad_tree, "quad_graph": quad_graph, "poon_domingos": poon_domingos}


def from_nested(nested: Any, position: Callable[[Any], int], count: int) -> Region:
    """From a user's partition. Parts that are written alike are one region."""
    known: dict[Any, tuple[Region, frozenset[int]]] = {}

    def read(part: Any) -> tuple[Region, frozenset[int]]:
        if not isinstance(part, list | tuple | range | np.ndarray | set | frozenset):
            return known.setdefault(index := position(part), (Region((index,)), frozenset([index])))
        is_choice = isinstance(part, set | frozenset)
        if not (members := list(map(read, sorted(part, key=repr) if is_choice else part))):
            raise StructureError("regions has an empty part")
        regions, scopes = zip(*members, strict=True)
        scope = frozenset().union(*scopes)
        if is_choice and len(set(scopes)) > 1:
            odd = min(scope - frozenset.intersection(*scopes))
            raise StructureError(f"in regions, variable {odd} is in only some partitions of a set")
        if not is_choice and sum(map(len, scopes)) > len(scope):
            twice = next(a for a, b in pairwise(sorted(index for each in scopes for index in each)) if a == b)
            raise StructureError(f"in regions, variable {twice} is in two parts of one partition")
        if is_choice and len(scope) > 1:
            region = Region(partitions=tuple(partition for each in regions for partition in each.partitions))
        else:
            region = regions[0] if is_choice else joined(*regions)
        return known.setdefault((is_choice, regions), (region, scope))

    root, scope = read(nested)
    if len(scope) < count:
        raise StructureError(f"regions leaves out variable {min(set(range(count)) - scope)}")
    return root
