"""One call of the kernel, and its rule for `jax.vmap`. kernel/binding.cc reads the arrays in the order given here.

Every array but the program's has the *instances* of a `vmap` on its first axis, or a length of 1 if they share it.
"""

from enum import IntEnum
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jspn.arrays import AnyArray
from jspn.engine.native.library import TARGET
from jspn.leaves.gaussian import Gaussian
from jspn.planner.program import FamilyLayer, Program

Optional: TypeAlias = AnyArray | None
Shape: TypeAlias = tuple[int, ...] | None
NOTHING = np.zeros((1, 0), np.int32)


class Operation(IntEnum):
    VALUES = 0
    FLOWS = 1
    DECODE = 2
    MIX = 3


class Parameters(NamedTuple):
    log_weights: Array
    means: Optional = None  # of the Gaussians, as is the next
    log_stds: Optional = None
    code_potentials: Optional = None  # the log-potentials of the `CodeIndex`
    of_leaves: Optional = None  # what each adds at a missing cell; or for `MIX`, the numbers to average
    log_kept: Optional = None  # of each table entry
    maximized_variables: Optional = None
    maximized_sums: Optional = None  # for each node, or one for all


class Rows(NamedTuple):
    """The first six have the rows first, as in `Evidence`. The next three are (last input slots, rows)."""

    cells: Optional = None
    weight: Optional = None
    log_factors: Optional = None
    is_soft: Optional = None
    uncounted: Optional = None
    seeds: Optional = None
    passed_scale: Optional = None
    passed_rest: Optional = None
    slot_flows: Optional = None
    num_filled: Optional = None


class Shapes(NamedTuple):
    """The results that are wanted."""

    log_values: Shape  # (rows,)
    slot_flows: Shape = None  # (slots, rows), for the last input slots
    counts: Shape = None  # (weights,)
    missing: Shape = None  # (leaves,)
    moments: Shape = None  # (3, Gaussians): the sums of 1, z and z²
    totals: Shape = None  # (2,): of the weighted log-values, and of the weights
    leaves: Shape = None  # (rows, variables), as is the next
    entries: Shape = None
    mixtures: Shape = None  # (variables, codes, rows)


def gaussians_of(program: Program) -> FamilyLayer | None:
    return next((layer for layer in program.families if layer.family is Gaussian), None)


def run(operation: Operation, program: Program, parameters: Parameters, rows: Rows, shapes: Shapes) -> dict[str, Array]:
    """The results, by the names of their shapes."""
    gaussians = gaussians_of(program)
    is_alone = np.zeros(0, bool) if gaussians is None else gaussians.is_alone
    spans = NOTHING if rows.uncounted is None or program.spans is None else program.spans
    indices = *program.sequence, program.table_size, program.codes.first, is_alone, spans
    instance = jax.tree.map(lambda array: jnp.asarray(array)[None], (parameters, rows))
    results = _mappable(operation, 4 * program.tile, shapes, 1)(indices, *instance)
    return {name: result[0] for name, result in results.items()}


def _mappable(operation: Operation, tile: int, shapes: Shapes, count: int) -> jax.custom_batching.custom_vmap:
    """The call for so many instances."""

    @jax.custom_batching.custom_vmap
    def call(indices: tuple[AnyArray, ...], parameters: Parameters, rows: Rows) -> dict[str, Array]:
        types = [
            jax.ShapeDtypeStruct(
                (count, *((0,) if shape is None else shape)),
                np.int32 if name == "leaves" else parameters.log_weights.dtype,
            )
            for name, shape in shapes._asdict().items()
        ]
        arrays = [NOTHING if array is None else array for array in (*indices, *parameters, *rows)]
        results = jax.ffi.ffi_call(TARGET, types)(*arrays, operation=np.int64(operation), tile=np.int64(tile))
        return {
            name: each for name, shape, each in zip(shapes._fields, shapes, results, strict=True) if shape is not None
        }

    @call.def_vmap
    def vectorized(
        size: int, is_mapped: list[object], indices: tuple[AnyArray, ...], parameters: Parameters, rows: Rows
    ) -> tuple[dict[str, Array], dict[str, bool]]:
        # A program is mapped only where JAX has copied it, as for a `cond` whose predicate is mapped.
        indices = jax.tree.map(lambda array, mapped: array[0] if mapped else array, indices, is_mapped[0])
        shares_parameters = count == 1 and not any(jax.tree.leaves(is_mapped[1]))
        if shares_parameters and shapes.totals is None and rows.num_filled is None:
            results = _as_more_rows(operation, tile, shapes, size, indices, parameters, rows, is_mapped[2])
        else:
            instances = jax.tree.map(partial(_as_instances, size, count), (parameters, rows), tuple(is_mapped[1:]))
            results = _mappable(operation, tile, shapes, size * count)(indices, *instances)
            results = jax.tree.map(lambda array: array.reshape(size, count, *array.shape[1:]), results)
        return results, dict.fromkeys(results, True)

    return call


def _as_instances(size: int, count: int, array: Array, is_mapped: bool) -> Array:
    if not is_mapped and len(array) == 1:
        return array
    rest = array.shape[1 + is_mapped :]
    return jnp.broadcast_to(array if is_mapped else array[None], (size, count, *rest)).reshape(size * count, *rest)


ROWS_LAST = ("passed_scale", "passed_rest", "slot_flows", "mixtures")


def _as_more_rows(
    operation: Operation,
    tile: int,
    shapes: Shapes,
    size: int,
    indices: tuple[AnyArray, ...],
    parameters: Parameters,
    rows: Rows,
    is_mapped: object,
) -> dict[str, Array]:
    """Instances that differ only in their rows go through one pass, side by side."""

    def axis_of(name: str, shape: tuple[int, ...]) -> int:
        return len(shape) - 1 if name in ROWS_LAST else 0

    def joined(name: str, array: Array, is_mapped: bool) -> Array:
        array = array[:, 0] if is_mapped else jnp.broadcast_to(array, (size, *array.shape[1:]))
        axis = axis_of(name, array.shape[1:])
        return jax.lax.collapse(jnp.moveaxis(array, 0, axis), axis, axis + 2)[None]

    def longer(name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(length * size if axis == axis_of(name, shape) else length for axis, length in enumerate(shape))

    def parted(name: str, array: Array) -> Array:
        shape = getattr(shapes, name)
        axis = axis_of(name, shape)
        return jnp.moveaxis(array.reshape(*shape[:axis], size, *shape[axis:]), axis, 0)[:, None]

    given = {
        name: joined(name, array, getattr(is_mapped, name))
        for name, array in rows._asdict().items()
        if array is not None
    }
    wanted = Shapes(**{name: shape and longer(name, shape) for name, shape in shapes._asdict().items()})
    results = _mappable(operation, tile, wanted, 1)(indices, parameters, Rows(**given))
    return {name: parted(name, array) for name, array in results.items()}
