"""Entropy, mutual information and KL divergence: exact where that is tractable, else sampled."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jspn.arrays import AnyArray, array_module
from jspn.compiling import compiled
from jspn.derivatives import times
from jspn.door.asking import check
from jspn.door.tracing import has_tracers, on_host
from jspn.errors import DataError
from jspn.graph.size import require_array
from jspn.model.circuit import Circuit
from jspn.model.coded import over_codes
from jspn.model.determinism import is_deterministic
from jspn.model.families import FamilyArrays, families_of
from jspn.model.params import Model, Params
from jspn.model.sharing.untying import untied
from jspn.queries.counts import expected_counts
from jspn.queries.flows import family_flows
from jspn.queries.likelihood import log_prob
from jspn.queries.marginals import marginals
from jspn.queries.normalization import normalize
from jspn.queries.sampling import sample
from jspn.variables.variable import Variable

Chosen = Sequence[int | str] | int | str
MAX_STATES = 2**16


class Estimate(NamedTuple):
    """A value in nats, and its standard error, which is 0 if the value is exact.

    >>> float(jspn.entropy(circuit, params).standard_error)
    0.0
    """

    value: Array
    standard_error: Array


def entropy(
    circuit: Circuit,
    params: Params,
    variables: Chosen | None = None,
    *,
    key: Array | None = None,
    num_samples: int = 10_000,
) -> Estimate:
    """H = −E[log p(X)], of all variables or of the chosen ones.

    It is exact for a deterministic circuit, in one pass, and for variables with at most 65,536
    joint values. Otherwise it is the mean over ``num_samples`` samples with ``key`` (by default 0),
    and its derivatives are unbiased estimates too.

    >>> print(f"{jspn.entropy(circuit, params, 0).value:.4f}")
    0.6931
    """
    check(circuit, params)
    chosen = np.ones(circuit.num_variables, bool) if variables is None else circuit.schema.mask(variables)
    coded = over_codes(circuit)
    exact = _over_edges(coded, params, None) if chosen.all() else None
    of_codes = exact or _expectation(coded, params, chosen, lambda x, log_p: -log_p, key, num_samples)
    return of_codes._replace(value=of_codes.value + _entropy_given_codes(circuit, params, chosen))


def _entropy_given_codes(circuit: Circuit, params: Params, chosen: np.ndarray) -> Array | float:
    entropies = {index: codebook.entropies for index, codebook in circuit.schema.codebooks.items() if chosen[index]}
    probs = marginals(over_codes(circuit), params) if entropies else jnp.zeros(0)
    return sum((probs[index, : len(own)] * own.astype(probs.dtype)).sum() for index, own in entropies.items())


def mutual_information(
    circuit: Circuit,
    params: Params,
    first: Chosen,
    second: Chosen,
    *,
    key: Array | None = None,
    num_samples: int = 10_000,
) -> Estimate:
    """I(A; B) = E[log p(A, B) − log p(A) − log p(B)], for two disjoint sets of variables.

    It is exact if they have at most 65,536 joint values, and otherwise sampled as in `entropy`.

    >>> print(f"{jspn.mutual_information(circuit, params, 0, 1).value:.4f}")
    0.2218
    """
    check(circuit, params)
    circuit = over_codes(circuit)  # given its code, a value tells nothing of the others
    a, b = circuit.schema.mask(first), circuit.schema.mask(second)
    if (a & b).any():
        raise DataError(f"variable {(a & b).argmax()} is in both sets")

    def term(x: AnyArray, log_p: Array) -> Array:
        return log_p - log_prob(circuit, params, _only(x, a)) - log_prob(circuit, params, _only(x, b))

    return _expectation(circuit, params, a | b, term, key, num_samples)


def kl_divergence(
    circuit: Circuit, params: Params, other: Model | Params, *, key: Array | None = None, num_samples: int = 10_000
) -> Estimate:
    """KL(p ‖ q) = E[log p(X) − log q(X)], where q is another model, or other parameters of this circuit.

    It is exact for two sets of parameters of one deterministic circuit, and for at most 65,536
    possible rows. Otherwise it is sampled as in `entropy`.

    >>> coin = lambda p: jspn.build(jspn.Bernoulli(0, p))
    >>> print(f"{jspn.kl_divergence(*coin(0.5), coin(0.25)).value:.4f}")
    0.1438
    """
    q = Model(circuit, other) if isinstance(other, Params) else Model(*other)
    check(circuit, params)
    check(*q)
    if q.circuit.num_variables != circuit.num_variables:
        raise DataError(f"one model has {circuit.num_variables} variables, and the other {q.circuit.num_variables}")
    for index, (ours, theirs) in enumerate(zip(circuit.variables, q.circuit.variables, strict=True)):
        named_apart = None not in (ours.name, theirs.name) and ours.name != theirs.name
        if (
            named_apart
            or (ours.kind == "real") != (theirs.kind == "real")
            or (ours.labels and theirs.labels and ours.labels != theirs.labels)
        ):
            raise DataError(f"variable {index} is not the same in both models: {ours} and {theirs}")
    if circuit.schema.codebooks == q.circuit.schema.codebooks:  # p(value | code) cancels
        circuit, q = over_codes(circuit), Model(over_codes(q.circuit), q.params)
    sizes = np.where(q.circuit.schema.has_codebook, np.inf, q.circuit.schema.size)
    if q.circuit.structure == circuit.structure and (exact := _over_edges(circuit, params, q.params)) is not None:
        return exact

    in_common_units = sum(map(_log_step, q.circuit.variables)) - sum(map(_log_step, circuit.variables))

    def term(x: AnyArray, log_p: Array) -> Array:
        xp = array_module(x)
        is_outside = xp.any(x >= sizes[None].astype(x.dtype), axis=1)
        return jnp.where(
            is_outside, jnp.inf, log_p + in_common_units - log_prob(*q, xp.where(is_outside[:, None], np.nan, x))
        )

    return _expectation(circuit, params, np.ones(circuit.num_variables, bool), term, key, num_samples)


def _log_step(variable: Variable) -> float:
    """A real column of whole numbers has probabilities if it is adaptive. Less this, they are densities."""
    codebook = variable.codec.codebook
    return codebook.log_spacing if codebook is not None and variable.kind == "real" else 0.0


def _only(x: AnyArray, chosen: np.ndarray) -> AnyArray:
    return array_module(x).where(chosen[None], x, np.nan)


def _expectation(
    circuit: Circuit,
    params: Params,
    chosen: np.ndarray,
    term: Callable[[AnyArray, Array], Array],
    key: Array | None,
    num_samples: int,
) -> Estimate:
    """The mean of ``term(x, log p(x))`` over the chosen variables."""
    schema = circuit.schema
    sizes = np.where(schema.has_codebook | (schema.num_values == 0), np.inf, schema.num_values)[chosen]
    if np.log2(sizes).sum() <= math.log2(MAX_STATES):
        require_array("every joint value", (sizes.prod(), circuit.num_variables))
        states = np.arange(int(sizes.prod()))[:, None] // np.cumprod([1, *sizes[:-1]]) % sizes
        x = np.full((len(states), circuit.num_variables), np.nan, np.float32)
        x[:, chosen] = states
        log_p = log_prob(circuit, params, x)
        return _exact(_mean_under(log_p, term(x, log_p)))
    if num_samples < 2:
        raise ValueError(f"a standard error needs num_samples of at least 2, not {num_samples}")
    key = jax.random.key(0) if key is None else key
    samples = _only(on_host(sample(circuit, lax.stop_gradient(params), key, num_samples)), chosen)
    log_p = log_prob(circuit, params, samples)
    return _mean_of_samples(term(samples, log_p), log_p)


@compiled()
def _mean_of_samples(terms: Array, log_p: Array) -> Estimate:
    """The samples stay where they are as the parameters move, so each gets the importance weight p′(x) / p(x).

    That is 1, but its derivatives make those of the mean unbiased, to any order. Each term is taken
    about the mean of the others, which lowers their variance and adds no bias.
    """
    count, fixed = len(terms), lax.stop_gradient(terms)
    is_finite = jnp.isfinite(fixed).all()
    others = jnp.where(is_finite, (fixed.sum() - fixed) / (count - 1), 0)
    weight = jnp.exp(jnp.where(jnp.isfinite(log_p), log_p - lax.stop_gradient(log_p), 0))
    value = (terms + (weight - 1) * jnp.where(is_finite, terms - others, 0)).mean()
    return Estimate(value, jnp.where(is_finite, fixed.std(ddof=1) / math.sqrt(count), 0))


def _over_edges(circuit: Circuit, params: Params, other: Params | None) -> Estimate | None:
    """In a deterministic circuit a row has one tree, so −log p(x) is a sum over that tree's edges
    and leaves, and its mean weights each by its flow. With ``other``, this gives the divergence."""
    both = [params] if other is None else [params, other]
    # An edge is absent only if it is so under both, for q's trees must be unique as well.
    live = (
        None
        if has_tracers(both)
        else params._replace(log_weights=np.maximum.reduce([np.asarray(each.log_weights) for each in both]))
    )
    if not is_deterministic(circuit, live):
        return None
    circuit, both = untied(circuit, params).circuit, [untied(circuit, each).params for each in both]
    p, *q = (normalize(circuit, each) for each in both)
    flows = expected_counts(circuit, p, np.full(circuit.num_variables, np.nan)).counts
    try:
        return _exact(_weighted_by_flows(families_of(circuit), p, q, flows, family_flows(circuit, p, None)))
    except NotImplementedError:  # a family has no closed form
        return None


@compiled()
def _weighted_by_flows(
    families: tuple[FamilyArrays, ...], p: Params, q: list[Params], flows: Array, leaf_flows: Sequence[AnyArray]
) -> Array:
    """The entropy of p from the flows of its edges and leaves; or if there is a q, the divergence of p from it."""
    total = times(flows, p.log_weights - q[0].log_weights if q else -p.log_weights).sum()
    for each, flow in zip(families, leaf_flows, strict=True):
        numbers = [each.numbers(own.leaves, flows.dtype) for own in (p, *q)]
        total += times(flow, jax.vmap(each.family.divergence if q else each.family.entropy)(*numbers)).sum()
    return total


@compiled()
def _mean_under(log_p: Array, terms: Array) -> Array:
    return times(jnp.exp(log_p), terms).sum()


def _exact(value: Array) -> Estimate:
    return Estimate(value, jnp.zeros_like(value))
