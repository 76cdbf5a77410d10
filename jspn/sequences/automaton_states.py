"""The states of an automaton that the accepted strings of one length pass through."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jspn.graph.size import require_memory


class Orbit(NamedTuple):
    """Sets of states, each of which follows from the one before. They come round, so each is kept once."""

    sets: np.ndarray  # (distinct sets, states)
    again: int  # the one that follows the last

    @classmethod
    def of(cls, first: np.ndarray, following: Callable[[np.ndarray], np.ndarray], steps: int) -> "Orbit":
        numbers, latest = dict[bytes, int](), first
        while len(numbers) <= steps and latest.tobytes() not in numbers:
            numbers[latest.tobytes()] = len(numbers)
            require_memory("the states of this automaton at each position", len(numbers) * len(first))
            latest = following(latest)
        sets = np.frombuffer(b"".join(numbers), bool).reshape(len(numbers), -1)
        return cls(sets, numbers.get(latest.tobytes(), 0))

    def number(self, steps: np.ndarray | int) -> np.ndarray:
        """Of the set after so many steps."""
        return np.where(steps < self.again, steps, self.again + (steps - self.again) % (len(self.sets) - self.again))


class UsefulStates(NamedTuple):
    reached: Orbit  # from the start
    can_end: Orbit  # back from the end
    length: int

    @classmethod
    def of(cls, after: np.ndarray, is_accepting: np.ndarray, length: int, start: int) -> "UsefulStates":
        """``after`` has the next state for each state and symbol, or −1."""

        def forward(states: np.ndarray) -> np.ndarray:
            result = np.zeros(len(after) + 1, bool)  # the last stands for rejection
            result[after[states]] = True
            return result[:-1]

        def backward(states: np.ndarray) -> np.ndarray:
            return np.asarray(np.append(states, False)[after].any(1))

        is_start = np.arange(len(after)) == start
        return cls(Orbit.of(is_start, forward, length), Orbit.of(is_accepting, backward, length), length)

    def at(self, position: int) -> np.ndarray:
        """Whether an accepted string is in each state after so many symbols."""
        reached, can_end = self.reached.number(position), self.can_end.number(self.length - position)
        return np.asarray(self.reached.sets[reached] & self.can_end.sets[can_end])

    def kinds_of_step(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One of ``positions`` for each way to step from them to the next, and how many step in that way."""
        # The sets before a step follow from these two, and so do those after it.
        keys = self.reached.number(positions) * len(self.can_end.sets) + self.can_end.number(
            self.length - 1 - positions
        )
        _, first, counts = np.unique(keys, return_index=True, return_counts=True)
        return positions[first], counts
