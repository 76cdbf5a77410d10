"""Splits a kernel's rows over the devices of a mesh: our own outside `jit`, and the user's inside it."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from itertools import combinations
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jspn.data.axes import is_symbolic
from jspn.data.chunk import Chunk
from jspn.engine.plan import Plan
from jspn.model.compiled import always_jit, has_tracers
from jspn.model.params import Params

Kernel = Callable[[Plan, Params, Chunk], Any]
AXIS = "jspn_rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()


def mesh_of(devices: Any) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def place(tree: Any, mesh: Mesh, spec: PartitionSpec = WHOLE) -> Any:
    return jax.device_put(tree, NamedSharding(mesh, spec))


def without_mesh() -> AbstractContextManager[Any]:
    """Sets the user's mesh aside. Where there is none it does nothing, since to set none makes `jit` compile again."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def on_first_device(tree: Any) -> Any:
    """One copy of arrays that may be whole on several devices."""

    def one_copy(leaf: Any) -> Any:
        return leaf.addressable_data(0) if isinstance(leaf, Array) and leaf.is_fully_replicated else leaf

    return jax.device_put(jax.tree.map(one_copy, tree), jax.local_devices()[0])


@cache
def summed_over(kernel: Kernel, mesh: Mesh | AbstractMesh, axes: tuple[str, ...] = (AXIS,)) -> Kernel:
    """The kernel's result summed over the shards, and whole on every device."""

    def on_shard(plan: Plan, params: Params, rows: Chunk) -> Any:
        return lax.psum(kernel(plan, params, rows), axes)

    return always_jit(_on_shards(on_shard, mesh, axes, WHOLE))


def total_of(kernel: Kernel, plan: Plan, params: Params, rows: Chunk) -> Any:
    """The kernel's result for traced rows. If they are on a mesh, each device works on its own."""
    mesh, axes = _axes_of(rows)
    return (summed_over(kernel, mesh, axes) if axes else kernel)(plan, params, rows)


def each_of(kernel: Callable[..., Any], plan: Plan, params: Params, rows: Chunk, *arguments: Any) -> Any:
    """As `total_of`, for a kernel with a result for each row, which stays with its row."""
    mesh, axes = _axes_of(rows)
    if not axes:
        return kernel(plan, params, rows, *arguments)
    if rows.first is not None:
        shards = math.prod(mesh.shape[axis] for axis in axes)
        rows = replace(rows, first=np.arange(0, len(rows.x), len(rows.x) // shards, dtype=np.int32))
    return jax.jit(_on_shards(kernel, mesh, axes, PartitionSpec(axes)))(plan, params, rows, *arguments)


def _axes_of(rows: Chunk) -> tuple[AbstractMesh, tuple[str, ...]]:
    """The mesh of traced rows, and the axes to split them over.

    Only an explicit mesh shows how an array is sharded. On another, as many devices as divide the rows take part.
    """
    sharding = jax.typeof(rows.x).sharding
    mesh = sharding.mesh
    if mesh.manual_axes or not has_tracers(rows.x) or is_symbolic(rows.x.shape[0]):
        return mesh, ()
    if mesh.explicit_axes:
        return mesh, tuple(jax.tree.leaves(sharding.spec[0]))
    names = [name for name, size in mesh.shape.items() if size > 1]
    choices = [axes for count in range(len(names) + 1) for axes in combinations(names, count)]
    shards = {axes: math.prod(mesh.shape[axis] for axis in axes) for axes in choices}
    return mesh, max((axes for axes in choices if len(rows.x) % shards[axes] == 0), key=shards.__getitem__)


def _on_shards(
    function: Callable[..., Any], mesh: Mesh | AbstractMesh, axes: tuple[str, ...], result: PartitionSpec
) -> Callable[..., Any]:
    def call(plan: Plan, params: Params, rows: Chunk, *others: Any) -> Any:
        split = PartitionSpec(axes)
        of_rows = replace(jax.tree.map(lambda _: split, rows), hidden=None if rows.hidden is None else WHOLE)
        arguments, specs = (plan, params, rows, *others), (WHOLE, WHOLE, of_rows, *[WHOLE] * len(others))
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            if mesh.explicit_axes:
                arguments = jax.sharding.reshard(arguments, specs)
            return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=result)(*arguments)

    return call
