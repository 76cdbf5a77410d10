"""The contract: every query, rule and optimizer is right under every JAX transformation.

Each is a function of one number t, which moves the parameters and the real cells along a random
direction. Its derivatives in t, in float64 with strict promotion, must match finite differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import special, stats

import jspn
from jspn import Bernoulli, Categorical, Gamma, Gaussian, Indicator, Interval, Poisson, Product, Sum
from tests.oracles import assert_close

pytestmark = pytest.mark.slow
NAN, STEP = np.nan, 1e-4
ROWS = 257  # one more than a tile


def cases():
    """With a zero in a table, equal leaves, and products that are dead for some rows."""
    return [
        Product([Categorical(0, [1, 2, 0]), Gaussian(1, -1.0, 0.7)]),
        Product([Categorical(0, [1, 2, 0]), Gaussian(1, 1.0, 1.2)]),
        Product([Indicator(0, 2), Gaussian(1, 0.5, 0.9)]),
    ]


def mixture():
    coins = [Bernoulli(2, p) for p in (0.2, 0.7, 0.4)]
    return Sum([Product(pair) for pair in zip(cases(), coins, strict=True)], [1, 2, 1])


def dense_block():
    """Its zero weight makes a sum faint."""
    shared = cases()
    block = [Sum(shared, weights) for weights in ([1, 2, 0], [3, 1, 1])]
    return Sum([Product([each, Bernoulli(2, p)]) for each, p in zip(block, (0.2, 0.7), strict=True)], [1, 2])


def cells():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(3, size=ROWS), rng.normal(size=ROWS), rng.integers(2, size=ROWS)])
    return np.where(rng.random(x.shape) < 0.3, NAN, x)


def first_step(optimizer, params, x):
    return optimizer.update(params, optimizer.init(params), x)[0]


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
    "marginals": lambda c, p, x: jspn.marginals(c, p, x)[:, ::2],  # a real variable has NaN
    "mean": jspn.mean,
    "variance": jspn.variance,
    "covariance": jspn.covariance,
    "quantile": lambda c, p, x: jspn.quantile(c, p, 0.37, x),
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
    "stochastic": lambda c, p, x: first_step(jspn.stochastic(jspn.cccp(c, 0), 0.3), p, x),
    "optimizer": lambda c, p, x: first_step(jspn.optimizer(c, optax.sgd(0.1)), p, x),
}


def along_a_line(function, circuit, params, x):
    """A random sum of the results, as a function of t. It leaves out −∞, which is a zero, but a NaN spoils it."""
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), params)
    shift = rng.normal(size=x.shape) * [variable.kind == "real" for variable in circuit.variables]

    def of(t):
        moved = jax.tree.map(lambda leaf, change: leaf + t * change, params, direction)
        results = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(function(circuit, moved, x + t * shift))])
        return jnp.where(results == -jnp.inf, 0, results) @ np.random.default_rng(2).normal(size=len(results))

    return of


def check_contract(function, node, x):
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        of = jax.jit(along_a_line(function, *(node if isinstance(node, jspn.Model) else jspn.build(node)), x))
        before, now, after = np.asarray(jax.vmap(of)(jnp.array([-STEP, 0, STEP])))
        # Forward over reverse gives both modes' first derivatives, and the second.
        (value, reverse), (forward, second) = jax.jit(lambda t: jax.jvp(jax.value_and_grad(of), (t,), (1.0,)))(0.0)
    assert np.isfinite([before, now, after, value, forward, reverse, second]).all()
    assert abs(after - before) > 1e-8
    assert_close(value, now, 1e-10)
    assert_close([forward, reverse], [(after - before) / (2 * STEP)] * 2, 1e-5)
    assert_close(second, (after - 2 * now + before) / STEP**2, 1e-3)


def test_a_nan_breaks_the_contract():
    with pytest.raises(AssertionError):
        check_contract(lambda c, p, x: p.log_weights.at[0].set(NAN), Bernoulli(0, 0.3), np.zeros((1, 1)))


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
    "log_value": jspn.log_value,
    "event_log_prob": lambda c, p, x: jspn.event_log_prob(
        c, p, dict.fromkeys(range(7), Interval(0.5, 2.5)) | {0: Interval(-1, 1)}
    ),
}


@pytest.mark.parametrize("name", OF_FAMILIES)
def test_every_family(name):
    check_contract(OF_FAMILIES[name], families(), cells_of_families())


@pytest.mark.parametrize("name", CONTRACT)
def test_the_contract(name):
    check_contract(CONTRACT[name], mixture(), cells())


@pytest.mark.parametrize("name", ["log_value", "expected_counts", "normalize"])
def test_a_dense_block(name):
    check_contract(CONTRACT[name], dense_block(), cells())


def test_ties_and_soft_evidence():
    def answers(circuit, params, x):
        soft = jspn.Soft(jnp.sin(params.log_weights[:8].reshape(1, 4, 2)))
        return jspn.log_value(circuit, params, x), jspn.log_value(circuit, params, soft)

    x = np.resize(cells()[:, 2], (ROWS, 4))
    with jax.enable_x64():
        model = jspn.hmm(x, 2)
    check_contract(answers, model, x)


def test_adaptive_columns():
    def answers(circuit, params, x):
        x = jnp.where(x > 2, x + 30, x)  # in a tail, where the density has a slope
        return jspn.log_value(circuit, params, x), jspn.quantile(circuit, params, 0.37, x)

    with jax.enable_x64():
        model = jspn.chow_liu(cells()[:60, :2], variables="adaptive")
    check_contract(answers, model, cells()[60:, :2])


def derivatives(of):
    """The first and the second, in every order of the two modes."""

    def forward(function):
        return lambda t: jax.jvp(function, (t,), (jnp.ones_like(t),))[1]

    modes = forward, jax.grad
    return jax.jit(
        lambda t: ([mode(of)(t) for mode in modes], [outer(inner(of))(t) for outer in modes for inner in modes])
    )(0.0)


@pytest.mark.parametrize("rows", [3, 65 * 256 + 1])
def test_every_order_of_modes(rows):
    """The residuals are exactly 0, so all the curvature comes through cotangents of 0."""
    circuit, params = jspn.build(Product([Gaussian(0, 1.0, 2.0), Bernoulli(1, 0.3)]))
    x = np.resize([[0.5, NAN], [2.0, 1], [NAN, 0]], (rows, 2))

    def of(t):
        values = jspn.log_value(circuit, jax.tree.map(lambda leaf: leaf + t, params), x)
        return ((values - jax.lax.stop_gradient(values)) ** 2).mean() + values.mean()

    slopes = 1 + np.nan_to_num((x[:, 0] - 1) / 4 + (x[:, 0] - 1) ** 2 / 4 - 1)
    curvatures = np.nan_to_num(-1 / 4 - (x[:, 0] - 1) - (x[:, 0] - 1) ** 2 / 2)
    first, second = derivatives(of)
    assert_close(first, [slopes.mean()] * 2, 1e-4)
    assert_close(second, [(2 * slopes**2 + curvatures).mean()] * 4, 1e-4)


def test_reverse_mode_outside_vmap():
    circuit, params = jspn.build(Categorical(0, [1, 3]))
    each = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), params)
    scores = jax.vmap(lambda p, row: jspn.log_prob(circuit, p, row))
    gradient = jax.grad(lambda p: scores(p, jnp.array([[0], [1], [NAN]])) @ jnp.array([1.0, 2, 3]))(each)
    assert_close(gradient.log_weights, [[0.75, -0.75], [-0.5, 0.5], [0, 0]])


def test_concrete_rows_have_second_derivatives_outside_jit():
    circuit, params = jspn.build(Categorical(0, [1, 3]))
    curvature = jax.jacrev(jax.grad(lambda y: jspn.objective(circuit, params._replace(log_weights=y), [[0]] * 300)))
    assert_close(curvature(params.log_weights), np.array([[-1, 1], [1, -1]]) * 3 / 16)


def test_a_tiny_total_in_a_dense_block():
    cases = [Indicator(0, 0), Indicator(0, 1)]
    circuit, params = jspn.build(Sum([Sum(cases, [1, 1e-21]), Sum(cases, [1, 3e-21])]))
    direction = np.float32([0, 1, 0, 0, 0, 0])
    first, second = derivatives(
        lambda t: jspn.log_value(circuit, jspn.Params(params.log_weights + t * direction, {}), [1])
    )
    assert_close([*first, *second], [1 / 4] * 2 + [3 / 16] * 4, 1e-4)


def test_gamma_draws_have_unbiased_derivatives():
    circuit, params = jspn.build(Gamma(0, 2.0, 2.0))

    def mean_square(t):  # 1 + 1/shape
        leaves = {"Gamma": params.leaves["Gamma"] | {"log_shape": params.leaves["Gamma"]["log_shape"] + t}}
        return (jspn.sample(circuit, params._replace(leaves=leaves), key(), 20_000) ** 2).mean()

    assert_close(jax.jit(lambda t: jax.jvp(jax.grad(mean_square), (t,), (1.0,)))(0.0), [-0.5, 0.5], 0.04)


SAMPLED = {
    "entropy": lambda c, p, q: jspn.entropy(c, p, num_samples=40_000),
    "kl_divergence": lambda c, p, q: jspn.kl_divergence(c, p, q, num_samples=40_000),
    "mutual_information": lambda c, p, q: jspn.mutual_information(c, p, 0, 1, num_samples=40_000),
}


@pytest.mark.parametrize("name", SAMPLED)
def test_a_sampled_measure_has_unbiased_derivatives(name):
    """The oracle integrates over a grid with SciPy."""
    circuit, params = jspn.build(Sum([Product([Bernoulli(0, p), Gaussian(1, 2 * p, 1)]) for p in (0.2, 0.9)]))
    grid, width = np.linspace(-12, 14, 2601), 0.01

    def joint(t):
        first = np.outer([0.8, 0.2], stats.norm.pdf(grid, 0.4))
        mass = first + np.exp(t) * np.outer([0.1, 0.9 * np.exp(t)], stats.norm.pdf(grid, 1.8 + t))
        return mass / mass.sum() / width

    def exact(t):
        p = joint(t)
        other = {"entropy": 1, "kl_divergence": joint(0), "mutual_information": np.outer(p.sum(1) * width, p.sum(0))}
        return special.rel_entr(p, other[name]).sum() * width * (-1 if name == "entropy" else 1)

    def sampled(t):
        gaussians = params.leaves["Gaussian"] | {"mean": params.leaves["Gaussian"]["mean"] + t * np.float32([0, 1])}
        moved = jspn.Params(params.log_weights + t * np.float32([0, 0, 0, 1, 0, 1]), {"Gaussian": gaussians})
        return SAMPLED[name](circuit, moved, params).value

    before, now, after = (exact(0.5 + t) for t in (-1e-3, 0, 1e-3))
    slope, curvature = jax.jit(lambda t: jax.jvp(jax.grad(sampled), (t,), (1.0,)))(0.5)
    assert_close([slope, curvature], [(after - before) / 2e-3, (after - 2 * now + before) / 1e-6], 0.03)


def test_an_exact_divergence_has_a_gradient_beside_zeros():
    def divergence(circuit, params, x):
        return jspn.kl_divergence(circuit, params, elsewhere(params)).value + jspn.entropy(circuit, params).value

    bins = jspn.Histogram(1, [0, 1, 2, 3], [1, 0, 2])
    cases = [Product([Indicator(0, 0), Gaussian(1, 0.0, 1.0)]), Product([Indicator(0, 1), bins])]
    check_contract(divergence, Sum(cases, [1, 2]), np.zeros((1, 2)))


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_keeps_codes_apart(dtype):
    circuit, _ = jspn.build(Categorical(0, np.ones(2100)))
    params = jspn.Params(jnp.where(jnp.arange(2100) == 2051, 0, -30).astype(dtype), {})
    assert_close(jspn.log_value(circuit, params, [[2052], [2051]]), [-30, 0])
    assert [jspn.mpe(circuit, params)[0], jspn.sample(circuit, params, key())[0]] == [2051] * 2
    assert_close(jspn.mean(circuit, params), [2051])
    stepped = jax.jit(jspn.cccp(circuit).update)(params, jnp.array([[2049]]))
    assert (stepped.log_weights.dtype, stepped.log_weights.argmax()) == (dtype, 2049)


def test_circuits_that_start_elsewhere_share_no_code():
    low, high = (jspn.build(Poisson(0, rate)) for rate in (1.0, 1000.0))
    assert low.circuit != high.circuit == jspn.build(Poisson(0, 1000.0)).circuit
    draw = jax.jit(jspn.random_params)
    rates = [draw(each.circuit, key()).leaves["Poisson"]["log_rate"][0] for each in (low, high)]
    assert_close(rates[1] - rates[0], np.log(1000))
    assert jspn.kl_divergence(*low, high).standard_error == 0
