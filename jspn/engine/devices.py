"""Sums a kernel's result over the devices of this process, and over processes."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jspn.data.chunk import Chunk
from jspn.engine.plan import Plan
from jspn.model.compiled import compiled
from jspn.model.params import Params

Kernel = Callable[[Plan, Params, Chunk], Any]
AXIS = "jspn_rows"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
ROWS = Chunk(SPLIT, SPLIT, WHOLE, SPLIT)


def mesh_of(devices: Any) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def place(tree: Any, mesh: Mesh, specs: Any = WHOLE) -> Any:
    return jax.device_put(tree, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))


def place_chunk(chunk: Chunk, mesh: Mesh) -> Chunk:
    return place(chunk, mesh, SPLIT)


@cache
def over_devices(kernel: Kernel, mesh: Mesh) -> Kernel:
    def on_shard(plan: Plan, params: Params, rows: Chunk) -> Any:
        return jax.lax.psum(kernel(plan, params, rows), AXIS)

    return _on_mesh(on_shard, mesh, (WHOLE, WHOLE, ROWS))


def sum_over_hosts(tree: Any) -> Any:
    """One all-reduce of a pytree of host arrays. Every process must call it."""
    first = {device.process_index: device for device in reversed(jax.devices())}
    mesh = mesh_of([first[process] for process in sorted(first)])
    leaves, structure = jax.tree.flatten(tree)
    flat = np.concatenate([np.ravel(leaf) for leaf in leaves])
    parts = jax.make_array_from_process_local_data(NamedSharding(mesh, SPLIT), flat[None])
    total = np.asarray(_all_reduce(mesh)(parts).addressable_data(0))[0]
    pieces = np.split(total, np.cumsum([np.size(leaf) for leaf in leaves]))
    return jax.tree.unflatten(
        structure, [piece.reshape(np.shape(leaf)) for piece, leaf in zip(pieces, leaves, strict=False)]
    )


@cache
def _all_reduce(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    return _on_mesh(lambda part: jax.lax.psum(part, AXIS), mesh, SPLIT)


def _on_mesh(function: Callable[..., Any], mesh: Mesh, in_specs: Any) -> Callable[..., Any]:
    mapped = compiled()(jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=WHOLE))

    def call(*arguments: Any) -> Any:
        with jax.set_mesh(mesh):  # in place of one that the user has set
            return mapped(*arguments)

    return call
