"""The partial answers that a search has yet to look into. Each is a mask of the values that are still allowed."""

import heapq
import itertools
import math

import numpy as np

MOST_BYTES, ENTRY_BYTES = 2**27, 200


class Frontier:
    """It gives the highest bounds first. While it is full, it gives the newest, and so grows only with their depth."""

    def __init__(self, allowed: np.ndarray, bound: float) -> None:
        self._shape, self._room = allowed.shape, MOST_BYTES // (ENTRY_BYTES + allowed.size // 8)
        self._heap: list[tuple[float, int, bytes]] = []  # of equal bounds, the newest is first
        self._stack: list[tuple[float, int, bytes]] = []
        self._age = itertools.count(step=-1)
        self.add(allowed[None], np.array([bound]))

    @property
    def bound(self) -> float:
        """The highest."""
        return -min((entry[0] for entry in (*self._heap[:1], *self._stack)), default=math.inf)

    def add(self, allowed: np.ndarray, bounds: np.ndarray) -> None:
        packed = np.packbits(allowed.reshape(len(allowed), math.prod(self._shape)), axis=1)
        for index in np.argsort(bounds, kind="stable").tolist():
            entry = -float(bounds[index]), next(self._age), packed[index].tobytes()
            if len(self._heap) < self._room and not self._stack:
                heapq.heappush(self._heap, entry)
            else:
                self._stack.append(entry)

    def take(self, count: int, above: float) -> tuple[np.ndarray, np.ndarray]:
        """At most so many, with their bounds. Any that it meets whose bound is not ``above`` are dropped."""
        taken: list[tuple[float, int, bytes]] = []
        while len(taken) < count and (self._stack or (self._heap and -self._heap[0][0] > above)):
            entry = self._stack.pop() if self._stack else heapq.heappop(self._heap)
            taken += [entry] * (-entry[0] > above)
        size = math.prod(self._shape)
        packed = np.frombuffer(b"".join(entry[2] for entry in taken), np.uint8).reshape(len(taken), -(-size // 8))
        allowed = np.unpackbits(packed, axis=1, count=size).astype(bool).reshape(len(taken), *self._shape)
        return allowed, -np.array([entry[0] for entry in taken])
