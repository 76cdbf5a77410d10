"""Complex, traced and undefined numbers never pass for others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspn
from jspn import Bernoulli, Categorical, Gaussian, Soft, Sum, named
from tests.oracles import assert_close

SIGNED = np.log(np.array([1, -0.4], np.complex64))  # logarithms that hold a sign as their phase
COIN = jspn.build(named("coin", Categorical(0, [0.5, 0.5])))
NORMAL = jspn.build(named("normal", Gaussian(0, 0.0, 1.0)))

WITH_COMPLEX_NUMBERS = {
    "log-weights": lambda: jspn.log_value(COIN.circuit, COIN.params._replace(log_weights=SIGNED), [1]),
    "traced log-weights": lambda: jax.jit(lambda y: jspn.cccp(COIN.circuit).update(jspn.Params(y, {}), [1]))(SIGNED),
    "a leaf's parameters": lambda: jspn.mean(NORMAL.circuit, jax.tree.map(lambda p: p.astype("c8"), NORMAL.params)),
    "normalize_locally": lambda: jspn.normalize_locally(COIN.circuit, SIGNED),
    "soft evidence": lambda: jspn.log_value(*COIN, Soft(SIGNED[None])),
    "traced soft evidence": lambda: jax.jit(lambda logs: jspn.marginals(*COIN, Soft(logs)))(SIGNED[None]),
    "traced cells": lambda: jax.jit(lambda x: jspn.log_prob(*NORMAL, x))(SIGNED[1:]),
    "row weights": lambda: jspn.objective(*COIN, jspn.Batch([[0], [1]], np.exp(SIGNED))),
    "Sum": lambda: Sum([Bernoulli(0, 0.1), Bernoulli(0, 0.9)], np.array([1, 1j])),
    "Categorical": lambda: Categorical(0, np.array([1, 1j])),
    "Bernoulli": lambda: Bernoulli(0, np.complex128(0.5 + 1j)),
    "Histogram": lambda: jspn.Histogram(0, [0, 1, 2], np.array([1, 1j])),
    "a deviation": lambda: Gaussian(0, 0.0, np.complex128(1 + 1j)),
    "a mean": lambda: jspn.build(Gaussian(0, np.complex128(1j), 1.0)),
    "set_params": lambda: jspn.set_params(*COIN, "coin", log_probs=SIGNED),
    "set_params of a leaf": lambda: jax.jit(lambda mean: jspn.set_params(*NORMAL, "normal", mean=mean))(1j),
    "mixture": lambda: jspn.mixture([COIN, COIN], np.array([1, 1j])),
    "a network's table": lambda: jspn.markov_network([(("a",), np.array([1, 1j]))]),
}


@pytest.mark.filterwarnings("ignore::numpy.exceptions.ComplexWarning")
@pytest.mark.parametrize("name", WITH_COMPLEX_NUMBERS)
def test_complex_numbers_are_refused(name):
    with pytest.raises(ValueError, match="complex, but jspn computes in real numbers"):
        WITH_COMPLEX_NUMBERS[name]()


@pytest.mark.parametrize(
    "node",
    [
        lambda p: Sum([Bernoulli(0, 0.1), Bernoulli(0, 0.9)], [p, 1 - p]),
        lambda p: Bernoulli(0, p),
        lambda p: Categorical(0, [p, 1 - p]),
        lambda p: Gaussian(0, p, 1.0),
        lambda p: jspn.Poisson(0, p),
    ],
)
@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_a_traced_number_in_a_node_points_to_set_params(node, transformation):
    with pytest.raises(jspn.StructureError, match="set_params"):
        transformation(lambda p: jspn.log_value(*jspn.build(node(p)), jnp.ones(1)))(0.5)


def diverged(value):
    """Soft evidence for two rows of three bits, of which only the first row has the bad value."""
    logs = np.zeros((2, 3, 2), np.float32)
    logs[0, 1, 1] = value
    return logs


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_undefined_soft_evidence_spoils_its_row_and_no_other(value):
    circuit, params = jspn.hmm([[0, 1, 1]], 2)
    with pytest.raises(jspn.DataError, match="row 0, column 1.*: a log-likelihood is (NaN|\\+∞)"):
        jspn.log_value(circuit, params, Soft(diverged(value)))

    @jax.jit
    def answers(logs):
        of_rows = [query(circuit, params, Soft(logs)) for query in (jspn.log_value, jspn.marginals, jspn.mpe)]
        of_rows.append(jspn.conditional_log_prob(circuit, params, np.array([0, 1, 1]), Soft(logs)))
        as_padding = jspn.objective(circuit, params, jspn.Batch(Soft(logs), jnp.array([0.0, 1.0])))
        return of_rows, jspn.cccp(circuit).update(params, Soft(logs)), as_padding

    (of_rows, updated, as_padding), (sound, _, _) = answers(diverged(value)), answers(diverged(0))
    for answer, expected in zip(of_rows, sound, strict=True):
        assert np.isnan(answer[0]).all()
        assert_close(answer[1], expected[1])
    assert np.isnan(updated.log_weights).all()
    assert_close(as_padding, 0)


def test_weights_that_are_nan_do_not_become_uniform():
    found = jspn.normalize_locally(COIN.circuit, jnp.full(2, jnp.nan), fallback=jnp.zeros(2))
    assert np.isnan(found).all()
