"""One contract for every family, against SciPy. All share a circuit, so that it compiles once."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jspn
from jspn.model.inspect import Nodes
from tests.oracles import assert_close, assert_never_falls, distribution

LEAVES = [
    jspn.Gaussian(0, 1.5, 0.7),
    jspn.LogNormal(1, 0.3, 0.5),
    jspn.Poisson(2, 4.2),
    jspn.Binomial(3, 9, 0.35),
    jspn.Geometric(4, 0.3),
    jspn.Exponential(5, 0.8),
    jspn.Gamma(6, 2.5, 1.5),
    jspn.Uniform(7, -1.0, 3.0),
    jspn.Histogram(8, [0, 1, 3, 4], [0.2, 0.35, 0.1]),
    jspn.Histogram(9, [0, 5], [0.2]),
    jspn.Geometric(10, 0.6, start=1),
    jspn.DiscreteLogistic(11, 9, 3.2, 1.5),
    jspn.DiscreteLogistic(12, 20, 18.0, 4.0),
]
each_leaf = pytest.mark.parametrize("leaf", LEAVES, ids=lambda leaf: type(leaf).__name__)


@pytest.fixture(scope="module")
def model():
    return jspn.build(jspn.Product(LEAVES))


@pytest.fixture(scope="module")
def rows():
    return np.column_stack([distribution(leaf).rvs(size=500, random_state=leaf.variable) for leaf in LEAVES])


def log_density(leaf, x):
    return (distribution(leaf).logpmf if leaf.kind == "count" else distribution(leaf).logpdf)(x)


def test_densities(model):
    for leaf in LEAVES:
        values = [0, 1, 2, 3, 9] if leaf.kind == "count" else [-2, 1e-3, 0.5, 1, 2.7, 40]
        x = np.full((len(values), len(LEAVES)), np.nan)
        x[:, leaf.variable] = values
        assert_close(jspn.log_prob(*model, x), log_density(leaf, values))


@pytest.mark.slow
def test_moments_modes_and_intervals(model):
    assert_close(jspn.mean(*model), [distribution(leaf).mean() for leaf in LEAVES])
    assert_close(jspn.variance(*model), [distribution(leaf).var() for leaf in LEAVES])
    modes = jspn.mpe(*model)
    for leaf in LEAVES:
        law, is_count = distribution(leaf), leaf.kind == "count"
        assert (
            log_density(leaf, modes[leaf.variable])
            >= log_density(leaf, np.arange(0, 10, 1 if is_count else 0.01)).max() - 1e-5
        )
        for low, high in [(1, 2), (-np.inf, 1), (3, np.inf), (-5, -4)]:
            probability = np.exp(jspn.event_log_prob(*model, {leaf.variable: jspn.Interval(low, high)}))
            assert_close(probability, law.cdf(high) - law.cdf(low - is_count))
    assert_close(jspn.event_log_prob(*model, {0: jspn.Interval(20)}), distribution(LEAVES[0]).logsf(20))


def test_samples_fit(model):
    draws = jspn.sample(*model, jax.random.key(0), 20_000)
    for leaf in LEAVES:
        x, law = draws[:, leaf.variable], distribution(leaf)
        jitter = np.random.default_rng(0).random(len(x)) * law.pmf(x) if leaf.kind == "count" else 0
        assert stats.kstest(law.cdf(x) - jitter, "uniform").pvalue > 1e-3, leaf


def test_one_step_of_cccp_is_maximum_likelihood(model, rows):
    start = jspn.random_params(model.circuit, jax.random.key(0))
    fitted, x = Nodes(model.circuit, jspn.cccp(model.circuit, 0).update(start, rows)).leaf, rows.T
    shape, _, scale = stats.gamma.fit(x[6], floc=0)
    expected = [
        (x[0].mean(), x[0].std()),
        (np.log(x[1]).mean(), np.log(x[1]).std()),
        (x[2].mean(),),
        (9, x[3].mean() / 9),
        (1 / (1 + x[4].mean()), 0),
        (1 / x[5].mean(),),
        (shape, 1 / scale),
        (-1, 3),
    ]
    for variable, values in enumerate(expected):
        assert_close(list(vars(fitted(variable)).values())[1:], values, 1e-4)
    assert_close(fitted(8).densities, np.histogram(x[8], [0, 1, 3, 4], density=True)[0])


def test_gradients_equal_finite_differences(model, rows):
    x = np.where(np.random.default_rng(0).random(rows.shape) < 0.2, np.nan, rows)
    gradient = jspn.mean_gradient(*model, jspn.expected_counts(*model, x)).leaves

    def objective(name, key, step):
        leaves = model.params.leaves
        moved = leaves | {name: leaves[name] | {key: np.asarray(leaves[name][key], float) + step}}
        nodes = Nodes(model.circuit, model.params._replace(leaves=moved))
        return sum(log_density(nodes.leaf(v), column[~np.isnan(column)]).sum() for v, column in enumerate(x.T)) / len(x)

    for name, arrays in gradient.items():
        for key, values in arrays.items():
            step = np.random.default_rng(1).normal(size=values.shape) * 1e-5
            assert_close(
                (values * step).sum() * 1e5, (objective(name, key, step) - objective(name, key, -step)) / 2e-5, 1e-4
            )


@pytest.mark.parametrize(
    "make", [jspn.pgd, jspn.eg, jspn.sma, lambda circuit: jspn.optimizer(circuit, optax.adamw(0.03))]
)
@pytest.mark.slow
def test_the_gradient_rules_train_every_free_parameter(model, rows, make):
    start = jspn.random_params(model.circuit, jax.random.key(0))
    result = jspn.fit(make(model.circuit), start, rows, max_iter=5, devices=())
    assert_never_falls(result.history.train)
    assert all(
        (old != new).any()
        for old, new in zip(jax.tree.leaves(start.leaves), jax.tree.leaves(result.params.leaves), strict=True)
    )


@each_leaf
@pytest.mark.slow
def test_closed_forms_of_information(leaf):
    leaf = type(leaf)(0, *list(vars(leaf).values())[1:])
    circuit, params = jspn.build(leaf)
    other = jax.tree.map(lambda p: p * 0.8 + 0.1, params)
    p, q = (
        jax.tree.map(lambda a: jnp.asarray(a)[0], circuit.leaf_sets[0].fixed | own.leaves[type(leaf).__name__])
        for own in (params, other)
    )
    moved = Nodes(circuit, other).leaf(0)
    if type(leaf) not in (jspn.Poisson, jspn.Binomial):
        assert_close(leaf.entropy(p), distribution(leaf).entropy())
    if type(leaf) is not jspn.Gamma:
        x = distribution(leaf).ppf((np.arange(200_000) + 0.5) / 200_000)
        assert_close(leaf.divergence(p, q), (log_density(leaf, x) - log_density(moved, x)).mean(), 1e-4)


def test_large_counts_and_shapes_keep_their_digits():
    leaves = [jspn.Poisson(0, 1e6), jspn.Binomial(1, 100_000, 0.3), jspn.Gamma(2, 1e5, 1e3), jspn.Binomial(3, 2, 1.0)]
    x = np.where(np.eye(4), [1_000_500, 30_100, 100.2, 1], np.nan)
    assert_close(
        jspn.log_prob(*jspn.build(jspn.Product(leaves)), x),
        [log_density(leaf, x[i, i]) for i, leaf in enumerate(leaves)],
        2e-4,
    )


def test_cccp_climbs_to_the_best_discrete_logistic():
    """Also where one end or one value has all the cells, and there is no best one."""
    rng = np.random.default_rng(0)
    spread = np.clip(np.round(rng.logistic([20, 250, 3], [30, 4, 0.3], (400, 3))), 0, 255)
    x = np.column_stack([spread, np.zeros(400), np.full(400, 7), 255 * rng.integers(2, size=400)])
    circuit, params = jspn.build(jspn.Product([jspn.DiscreteLogistic(v, 255, 128.0, 40.0) for v in range(6)]))
    result = jspn.fit(jspn.cccp(circuit, 0), params, x, max_iter=100, tol=0, devices=())
    assert_never_falls(result.history.train)
    fitted = Nodes(circuit, result.params).leaf
    for v, start in enumerate([(20, 30), (250, 4), (3, 0.3)]):

        def loss(numbers, v=v):
            return -log_density(jspn.DiscreteLogistic(0, 255, *numbers), x[:, v]).mean()

        assert_close(
            [fitted(v).location, fitted(v).scale], optimize.minimize(loss, start, method="Nelder-Mead").x, 5e-3
        )
    assert log_density(fitted(3), 0) > -0.02 and log_density(fitted(4), 7) > -0.02 and log_density(fitted(5), 0) > -0.9


@dataclass(frozen=True, eq=False)
class Laplace(jspn.Family):
    centre: float

    def pack(self, column):
        return {"centre": self.centre}, {}

    @classmethod
    def log_density(cls, p, x):
        return -jnp.abs(x - p["centre"]) - jnp.log(2)


def test_a_family_from_outside(tmp_path):
    jspn.save(tmp_path / "model", *jspn.build(Laplace(0, 0.0)))
    circuit, params = jspn.load(tmp_path / "model")
    result = jspn.fit(jspn.sma(circuit), params, [[1.0], [2.0], [9.0]], devices=())
    assert_close(result.params.leaves["Laplace"]["centre"], [2.0], 0.02)
    with pytest.raises(NotImplementedError, match=r"Laplace does not define maximize"):
        jspn.cccp(circuit).update(params, [[1.0]])
