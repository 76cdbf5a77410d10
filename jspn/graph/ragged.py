"""Lists of lists held as one flat array and the offsets of its segments."""

import numpy as np


def offsets_of(lengths: np.ndarray) -> np.ndarray:
    """Where each segment starts, followed by the total length."""
    return np.concatenate([[0], np.cumsum(lengths, dtype=np.int64)])


def owners(lengths: np.ndarray) -> np.ndarray:
    """The segment of each element."""
    return np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """``arange(start, start + length)`` for each pair, concatenated."""
    offsets = offsets_of(lengths)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], lengths)


def short_ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """`ranges` in 32 bits, for positions within a circuit. They take half the memory."""
    offsets = offsets_of(lengths)
    result = np.repeat((starts - offsets[:-1]).astype(np.int32), lengths)
    result += np.arange(offsets[-1], dtype=np.int32)
    return result


def distinct(numbers: np.ndarray) -> np.ndarray:
    """By sorting. `np.unique` hashes them, which is many times as slow for millions."""
    in_order = np.sort(numbers)
    return in_order[np.append(True, in_order[1:] != in_order[:-1])] if len(in_order) else in_order


def ranks(keys: np.ndarray) -> np.ndarray:
    """For each element, how many earlier elements have the same key."""
    counts = np.bincount(keys)
    in_order = ranges(np.zeros_like(counts), counts)
    if (keys[:-1] <= keys[1:]).all():
        return in_order
    result = np.empty(len(keys), np.int64)
    result[np.argsort(keys, kind="stable")] = in_order
    return result


def in_parts(segments: np.ndarray, lengths: np.ndarray, most: int = 2**21) -> list[np.ndarray]:
    """``segments``, cut into runs of about ``most`` elements, so that work on a run takes little memory."""
    return np.split(segments, 1 + np.flatnonzero(np.diff(np.cumsum(lengths[segments]) // most)))


def common_run_length(keys: np.ndarray) -> int:
    """The greatest length that divides that of every run of equal keys."""
    return int(np.gcd.reduce(np.append(1 + np.flatnonzero(np.diff(keys)), len(keys))))
