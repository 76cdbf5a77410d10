"""Work that spans processes: their sums, and a roll call that ends all of them when one stops.

A process that stops must meet the others in the exchange that they are waiting in. So every
exchange starts with a roll call, which has one shape, and which a process also answers as it leaves.
"""

import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import zip_longest
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jspn.compiling import always_jit
from jspn.runtime.devices import AXIS, SPLIT, WHOLE, mesh_of, on_first_device

T = TypeVar("T")
PRESENT, INTERRUPTED, FAILED = range(3)
_was_interrupted = threading.Event()


class OtherFailed(RuntimeError):
    """Another process met an error."""


class AllInterrupted(KeyboardInterrupt):
    """Ctrl-C, raised at the same point in every process."""


def roll_call() -> None:
    """Raises in every process, if one has failed or was interrupted. Every process must call it."""
    answers = _answers(INTERRUPTED if _was_interrupted.is_set() else PRESENT)
    if FAILED in answers:
        raise OtherFailed(f"process {answers.index(FAILED)} stopped with an error, which its own output shows")
    if INTERRUPTED in answers:
        raise AllInterrupted


@contextmanager
def together() -> Iterator[None]:
    """A block that all processes leave when one does. Ctrl-C waits for the next roll call."""
    if jax.process_count() == 1:
        yield
        return
    with _interrupts_deferred():
        try:
            yield
        except (OtherFailed, AllInterrupted):
            raise
        except BaseException as error:
            with suppress(jax.errors.JaxRuntimeError):  # the others may be gone, which must not hide the error
                _answers(INTERRUPTED if isinstance(error, KeyboardInterrupt) else FAILED)
            raise
        roll_call()


def sum_over_hosts(tree: T) -> T:
    """One all-reduce, from the first device of each process to it. Every process must call it."""
    tree = jax.block_until_ready(on_first_device(tree))
    roll_call()
    return _summed(tree)


def of_each_host(array: np.ndarray) -> np.ndarray:
    """Gathers an array that has one shape in all processes, as (processes, …)."""
    return np.asarray(sum_over_hosts(_in_own_line(array)))


def mesh_of_all_hosts(own: Sequence[jax.Device]) -> Mesh:
    """A mesh of all the devices that the processes name."""
    is_named = of_each_host(np.array([device in own for device in jax.devices()], np.int32)).sum(0)
    return mesh_of([device for device, named in zip(jax.devices(), is_named, strict=True) if named])


def from_shards(array: Array, mesh: Mesh, spec: PartitionSpec) -> Array:
    """The array over all processes of which each has these shards."""
    sharding, shards = NamedSharding(mesh, spec), [shard.data for shard in array.addressable_shards]
    shape = [length * (mesh.size if axis else 1) for length, axis in zip_longest(shards[0].shape, spec)]
    return jax.make_array_from_single_device_arrays(tuple(shape), sharding, shards)


def _in_own_line(array: np.ndarray) -> np.ndarray:
    lines = np.zeros((jax.process_count(), *array.shape), array.dtype)
    lines[jax.process_index()] = array
    return lines


def _answers(own: int) -> list[int]:
    if own != PRESENT:
        _was_interrupted.clear()
    return list(np.asarray(_summed(on_first_device(_in_own_line(np.array(own, np.int32))))))


def _summed(tree: T) -> T:
    mesh, all_reduce = _all_reduce()
    parts = jax.tree.map(lambda leaf: from_shards(leaf[None], mesh, SPLIT), tree)
    return jax.block_until_ready(on_first_device(all_reduce(parts)))


@cache
def _all_reduce() -> tuple[Mesh, Callable[[Any], Any]]:
    first = {device.process_index: device for device in reversed(jax.devices())}
    mesh = mesh_of([first[process] for process in sorted(first)])

    def add_up(parts: T) -> T:
        return lax.psum(jax.tree.map(lambda part: part[0], parts), AXIS)

    return mesh, always_jit(jax.shard_map(add_up, mesh=mesh, in_specs=SPLIT, out_specs=WHOLE))


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Leaves a handler of the user's own alone. Only the main thread gets signals."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: _was_interrupted.set())
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
