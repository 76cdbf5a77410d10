"""Which back end runs the operations, and the primitive that lets JAX transform either.

The native kernel is the lowering of an operation for CPUs, as LAPACK is that of `cholesky`. The operation in plain
JAX is its lowering everywhere else and for `jax.export`, and gives its derivatives.
"""

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar, cast, get_args

import jax
from jax import Array
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jspn.compiling import varying_like
from jspn.data.axes import is_symbolic
from jspn.derivatives import jvp_of_moving
from jspn.engine.native.library import kernel
from jspn.planner.program import Program

if TYPE_CHECKING:
    from jax.extend.core import ClosedJaxpr

T = TypeVar("T")
Backend: TypeAlias = Literal["native", "xla"]
Flat: TypeAlias = Callable[..., Sequence[Array]]  # a function of arrays

_chosen: Backend | None = None
_lowering_fault: str | None = None  # why this version of JAX cannot lower an operation to the kernel, once that shows


def backend() -> Backend:
    """What runs the passes: ``"native"``, the kernel in C++, or ``"xla"``, the same passes in plain JAX.

    It is the kernel on a CPU, if that was built and nothing else was chosen. ``jspn --version`` says which and why.

    >>> jspn.backend() in ("native", "xla")
    True
    """
    return backend_and_reason()[0]


def set_backend(name: Backend | None) -> None:
    """Chooses what runs the passes, in the whole process. ``None`` leaves it to ``$JSPN_BACKEND``, or else to jspn.

    Results differ only by rounding. A change drops JAX's compiled programs. To ask for a kernel that cannot run is
    an error that says why.

    >>> jspn.set_backend(None)
    """
    global _chosen
    if name is not None:
        _require_usable(name, "set_backend")
    if name != _chosen:
        _chosen = name
        jax.clear_caches()


def backend_and_reason() -> tuple[Backend, str]:
    name, source = (_chosen, "set_backend") if _chosen else (os.environ.get("JSPN_BACKEND"), "$JSPN_BACKEND")
    if _lowering_fault is not None:
        return "xla", _lowering_fault
    if name:
        _require_usable(name, source)
        return cast(Backend, name), kernel().description if name == "native" else f"{source} chose it"
    return "native" if kernel().is_usable else "xla", kernel().description


def tried_backend_and_reason() -> tuple[Backend, str]:
    """The back end and the reason for it, after a trial that shows whether JAX can lower an operation to the kernel."""
    if backend() == "native":
        jax.jit(lambda array: _bind(lambda same: [same], lambda same: [same], [array])).lower(0.0)
    return backend_and_reason()


def _require_usable(name: str, source: str) -> None:
    if name not in get_args(Backend):
        raise ValueError(f"{source} takes 'native' or 'xla', not {name!r}")
    if name == "native" and not kernel().is_usable:
        raise ValueError(f"{source} asks for the native back end, but {kernel().description}")


def runs_natively(program: Program) -> bool:
    return program.has_compact_columns and backend() == "native"


def on_backend(in_xla: Callable[..., T], natively: Callable[..., T], program: Program, *others: object) -> T:
    """One operation, given both ways. They may use no traced array but their arguments, whose Booleans are static."""
    leaves, structure = jax.tree.flatten((program, *others))
    arrays = [leaf for leaf in leaves if not isinstance(leaf, bool)]
    if not runs_natively(program) or any(is_symbolic(size) for array in arrays for size in array.shape):
        return in_xla(program, *others)
    static, of_result = [leaf if isinstance(leaf, bool) else None for leaf in leaves], []

    def flat(operation: Callable[..., T]) -> Flat:
        def of_arrays(*arrays: Array) -> Sequence[Array]:
            remaining = iter(arrays)
            result = operation(
                *jax.tree.unflatten(structure, [next(remaining) if leaf is None else leaf for leaf in static])
            )
            results, own = jax.tree.flatten(varying_like(result, arrays))
            of_result.append(own)
            return results

        return of_arrays

    results = _bind(flat(in_xla), flat(natively), arrays)
    return cast(T, jax.tree.unflatten(of_result[0], results))


class Ways(NamedTuple):
    in_xla: Flat  # which takes long to trace, and so is traced only where it is needed
    natively: "ClosedJaxpr"


_operation = Primitive("jspn_operation")
_operation.multiple_results = True


def _bind(in_xla: Flat, natively: Flat, arrays: Sequence[Array]) -> Sequence[Array]:
    return _operation.bind(*arrays, ways=Ways(in_xla, jax.make_jaxpr(natively)(*arrays)))


def _natively(*arrays: Array, ways: Ways) -> Sequence[Array]:
    return jaxpr_as_fun(ways.natively)(*arrays)


def _in_xla(*arrays: Array, ways: Ways) -> Sequence[Array]:
    return ways.in_xla(*arrays)


def _lower_for_cpu(context: mlir.LoweringRuleContext, *arrays: Any, ways: Ways) -> Any:
    return mlir.lower_fun(_natively if _may_call_kernel(context) else _in_xla)(context, *arrays, ways=ways)


def _may_call_kernel(context: mlir.LoweringRuleContext) -> bool:
    """An exported function must run where jspn is not installed, so it may not call the kernel.

    Only an internal of JAX says whether a function is being exported. Without it, the XLA passes are always right.
    """
    global _lowering_fault
    try:
        return not context.module_context.lowering_parameters.for_export
    except AttributeError as error:
        _lowering_fault = f"JAX {jax.__version__} lacks an internal that the kernel needs: {error}"
        return False


def _differentiate(arrays: Sequence[Array], tangents: Sequence[Array | ad.Zero], *, ways: Ways) -> tuple[Any, ...]:
    return jvp_of_moving(ways.in_xla, arrays, tangents)


def _vectorize(
    mapped_axis: Any, arrays: Sequence[Array], axes: Sequence[int | None], *, ways: Ways
) -> tuple[Sequence[Array], list[int | None]]:
    if all(axis is None for axis in axes):
        return (results := _operation.bind(*arrays, ways=ways)), [None] * len(results)
    in_xla, natively = (jax.vmap(way, tuple(axes)) for way in (ways.in_xla, jaxpr_as_fun(ways.natively)))
    return (results := _bind(in_xla, natively, arrays)), [0] * len(results)


_operation.def_impl(_natively)
_operation.def_abstract_eval(lambda *arrays, ways: ways.natively.out_avals)
mlir.register_lowering(_operation, mlir.lower_fun(_in_xla))
mlir.register_lowering(_operation, _lower_for_cpu, platform="cpu")
ad.primitive_jvps[_operation] = _differentiate
batching.fancy_primitive_batchers[_operation] = _vectorize
