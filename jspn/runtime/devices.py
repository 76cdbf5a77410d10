"""Splits a kernel's rows over the devices of a mesh: our own outside `jit`, and the user's inside it."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from itertools import combinations
from typing import TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jspn.compiling import always_jit
from jspn.data.axes import is_symbolic
from jspn.data.evidence import Evidence
from jspn.runtime.kernels import Kernel

T = TypeVar("T")
AXIS = "jspn_rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def mesh_of(devices: Sequence[jax.Device]) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def place(tree: T, mesh: Mesh, spec: PartitionSpec = WHOLE) -> T:
    return jax.device_put(tree, NamedSharding(mesh, spec))


def without_mesh() -> AbstractContextManager[object]:
    """Sets the user's mesh aside. Where there is none it does nothing, since to set none makes `jit` compile again."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def on_first_device(tree: T) -> T:
    """One copy of arrays that may be whole on several devices."""

    def one_copy(leaf: object) -> object:
        return leaf.addressable_data(0) if isinstance(leaf, Array) and leaf.is_fully_replicated else leaf

    return jax.device_put(jax.tree.map(one_copy, tree), jax.local_devices()[0])


@cache
def summed_over(kernel: Kernel[T], mesh: Mesh | AbstractMesh, axes: tuple[str, ...] = (AXIS,)) -> Kernel[T]:
    """The kernel's result summed over the shards, and whole on every device."""

    def on_shard(*arguments: object) -> T:
        return lax.psum(kernel(*arguments), axes)

    return always_jit(_on_shards(on_shard, mesh, axes, WHOLE))


def summed_over_own_shards(kernel: Kernel[T], rows: Evidence) -> Kernel[T]:
    """The kernel for these rows of a user's compiled program. If they are on a mesh, each device works on its own."""
    mesh, axes = _axes_of(rows)
    return summed_over(kernel, mesh, axes) if axes else kernel


def on_own_shards(kernel: Kernel[T], rows: Evidence) -> Kernel[T]:
    """As `summed_over_own_shards`, for a kernel with a result for each row, which stays with its row."""
    mesh, axes = _axes_of(rows)
    return jax.jit(_on_shards(kernel, mesh, axes, PartitionSpec(axes))) if axes else kernel


def _axes_of(rows: Evidence) -> tuple[AbstractMesh, tuple[str, ...]]:
    """The mesh of the rows, and the axes to split them over.

    Only an explicit mesh shows how an array is sharded. On another, as many devices as divide the rows take part.
    """
    sharding = jax.typeof(rows.cells).sharding
    mesh = sharding.mesh
    if mesh.manual_axes or is_symbolic(rows.num_rows):
        return mesh, ()
    if mesh.explicit_axes:
        return mesh, tuple(jax.tree.leaves(sharding.spec[0]))
    names = [name for name, size in mesh.shape.items() if size > 1]
    choices = [axes for count in range(len(names) + 1) for axes in combinations(names, count)]
    shards = {axes: math.prod(mesh.shape[axis] for axis in axes) for axes in choices}
    return mesh, max((axes for axes in choices if rows.num_rows % shards[axes] == 0), key=shards.__getitem__)


def _on_shards(kernel: Kernel[T], mesh: Mesh | AbstractMesh, axes: tuple[str, ...], result: PartitionSpec) -> Kernel[T]:
    def call(*arguments: object) -> T:
        specs = WHOLE, WHOLE, PartitionSpec(axes), *[WHOLE] * (len(arguments) - 3)
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            if mesh.explicit_axes:
                arguments = jax.sharding.reshard(arguments, specs)
            return jax.shard_map(kernel, mesh=mesh, in_specs=specs, out_specs=result)(*arguments)

    return call
