"""The names of a circuit's nodes. Nodes of one name share one set of parameters, which the first of them owns."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jspn.errors import StructureError

UNNAMED = -1


class Naming(NamedTuple):
    labels: tuple[str, ...]
    of_node: np.ndarray  # (nodes,): a position in the labels, or UNNAMED
    pairs: tuple[str, ...] = ()  # those of tables that were written with two probabilities, and not as a Bernoulli

    @classmethod
    def of(cls, labels: Sequence[str], of_node: np.ndarray, pairs: Sequence[str] = ()) -> "Naming | None":
        """Without the labels that no node has, and so ``None`` if no node has any."""
        used = np.unique(of_node[of_node != UNNAMED])
        kept = tuple(labels[index] for index in used.tolist())
        numbers = np.where(of_node == UNNAMED, UNNAMED, np.searchsorted(used, of_node)).astype(np.int32)
        return cls(kept, numbers, tuple(sorted(set(pairs) & set(kept)))) if kept else None

    def first_nodes(self) -> np.ndarray:
        """The first node with each label."""
        named = np.flatnonzero(self.of_node != UNNAMED)
        return named[np.unique(self.of_node[named], return_index=True)[1]]

    def owners(self) -> np.ndarray:
        """For each node, the one whose parameters it uses."""
        first = self.first_nodes().astype(np.int32)
        return np.where(self.of_node == UNNAMED, np.arange(len(self.of_node), dtype=np.int32), first[self.of_node])


def addressed(labels: Sequence[str], name: str) -> np.ndarray:
    """The position of this label, or else of those under ``name/``, which are on a grid if they fill one.

    A ``*`` stands for any one part of a label, and gives an axis of that grid.
    """
    if name in labels:
        return np.array(labels.index(name))
    parts = "/".join("([^/]+)" if part == "*" else re.escape(part) for part in name.split("/"))
    matches = map(re.compile(f"{parts}(?:/(.*))?", re.S).fullmatch, labels)
    found = [(_in_order("/".join(filter(None, match.groups()))), at) for at, match in enumerate(matches) if match]
    if not found:
        return np.zeros(0, int)
    paths, positions = zip(*sorted(found), strict=True)
    shape = [len(set(axis)) for axis in zip(*paths, strict=False)]
    is_grid = len(set(map(len, paths))) == 1 and np.prod(shape) == len(paths)
    return np.reshape(positions, shape if is_grid else -1)


def unknown_name(name: str, labels: Sequence[str]) -> StructureError:
    groups = {label[: slash.start()] for label in labels for slash in re.finditer("/", label)}
    nearest = difflib.get_close_matches(name, sorted({*labels, *groups}), cutoff=0.5)
    first = list(dict.fromkeys(label.partition("/")[0] for label in labels))[:8]
    if not labels:
        return StructureError(
            f"no node is named {name!r}: the circuit has no names, so use jspn.named, or a node's number"
        )
    return StructureError(
        f"no node is named {name!r}; "
        + ("the nearest are " if nearest else "there are ")
        + ", ".join(map(repr, nearest or first))
    )


def _in_order(path: str) -> tuple[Any, ...]:
    """A key that sorts the numbers in a name by value, so that 10 comes after 9."""
    return tuple((0, int(part), part) if part.isdecimal() else (1, 0, part) for part in path.split("/"))
