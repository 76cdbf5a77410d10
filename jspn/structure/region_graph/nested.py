"""A region graph as a user writes it: nested lists of parts that are multiplied, and sets of partitions to mix."""

from collections.abc import Callable
from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

import numpy as np

from jspn.errors import StructureError
from jspn.graph.recursion import Recursive, each_of, evaluate
from jspn.structure.region_graph.regions import Region, joined

MAX_PIECES = 5000  # of the text by which the partitions of a set are ordered


class Part(NamedTuple):
    region: Region
    scope: int  # a bit for each variable


def from_nested(nested: Any, position: Callable[[Any], int], count: int) -> Region:
    """A region graph from nested lists. Parts that are written alike become one region."""
    reader = _Reader(position)
    root, scope = evaluate(reader.read(nested), reader.read)
    if scope.bit_count() < count:
        raise StructureError(f"regions leaves out variable {_lowest(~scope)}")
    return root


class _Reader:
    def __init__(self, position: Callable[[Any], int]) -> None:
        self.position = position
        self.by_content: dict[Any, Part] = {}
        # With the object, so that its id stays its own. The part is None while it is being read.
        self.by_identity: dict[int, tuple[Any, Part | None]] = {}

    def read(self, written: Any) -> Recursive[Any, Part]:
        if not isinstance(written, list | tuple | range | np.ndarray | set | frozenset):
            index = self.position(written)
            return self.by_content.setdefault(index, Part(Region((index,)), 1 << index))
        if id(written) in self.by_identity:
            if (part := self.by_identity[id(written)][1]) is None:
                raise StructureError("regions has a part that contains itself")
            return part
        self.by_identity[id(written)] = written, None
        is_choice = isinstance(written, set | frozenset)
        members = yield from each_of(_in_order(written) if is_choice else written)
        if not members:
            raise StructureError("regions has an empty part")
        key = is_choice, tuple(member.region for member in members)
        part = self.by_content.setdefault(key, _choice(members) if is_choice else _partition(members))
        self.by_identity[id(written)] = written, part
        return part


def _in_order(partitions: Any) -> list[Any]:
    """A set's own order can change from run to run. That of its members' texts does not."""
    return sorted(partitions, key=_start_of_text) if len(partitions) > 1 else list(partitions)


def _start_of_text(partition: Any) -> str:
    """Of its `repr`, which itself would recurse, and write a shared part out again at every use."""
    pieces: list[str] = []
    stack: list[tuple[bool, Any]] = [(False, partition)]  # and whether each is text already
    while stack and len(pieces) < MAX_PIECES:
        is_text, part = stack.pop()
        if is_text or not isinstance(part, tuple | frozenset):
            pieces.append(part if is_text else repr(part))
            continue
        pieces.append("(" if isinstance(part, tuple) else "frozenset({")
        stack.append((True, ",)" if len(part) == 1 else ")") if isinstance(part, tuple) else (True, "})"))
        for member in list(part)[:0:-1]:
            stack += [(False, member), (True, ", ")]
        stack += [(False, member) for member in list(part)[:1]]
    return "".join(pieces)


def _choice(members: list[Part]) -> Part:
    scopes = [member.scope for member in members]
    if odd := reduce(or_, scopes) & ~reduce(and_, scopes):
        raise StructureError(f"in regions, variable {_lowest(odd)} is in only some partitions of a set")
    if scopes[0].bit_count() == 1:
        return members[0]
    return Part(Region(partitions=tuple(each for member in members for each in member.region.partitions)), scopes[0])


def _partition(members: list[Part]) -> Part:
    scope = twice = 0
    for member in members:
        scope, twice = scope | member.scope, twice | scope & member.scope
    if twice:
        raise StructureError(f"in regions, variable {_lowest(twice)} is in two parts of one partition")
    return Part(joined(*(member.region for member in members)), scope)


def _lowest(scope: int) -> int:
    return (scope & -scope).bit_length() - 1
