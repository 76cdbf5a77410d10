"""The derivative in an entry is true, or else NaN, as in an entry of 0 whose branches were dropped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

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
def test_only_a_dropped_entry_has_no_derivative(kind, mode):
    (circuit, params), name = MODELS[kind]()

    def answers(table):
        changed, lit = jspn.set_params(circuit, params, name, probs=table), jnp.array([jnp.nan, 1])
        return jnp.stack([jspn.log_prob(circuit, changed, lit), jspn.marginals(circuit, changed)[0, 1]])

    def by_hand(table):
        joint = PRIOR[:, None] * table
        return jnp.stack([jnp.log(joint[:, 1].sum() / joint.sum()), joint[1].sum() / joint.sum()])

    expected = np.where((TABLE == 0) & (kind in ("dropped", "Markov")), np.nan, jax.jacrev(by_hand)(TABLE))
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


def test_a_probability_of_one_or_zero_has_its_true_derivative():
    """As a sigmoid's is, once it has rounded."""
    coins = [jspn.named("coin", jspn.Bernoulli(0, 0.5)), jspn.Bernoulli(0, 0.5)]
    circuit, params = jspn.build(jspn.Sum(coins, [0.5, 0.5]))

    def tails(p):
        return jspn.log_prob(circuit, jspn.set_params(circuit, params, "coin", p=p), jnp.zeros(1))

    for mode in jax.jacrev, jax.jacfwd:  # of log((1 − p) / 2 + 1 / 4)
        assert_close(jax.vmap(mode(tails))(jnp.array([1, 0.5, 0])), [-2, -1, -2 / 3])


MEANS = np.array([0.0, 1.0, 20.0])


def gated(weights, cell):
    circuit, params = jspn.build(jspn.named("gate", jspn.Sum([jspn.Gaussian(0, mean, 1.0) for mean in MEANS])))
    return jspn.log_prob(circuit, jspn.set_params(circuit, params, "gate", weights=weights), jnp.array([cell]))


def gated_by_hand(weights, cell):
    return jnp.log(weights @ stats.norm.pdf(cell, MEANS) / weights.sum())


@pytest.mark.parametrize("low", [-200, -np.inf])
def test_a_softmax_with_an_exact_zero_has_its_true_derivatives(low):
    def derivatives(log_prob):
        def of_logits(logits):
            return log_prob(jax.nn.softmax(logits), 0.3)

        def in_a_scan(logits):
            return jax.lax.scan(lambda total, _: (total + of_logits(logits), None), 0.0, length=2)[0]

        logits = jnp.array([0.5, low, 0.0])
        return (
            jax.jit(jax.value_and_grad(of_logits))(logits),
            jax.grad(in_a_scan)(logits),
            jax.hessian(of_logits)(logits),
        )

    jax.tree.map(assert_close, derivatives(gated), derivatives(gated_by_hand))


def test_a_zero_that_the_evidence_all_but_needs_gives_nan_and_no_false_gradient():
    weights = jnp.array([0.5, 0.5, 0])
    assert_close(jax.grad(gated)(weights, 11.0), jax.grad(gated_by_hand)(weights, 11.0), 1e-3)  # of over 10⁴
    assert np.isnan(jax.grad(gated)(weights, 20.0)).all()
    assert_close(jax.jit(lambda weights: gated(weights, 20.0))(weights), np.log(0.5) + stats.norm.logpdf(19))
    assert np.isnan(jax.hessian(gated)(weights, 0.3)[2, 2])
