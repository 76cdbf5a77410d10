"""Gives a function a reverse mode of our own, and leaves its forward mode to JAX.

`jax.custom_vjp` would forbid forward mode. Here the tangent of the result is one linear primitive:
to evaluate it is forward mode, and to transpose it calls the pullback.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jspn.derivatives import jvp_of_moving

T = TypeVar("T")
C = TypeVar("C")


class Modes(NamedTuple):
    """Both are of flat arrays. The first ``num_inputs`` arguments have tangents, and the others are constant."""

    forward: Callable[[Sequence[Array], Sequence[Array]], Array]  # (arguments, tangents)
    reverse: Callable[[Sequence[Array], Array], list[Array]]  # (arguments, cotangent)
    num_inputs: int


def with_pullback(function: Callable[[T, C], Array], pullback: Callable[[T, C, Array], T]) -> Callable[[T, C], Array]:
    """``function(inputs, constants)``, whose gradient in the inputs is ``pullback(inputs, constants, cotangent)``.

    The inputs are floats. JAX must be able to differentiate both functions.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def with_tangent(primals: tuple[T, C], tangents: tuple[T, C]) -> tuple[Array, Array]:
        arguments, structure = jax.tree.flatten(primals)
        changes, of_inputs = jax.tree.flatten(tangents[0])

        def forward(arguments: Sequence[Array], changes: Sequence[Array]) -> Array:
            inputs, constants = jax.tree.unflatten(structure, arguments)
            change = jax.tree.unflatten(of_inputs, changes)
            return jax.jvp(lambda inputs: function(inputs, constants), (inputs,), (change,))[1]

        def reverse(arguments: Sequence[Array], cotangent: Array) -> list[Array]:
            inputs, constants = jax.tree.unflatten(structure, arguments)
            return jax.tree.leaves(pullback(inputs, constants, cotangent))

        result = wrapped(*primals)
        return result, _tangent.bind(result, *arguments, *changes, modes=Modes(forward, reverse, len(changes)))

    return wrapped


# Its operands are the function's result, which only lends its type, then the arguments, then the tangents.
_tangent = Primitive("jspn_tangent")


def _parts(operands: Sequence[T], modes: Modes) -> tuple[Sequence[T], Sequence[T]]:
    return operands[1 : -modes.num_inputs], operands[-modes.num_inputs :]


def _evaluate(*operands: Array, modes: Modes) -> Array:
    return modes.forward(*_parts(operands, modes))


def _transpose(cotangent: Array, *operands: Array, modes: Modes) -> list[Array | None]:
    arguments, changes = _parts(operands, modes)
    gradients = modes.reverse(arguments, ad.instantiate_zeros(cotangent))
    asked = [each if ad.is_undefined_primal(change) else None for each, change in zip(gradients, changes, strict=True)]
    return [None] * (1 + len(arguments)) + asked


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, modes: Modes
) -> tuple[Array, ...]:
    return jvp_of_moving(partial(_evaluate, modes=modes), operands, tangents)


def _vectorize(
    mapped_axis: Any, operands: Sequence[Array], axes: Sequence[int | None], *, modes: Modes
) -> tuple[Array, int | None]:
    if all(axis is None for axis in axes):
        return _tangent.bind(*operands, modes=modes), None
    size = mapped_axis.size

    def mapped_first(array: Array, axis: int | None) -> Array:
        return jnp.broadcast_to(array, (size, *array.shape)) if axis is None else jnp.moveaxis(array, axis, 0)

    (arguments, changes), (argument_axes, change_axes) = _parts(operands, modes), _parts(axes, modes)
    forward, reverse = (
        jax.vmap(lambda arguments, linear, mode=mode: mode(arguments, linear), (tuple(argument_axes), 0))
        for mode in (modes.forward, modes.reverse)
    )
    mapped = (mapped_first(operands[0], axes[0]), *arguments, *map(mapped_first, changes, change_axes))
    return _tangent.bind(*mapped, modes=Modes(forward, reverse, modes.num_inputs)), 0


_tangent.def_impl(_evaluate)
_tangent.def_abstract_eval(lambda result, *operands, modes: result)
mlir.register_lowering(_tangent, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_transposes[_tangent] = _transpose
ad.primitive_jvps[_tangent] = _differentiate
batching.fancy_primitive_batchers[_tangent] = _vectorize
