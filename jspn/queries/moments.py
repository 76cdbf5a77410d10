"""Means, variances and covariances under evidence."""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jspn.compiling import compiled
from jspn.data.batch import Rows
from jspn.data.codes import CodeMoments
from jspn.data.evidence import Evidence
from jspn.door.answers import filled_in, handed_back
from jspn.door.asking import Cells, ask, observed
from jspn.engine.distributions import Expectation, Leaves, reweighed
from jspn.engine.operations import flows
from jspn.engine.posterior import Posterior
from jspn.leaves.base import Arrays
from jspn.model.circuit import Circuit
from jspn.model.params import Params, default_float
from jspn.planner.program import FamilyLayer, Program


def mean(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Cells:
    """E[Xᵥ | evidence] as (rows, variables). Categories count as their codes.

    No evidence, or one row, drops the first axis. Observed cells come back unchanged.

    >>> np.round(jspn.mean(circuit, params, [1, np.nan]).tolist(), 2).tolist()
    [1.0, 0.82]
    """
    rows, schema = observed(circuit, params, evidence), circuit.schema
    centred = ask(_moments, circuit, params, rows, code_moments(circuit), width=2 * len(schema))[:, 0]
    return handed_back(schema, rows.on_leading_axes(filled_in(schema, centred, rows.cells, schema.centre)))


def variance(circuit: Circuit, params: Params, evidence: Rows | None = None) -> Annotated[Array, "rows variables"]:
    """Var[Xᵥ | evidence], shaped as `mean`, and 0 for observed cells.

    >>> np.round(jspn.variance(circuit, params).tolist(), 2).tolist()
    [0.25, 0.25]
    """
    rows = observed(circuit, params, evidence)
    moments = ask(_moments, circuit, params, rows, code_moments(circuit), width=2 * circuit.num_variables)
    return jax.device_put(rows.on_leading_axes(moments[:, 1]))


def covariance(
    circuit: Circuit, params: Params, evidence: Rows | None = None
) -> Annotated[Array, "rows variables variables"]:
    """Cov[Xᵤ, Xᵥ | evidence] as (rows, variables, variables). It takes a pass for each variable.

    >>> np.round(jspn.covariance(circuit, params).tolist(), 2).tolist()
    [[0.25, 0.16], [0.16, 0.25]]
    """
    rows = observed(circuit, params, evidence)
    pairs = ask(_covariance, circuit, params, rows, code_moments(circuit), width=circuit.num_variables**2)
    return jax.device_put(rows.on_leading_axes(pairs))


def code_moments(circuit: Circuit) -> CodeMoments:
    """The numbers for each code whose expectations are the moments. They are worked out once."""

    def make() -> CodeMoments:
        return CodeMoments(*(array.astype(default_float()) for array in CodeMoments.of(circuit.schema)))

    return circuit.derived_arrays(("code moments", default_float()), make)


class LeafMoments(NamedTuple):
    """Means are relative to the `Schema`'s centres."""

    mean: Expectation
    variance: Array  # (leaves,)

    @classmethod
    def of(cls, leaves: Leaves, of_codes: CodeMoments) -> "LeafMoments":
        def first(variable: Array, code: Array) -> Array:
            return leaves.at_codes(of_codes.mean, variable, code, code.astype(leaves.dtype))

        def second(variable: Array, code: Array) -> Array:
            within = leaves.at_codes(of_codes.variance, variable, code, jnp.zeros_like(code, leaves.dtype))
            return first(variable, code) ** 2 + within

        def of_family(order: int, layer: FamilyLayer, p: Arrays) -> Array:
            return jax.vmap(layer.family.moments)(p)[order]

        mean, square = (leaves.expect(power, partial(of_family, 0)) for power in (first, second))
        variance = leaves.with_families(square.of_leaves - mean.of_leaves**2, partial(of_family, 1))
        return cls(mean, variance)

    def given(self, posterior: Posterior) -> tuple[Array, Array]:
        """Each variable's mean and variance. The latter is that within the leaves plus that between them."""
        mean = posterior.mean(self.mean)
        variance = posterior.variance(self.mean, self.variance, mean)
        return mean, jnp.where(posterior.is_observed, 0, jnp.maximum(variance, 0))


@compiled()
def _moments(program: Program, params: Params, evidence: Evidence, of_codes: CodeMoments) -> tuple[Array, Array]:
    moments = LeafMoments.of(Leaves.of(program, params), of_codes)
    found = flows(program, params, evidence, Partial(lambda own, posterior: jnp.stack(own.given(posterior)), moments))
    return found.answers, found.log_values


@compiled()
def _covariance(program: Program, params: Params, evidence: Evidence, of_codes: CodeMoments) -> tuple[Array, Array]:
    """Weighting each leaf of Xᵤ by its mean less c gives a distribution q ∝ (Xᵤ − c)·p, where c is
    below all those means. Then Cov[Xᵤ, Xᵥ] = (E[Xᵤ] − c)·(E_q[Xᵥ] − E[Xᵥ])."""
    moments = LeafMoments.of(Leaves.of(program, params), of_codes)
    variable = program.leaves.variable
    count = program.num_variables
    answer = Partial(lambda own, posterior: (*own.given(posterior), posterior.is_observed), moments)
    found = flows(program, params, evidence, answer)
    (mean, variance, is_observed), fixed = found.answers, lax.stop_gradient(moments)

    # With a margin below the least mean no weight is 0, which would lose that leaf's derivative.
    widest = jax.ops.segment_max(jnp.sqrt(jnp.maximum(fixed.variance, 0)), variable, count)
    least = jax.ops.segment_min(fixed.mean.of_leaves, variable, count)
    least = least if fixed.mean.of_values is None else jnp.minimum(least, fixed.mean.of_values.min(1))
    least -= jnp.where((widest > 0) & (widest < jnp.inf), widest, 1) / 64

    def with_variable(u: Array) -> Array:
        is_own = Expectation(
            variable == u, None if program.soft is None else jnp.arange(count, dtype=u.dtype)[:, None] == u
        )
        log_factor = jax.tree.map(
            lambda is_own, mean: jnp.log(jnp.where(is_own, mean - least[u], 1)), is_own, moments.mean
        )
        under_q = flows(
            program, params, reweighed(evidence, log_factor), Partial(lambda of, q: q.mean(of), moments.mean)
        ).answers
        return (mean[:, u] - least[u])[:, None] * (under_q - mean)

    pairs = lax.map(jax.checkpoint(with_variable, prevent_cse=False), jnp.arange(count, dtype=variable.dtype))
    pairs = (pairs.transpose(1, 0, 2) + pairs.transpose(1, 2, 0)) / 2
    pairs = jnp.where(jnp.eye(count, dtype=bool)[None], variance[:, None], pairs)
    return jnp.where(is_observed[:, None] | is_observed[..., None], 0, pairs), found.log_values
