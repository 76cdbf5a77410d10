"""Quantiles of every variable under evidence."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jspn.compiling import compiled, varying_like
from jspn.data.batch import Rows
from jspn.data.codes import CodeMoments
from jspn.data.evidence import Evidence
from jspn.derivatives import quotient
from jspn.door.answers import handed_back, quantiles_of
from jspn.door.asking import Cells, ask, observed
from jspn.door.tracing import as_array, is_refuted
from jspn.engine.distributions import Leaves, each_cell
from jspn.engine.indexing import take
from jspn.engine.operations import flows
from jspn.engine.posterior import Posterior
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.planner.program import FamilyLayer, Program
from jspn.queries.moments import LeafMoments, code_moments
from jspn.runtime.programs import program_of

HALVINGS = 48
SLACK = 1e-6  # of q, so that rounding does not carry a quantile past a step that reaches q exactly


def quantile(circuit: Circuit, params: Params, q: float, evidence: Rows | None = None) -> Cells:
    """The least value x with P(Xᵥ ≤ x | evidence) ≥ q, for 0 < q < 1, shaped as `mean`.

    Categories count as their codes. Observed cells come back unchanged.

    >>> normal = jspn.build(jspn.Gaussian(0, 10, 2))
    >>> print(f"{jspn.quantile(*normal, 0.975)[0]:.2f}")
    13.92
    """
    level = as_array(q)
    if level.ndim or is_refuted((level > 0) & (level < 1)):
        raise ValueError(f"q must be one number between 0 and 1, not {q!r}; use jax.vmap for many")
    rows, schema = observed(circuit, params, evidence), circuit.schema
    require_array("the distribution of every variable", (len(schema), program_of(circuit).longest_table))
    found = ask(
        _quantiles, circuit, params, rows, level.astype(default_float()), code_moments(circuit), width=2 * len(schema)
    )
    cells = quantiles_of(schema, found[:, 0], found[:, 1], rows.cells)
    return handed_back(schema, rows.on_leading_axes(cells))


@compiled()
def _quantiles(
    program: Program, params: Params, evidence: Evidence, q: Array, of_codes: CodeMoments
) -> tuple[Array, Array]:
    """For each variable the code at the quantile, and the share of that code's probability that reaches q."""
    leaves = Leaves.of(program, params)
    q, moments = q.astype(leaves.dtype), LeafMoments.of(leaves, of_codes) if program.families else None

    def of_row(q: Array, moments: LeafMoments | None, posterior: Posterior) -> Array:
        probabilities = posterior.over_codes()
        below = jnp.cumsum(probabilities, axis=1)
        code = (below < q * (1 - SLACK) * below[:, -1:]).sum(1)
        own, up_to = (jnp.take_along_axis(each, code[:, None], 1, mode="clip")[:, 0] for each in (probabilities, below))
        share, code = jnp.clip(quotient(q * below[:, -1] - (up_to - own), own), SLACK, 1 - SLACK), code.astype(q.dtype)
        if moments is not None:
            code = jnp.where(posterior.is_parametric, _by_bisection(posterior, moments, below, q), code)
        return jnp.stack([code, share])

    found = flows(program, varying_like(params, q), evidence, Partial(of_row, q, moments))
    return found.answers, found.log_values


def _by_bisection(posterior: Posterior, moments: LeafMoments, of_tables: Array, q: Array) -> Array:
    leaves = posterior.leaves
    is_discrete = leaves.program.is_discrete[:, None]

    def below(x: Array) -> Array:
        def of_leaves(layer: FamilyLayer) -> Array:
            return jnp.exp(each_cell(layer.family.log_tails, leaves.numbers(layer), take(x, layer.variable))[0])

        place = jnp.clip(x, 0, of_tables.shape[1] - 1).astype(jnp.int32)[:, None]
        return jnp.where(x < 0, 0, jnp.take_along_axis(of_tables, place, 1)[:, 0]) + posterior.over_families(of_leaves)

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = ends[0] / 2 + ends[1] / 2
        is_past = jnp.where(is_discrete, q * (1 - SLACK), q) <= below(jnp.where(is_discrete, jnp.floor(middle), middle))
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    # By Chebyshev's inequality the quantile lies within this reach of the mean.
    mean, variance = lax.stop_gradient(moments.given(posterior))
    reach = jnp.sqrt(variance / jnp.minimum(q, 1 - q)) + is_discrete.astype(q.dtype)
    x = lax.stop_gradient(lax.fori_loop(0, HALVINGS, halve, lax.stop_gradient((mean - reach, mean + reach)))[1])
    moved = x = jnp.where(is_discrete, jnp.floor(x), x)
    for _ in range(2):  # Newton's steps, kept only for their derivatives, which are then exact to second order
        level, density = jax.jvp(below, (moved,), (jnp.where(is_discrete, 0, jnp.ones_like(x)),))
        step = quotient(q - level, density)
        moved += step - lax.stop_gradient(step)
    return jnp.where(is_discrete, x, moved)
