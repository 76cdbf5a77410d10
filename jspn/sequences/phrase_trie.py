"""The matcher of Aho and Corasick (1975), which follows a text through the beginnings of several phrases at once."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jspn.graph.size import require_array

ROOT = 0


class PhraseTrie(NamedTuple):
    """A node is a beginning of some phrase. Nodes are numbered by their length, from the empty one.

    A set of phrases is a whole number, with a bit for each. No phrase may lie within another.
    """

    after: np.ndarray  # (nodes, classes): the longest node that ends the text, after one more symbol
    begins: np.ndarray  # (nodes,): the set of phrases that begin with it
    completes: np.ndarray  # (nodes,): the set of the phrase that it is, if any
    longest_end: np.ndarray  # (nodes, phrases): the longest of its ends that begins each phrase

    @classmethod
    def of(cls, phrases: Sequence[Sequence[int]], num_classes: int) -> "PhraseTrie":
        children: list[dict[int, int]] = [{}]
        begins, at = [2 ** len(phrases) - 1], [ROOT] * len(phrases)
        for position in range(max(map(len, phrases), default=0)):
            for index, phrase in enumerate(phrases):
                if position < len(phrase):
                    at[index] = children[at[index]].setdefault(phrase[position], len(children))
                    if at[index] == len(children):
                        children.append({})
                        begins.append(0)
                    begins[at[index]] |= 1 << index
        require_array("the transitions within these phrases", (len(children), num_classes))

        bits = 1 << np.arange(len(phrases))
        completes = np.zeros(len(children), np.int64)
        completes[at] = bits
        is_beginning = (np.array(begins)[:, None] & bits) != 0
        after = np.zeros((len(children), num_classes), np.int32)
        longest_end = np.zeros((len(children), len(phrases)), np.int32)
        failure = [ROOT] * len(children)  # the longest of a node's proper ends that is a node too
        for node, own in enumerate(children):
            after[node] = after[failure[node]]
            longest_end[node] = np.where(is_beginning[node], node, longest_end[failure[node]])
            for symbol, child in own.items():
                failure[child] = int(after[node, symbol])
                after[node, symbol] = child
        return cls(after, np.array(begins), completes, longest_end)

    def step(self, wanted: np.ndarray, node: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For pairs of a set of phrases and a node, the pairs after each class of symbols, on a further axis.

        A phrase that was found leaves the set, and the node is the longest that begins a phrase of the set.
        """
        node = self.after[node]
        wanted = wanted[:, None] & ~self.completes[node]
        is_useless = (self.begins[node] & wanted) == 0
        if is_useless.any():
            is_wanted = (wanted[is_useless][:, None] >> np.arange(self.longest_end.shape[1])) & 1
            node[is_useless] = (self.longest_end[node[is_useless]] * is_wanted).max(1, initial=ROOT)
        return wanted, node

    def count_pairs(self) -> int:
        """How many pairs `step` can give. If some symbol is in no phrase, a text can reach every one of them."""
        count = self.longest_end.shape[1]
        inner = self.begins[1:][self.completes[1:] == 0].tolist()
        return int(2**count + sum(2**count - 2 ** (count - begun.bit_count()) for begun in inner))
