"""The contract: every query, rule and optimizer is right under every JAX transformation.

Each is a function of one number t, which moves the parameters and the real cells along a random
direction. Its derivatives in t, in float64 with strict promotion, must match finite differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspn
from jspn import Bernoulli, Categorical, Gamma, Gaussian, Indicator, Interval, Poisson, Product, Sum
from tests.oracles import assert_close

NAN, STEP = np.nan, 1e-4
ROWS = 257  # one more than a tile


def root():
    """With a dense block, a zero weight in it, a faint sum, a zero in a table, a dead product and equal leaves."""
    cases = [
        Product([Categorical(0, [1, 2, 0]), Gaussian(1, -1.0, 0.7)]),
        Product([Categorical(0, [1, 2, 0]), Gaussian(1, 1.0, 1.2)]),
        Product([Indicator(0, 2), Gaussian(1, 0.5, 0.9)]),
    ]
    block = [Sum(cases, weights) for weights in ([1, 2, 0], [3, 1, 1])]
    return Sum([Product([each, Bernoulli(2, p)]) for each, p in zip(block, (0.2, 0.7), strict=True)], [1, 2])


def cells():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(3, size=ROWS), rng.normal(size=ROWS), rng.integers(2, size=ROWS)])
    return np.where(rng.random(x.shape) < 0.3, NAN, x)


def two_steps(make):
    def steps(c, p, x):
        optimizer = make(c)
        return jax.lax.scan(lambda both, _: (optimizer.update(*both, x), None), (p, optimizer.init(p)), length=2)[0][0]

    return steps


def elsewhere(params):
    return jax.tree.map(lambda leaf: 0.9 * leaf, params)


def key():
    return jax.random.key(0)


CONTRACT = {
    "log_value": jspn.log_value,
    "log_prob": jspn.log_prob,
    "log_partition": lambda c, p, x: jspn.log_partition(c, p),
    "conditional_log_prob": lambda c, p, x: jspn.conditional_log_prob(c, p, x, x.at[:, 1].set(NAN)),
    "event_log_prob": lambda c, p, x: jspn.event_log_prob(c, p, {0: [0, 1], 1: Interval(low=-0.3)}, x),
    "marginals": jspn.marginals,
    "mean": jspn.mean,
    "variance": jspn.variance,
    "covariance": jspn.covariance,
    "mpe": jspn.mpe,
    "sample": lambda c, p, x: (jspn.sample(c, p, key(), 3), jspn.sample(c, p, key(), None, x)),
    "entropy": lambda c, p, x: jspn.entropy(c, p, [0, 2]).value,
    "mutual_information": lambda c, p, x: jspn.mutual_information(c, p, 0, 2).value,
    "expected_counts": jspn.expected_counts,
    "objective": lambda c, p, x: jspn.objective(c, p, jspn.Batch(x, 1 + jnp.nan_to_num(x[:, 1]) ** 2)),
    "normalize": lambda c, p, x: jspn.normalize(c, p),
    "surrogate": lambda c, p, x: jspn.surrogate(c, elsewhere(p), p, x),
    "cccp": lambda c, p, x: jspn.cccp(c, keep_zeros=True).update(p, x),
    "pgd": lambda c, p, x: jspn.pgd(c, 30.0).update(p, x),
    "eg": lambda c, p, x: jspn.eg(c, line_search=False).update(p, x),
    "sma": lambda c, p, x: jspn.sma(c, line_search=False, targets=2).update(p, x),
    "stochastic": two_steps(lambda c: jspn.stochastic(jspn.cccp(c, 0), 0.3)),
    "optimizer": two_steps(lambda c: jspn.optimizer(c, optax.sgd(0.1, momentum=0.9))),
}


def along_a_line(function, circuit, params, x):
    """A random sum of the finite results, as a function of t."""
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), params)
    shift = rng.normal(size=x.shape) * ~circuit.schema.is_discrete

    def of(t):
        moved = jax.tree.map(lambda leaf, change: leaf + t * change, params, direction)
        results = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(function(circuit, moved, x + t * shift))])
        return jnp.where(jnp.isfinite(results), results, 0) @ np.random.default_rng(2).normal(size=len(results))

    return of


def check_contract(function, node, x):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        of = jax.jit(along_a_line(function, *jspn.build(node), x))
        before, now, after = np.asarray(jax.vmap(of)(jnp.array([-STEP, 0, STEP])))
        # Forward over reverse gives both modes' first derivatives, and the second.
        (value, reverse), (forward, second) = jax.jit(lambda t: jax.jvp(jax.value_and_grad(of), (t,), (1.0,)))(0.0)
    assert abs(after - before) > 1e-8
    assert_close(value, now, 1e-10)
    assert_close([forward, reverse], [(after - before) / (2 * STEP)] * 2, 1e-5)
    assert_close(second, (after - 2 * now + before) / STEP**2, 1e-3)


def families():
    """Every family, and so many values that tables are looked up. Some cells lie outside a leaf's support."""

    def leaves(k):
        real = [jspn.Exponential(0, k), jspn.LogNormal(1, k / 4, 0.8), jspn.Histogram(2, [-3, 0, 1, 3], [k, 0, 1])]
        counts = [Poisson(3, k), jspn.Binomial(4, 3, k / 5), jspn.Geometric(5, k / 4)]
        return [*real, *counts, Categorical(6, np.arange(300) % (k + 2))]

    others = [Gaussian(0, 0.0, 1.0), Gamma(1, 2.0, 1.5), jspn.Uniform(2, -4, 4)]
    return Sum([Product(leaves(1)), Product(leaves(2)), Product([*others, *leaves(3)[3:]])])


def cells_of_families():
    rng = np.random.default_rng(0)
    real = [rng.normal(size=ROWS), rng.gamma(2, size=ROWS) + 0.1, rng.uniform(-2, 2, ROWS).round(1) + 0.05]
    x = np.column_stack([*real, rng.integers(4, size=(ROWS, 3)), 5 * rng.integers(60, size=ROWS) + 1])
    return np.where(rng.random(x.shape) < 0.3, NAN, x)


OF_FAMILIES = {
    "log_prob": jspn.log_prob,
    "event_log_prob": lambda c, p, x: jspn.event_log_prob(
        c, p, dict.fromkeys(range(7), Interval(0.5, 2.5)) | {0: Interval(-1, 1)}
    ),
}


@pytest.mark.parametrize("name", OF_FAMILIES)
def test_every_family(name):
    check_contract(OF_FAMILIES[name], families(), cells_of_families())


@pytest.mark.parametrize("name", CONTRACT)
def test_the_contract(name):
    check_contract(CONTRACT[name], root(), cells())
