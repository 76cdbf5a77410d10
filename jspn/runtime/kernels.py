"""The operations, compiled. A *kernel* is a compiled function of a program, parameters and evidence."""

from collections.abc import Callable
from functools import cache
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jspn.arrays import AnyArray
from jspn.compiling import compiled
from jspn.data.evidence import AfterEmptyRow, Evidence
from jspn.engine.operations import flows, summed_values, values
from jspn.engine.statistics import Needs, Statistics
from jspn.model.circuit import Circuit
from jspn.model.params import Params
from jspn.planner.program import Program

T = TypeVar("T")
Kernel: TypeAlias = Callable[..., T]

log_values = compiled()(values)


@compiled()
def log_probs(program: Program, params: Params, evidence: Evidence) -> Array:
    """log f(x) − log f(1) of each row, where f(1) is the value of a row of which nothing is known.

    If the evidence has that row, one pass serves both, and the result is NaN unless f(1) is positive and finite.
    Otherwise no one can be told of an error, and 0/0 is 0.
    """
    found = values(program, params, evidence)
    if isinstance(evidence, AfterEmptyRow):
        return jnp.where(jnp.isfinite(found[0]), found[1:] - found[0], jnp.nan)
    log_partition = values(program, params, evidence.nothing_known())[0]
    return found - jnp.where(log_partition == -jnp.inf, 0, log_partition)


@cache
def on_axes(kernel: Kernel[T], axes: tuple[int, ...]) -> Kernel[T]:
    """The kernel, with these axes in the place of the rows of its results. To reshape them later would cost a call."""

    def reshaped(*arguments: object) -> T:
        return jax.tree.map(lambda array: array.reshape((*axes, *array.shape[1:])), kernel(*arguments))

    return kernel if len(axes) == 1 else compiled()(reshaped)


@compiled()
def total_log_value(
    program: Program, params: Params, evidence: Evidence, hidden: AnyArray | None
) -> tuple[Array, Array]:
    """Σ weight · log f(x) without the ``hidden`` columns, and Σ weight."""
    total = summed_values(program, params, evidence.without(hidden))
    return total, evidence.weight.astype(total.dtype).sum()


def _statistics(
    needs: Needs, prepare: Callable[[Evidence], Evidence] = lambda evidence: evidence
) -> Kernel[Statistics]:
    def statistics(program: Program, params: Params, evidence: Evidence, hidden: AnyArray | None) -> Statistics:
        return flows(program, params, prepare(evidence.without(hidden)), needs=needs).statistics

    return compiled()(statistics)


statistics = _statistics("both")
_gradient = _statistics("gradient")
_for_em = _statistics("sums", Evidence.without_even_potentials)
_for_tied_em = _statistics("sums", lambda evidence: evidence.without_even_potentials().with_missing_uncounted())


def statistics_for(circuit: Circuit, needs: Needs) -> Kernel[Statistics]:
    """With ties, EM counts nothing for missing cells, or for the padding after a sequence.

    That is still EM, with fewer hidden variables, and for an HMM it is Baum-Welch. It needs sums that are
    normalised, which those of a network are not.
    """
    if needs == "sums" and circuit.has_ties and not circuit.has_network:
        return _for_tied_em
    if needs == "both" or not circuit.leaf_sets:  # all needs then share one compiled pass
        return statistics
    return _gradient if needs == "gradient" else _for_em
