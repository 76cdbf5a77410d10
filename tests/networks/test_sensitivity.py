"""The derivative in an entry of 0 is NaN, and that in any other entry is true."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspn
from tests.oracles import assert_close

PRIOR, TABLE = np.array([0.7, 0.3]), np.array([[1.0, 0.0], [0.2, 0.8]])
PARENTS, TABLES = {"fault": [], "light": ["fault"]}, {"fault": PRIOR, "light": TABLE}


def mixture():
    lights = [jspn.named(f"light/{fault}", jspn.Categorical(1, TABLE[fault])) for fault in range(2)]
    return jspn.build(jspn.Sum([jspn.Product([jspn.Indicator(0, k), lights[k]]) for k in range(2)], PRIOR))


MODELS = {
    "dropped": lambda: (jspn.bayesian_network(PARENTS, TABLES), "light"),
    "kept": lambda: (jspn.bayesian_network(PARENTS, TABLES, drop_zeros=False), "light"),
    "Markov": lambda: (jspn.markov_network([((0,), PRIOR), ((0, 1), TABLE)]), "factor/1"),
    "leaves": lambda: (mixture(), "light"),
}


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("kind", MODELS)
def test_only_the_entry_of_zero_has_no_derivative(kind, mode):
    (circuit, params), name = MODELS[kind]()

    def answers(table):
        changed, lit = jspn.set_params(circuit, params, name, probs=table), jnp.array([jnp.nan, 1])
        return jnp.stack([jspn.log_prob(circuit, changed, lit), jspn.marginals(circuit, changed)[0, 1]])

    def by_hand(table):
        joint = PRIOR[:, None] * table
        return jnp.stack([jnp.log(joint[:, 1].sum() / joint.sum()), joint[1].sum() / joint.sum()])

    expected = np.where(TABLE == 0, np.nan, jax.jacrev(by_hand)(TABLE))
    assert_close(jax.jit(mode(answers))(TABLE), expected)


def test_a_traced_table_that_needs_a_dropped_branch_gives_nan():
    circuit, params = jspn.bayesian_network(PARENTS, TABLES)

    def answers(table):
        changed, dark = jspn.set_params(circuit, params, "light", probs=table), jnp.array([jnp.nan, 0])
        posterior, best = jspn.marginals(circuit, changed, dark)[0, 1], jspn.mpe(circuit, changed, dark)[0]
        drawn = jspn.sample(circuit, changed, jax.random.key(0), evidence=jnp.array([jnp.nan, 1]))[0]
        return jnp.stack([posterior, jspn.log_prob(circuit, changed, dark), best, drawn])

    found = jax.jit(jax.vmap(answers))(jnp.array([TABLE, [[0.5, 0.5], [0.2, 0.8]]]))
    assert_close(found, [[0.06 / 0.76, np.log(0.76), 0, 1], [np.nan] * 4])


def test_training_beside_zeros_meets_no_nan():
    circuit, params = jspn.bayesian_network(PARENTS, TABLES)
    row = jnp.array([1, 1])

    def of_logits(logits):
        log_probs = jax.nn.log_softmax(logits, where=TABLE > 0)
        return jspn.log_prob(circuit, jspn.set_params(circuit, params, "light", log_probs=log_probs), row)

    def there_and_back(params):
        same = jspn.set_params(circuit, params, "light", **jspn.get_params(circuit, params, "light"))
        return jspn.log_value(circuit, same, row)

    assert_close(jax.grad(of_logits)(jnp.zeros((2, 2))), [[0, 0], [-0.5, 0.5]])
    assert_close(jax.grad(there_and_back)(params).log_weights, [0, 1, 0, 0, 0, 1])


def test_a_probability_of_one_has_its_true_derivative():
    """As a sigmoid's is, once it has rounded to 1."""
    coins = [jspn.named("coin", jspn.Bernoulli(0, 0.5)), jspn.Bernoulli(0, 0.5)]
    circuit, params = jspn.build(jspn.Sum(coins, [0.5, 0.5]))

    def tails(p):
        return jspn.log_prob(circuit, jspn.set_params(circuit, params, "coin", p=p), jnp.zeros(1))

    for mode in jax.jacrev, jax.jacfwd:  # of log((1 − p) / 2 + 1 / 4)
        assert_close(jax.vmap(mode(tails))(jnp.array([1, 0.5, 0])), [-2, -1, np.nan])
