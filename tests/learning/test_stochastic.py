"""Mini-batches, and the choice of smoothing."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jspn
from tests import oracles
from tests.limits import limit_resident_bytes
from tests.oracles import assert_close

X = (np.random.default_rng(0).random((400, 2)) < [0.2, 0.7]).astype(np.int8)


def test_stepwise_em_averages_the_counts(example):
    circuit, params = example
    em = jspn.stochastic(jspn.cccp(circuit, 0), optax.linear_schedule(0.5, 0.25, 1))
    state, counts = em.init(params), oracles.counts(circuit, params.log_weights, [np.nan] * 2)
    for rate, batch in [(0.5, X[:10]), (0.25, X[10:20])]:
        counts = (1 - rate) * counts + rate * oracles.counts(circuit, params.log_weights, batch) / 10
        params, state = em.update(params, state, batch)
        pairs = counts.reshape(-1, 2)
        assert_close(np.exp(params.log_weights), (pairs / pairs.sum(1, keepdims=True)).ravel())


@pytest.mark.parametrize(("rule", "step"), [(jspn.pgd, 0.2), (jspn.eg, 0.5), (jspn.sma, 2.0), (jspn.cccp, 0.5)])
def test_each_rule_reaches_the_optimum_on_mini_batches(rule, step, example):
    optimizer = jspn.stochastic(rule(example.circuit), optax.linear_schedule(step, step / 50, 100))
    result = jspn.fit(optimizer, example.params, X, batch_size=40, max_iter=10, tol=0, devices=())
    shares = np.unique(X, axis=0, return_counts=True)[1] / len(X)
    assert oracles.objective(example.circuit, result.params.log_weights, X) > shares @ np.log(shares) - 0.01


def test_the_smoothing_that_fits_validation_is_chosen():
    coin = jspn.build(jspn.Bernoulli(0, 0.01))
    # Three heads and a smoothing of 1 give 4/5, which is the share of heads in validation.
    smoothing, result = jspn.choose_smoothing(*coin, [[1]] * 3, [[1]] * 4 + [[0]], [0.01, 1.0, 20.0])
    assert smoothing == 1.0
    assert_close(np.exp(result.params.log_weights), [0.2, 0.8])


@pytest.mark.parametrize("start", [None, 0])
def test_an_epoch_takes_every_batch_once(example, start):
    """An optimizer may set its state up in its first step."""
    seen = []

    def update(params, state, batch):
        total = (0 if state is None else state) + batch.weight @ batch.x[:, 0]
        jax.debug.callback(seen.append, total)
        return params, total

    counter = jspn.Optimizer(lambda params: start, update, example.circuit)
    jspn.fit(counter, example.params, X, batch_size=11, max_iter=1)
    assert (len(seen), max(seen)) == (37, X[:, 0].sum())


@dataclass(frozen=True, eq=False)
class Plain(jspn.Family):
    """A user's Gaussian, which does not say what statistics it expects."""

    mean: float
    std: float

    def pack(self, column):
        return {"mean": self.mean, "log_std": np.log(self.std)}, {}

    @classmethod
    def log_density(cls, p, x):
        return jspn.Gaussian.log_density(p, x)

    @classmethod
    def statistics(cls, p, x):
        return {"x": x, "square": x**2}

    @classmethod
    def maximize(cls, p, means, weight, smoothing):
        return {"mean": means["x"], "log_std": jnp.log(means["square"] - means["x"] ** 2 + 1e-6) / 2}


class Centred(Plain):
    statistics, maximize = jspn.Gaussian.statistics, jspn.Gaussian.maximize


LEAVES = [
    jspn.Gaussian(0, 1, 2),
    jspn.LogNormal(1, 0, 1),
    jspn.Gamma(2, 2, 1),
    jspn.Exponential(3, 1),
    jspn.Histogram(4, [0, 2, 3, 50], [0.2, 0.2, 0.01]),
    Plain(5, 0, 1),
    jspn.Poisson(6, 2),
    jspn.Geometric(7, 0.3),
    jspn.Binomial(8, 40, 0.2),
]


@pytest.mark.slow
def test_steps_of_one_over_t_pool_all_batches():
    """Whatever each batch weighs and lacks, as long as the flows do not depend on the parameters."""
    (circuit, params), rng = jspn.build(jspn.Product(LEAVES)), np.random.default_rng(0)
    x = np.column_stack([rng.gamma(3, size=(60, 6)), rng.poisson(3, (60, 3))]).astype(np.float32)
    x[20:][rng.random((40, 9)) < 0.3] = np.nan
    weight, rule = np.float32(rng.random(60) * np.repeat([1, 9, 0.2], 20)), jspn.cccp(circuit, 0)
    em = jspn.stochastic(rule, lambda count: 1 / (count + 1))
    batches = jspn.Batch(x.reshape(3, 20, 9), weight.reshape(3, 20))
    (pooled, _), _ = jax.lax.scan(
        lambda both, batch: (em.update(*both, batch), None), (params, em.init(params)), batches
    )
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), pooled, rule.update(params, jspn.Batch(x, weight)))


@pytest.mark.parametrize("leaf", LEAVES[:5] + LEAVES[6:], ids=lambda leaf: type(leaf).__name__)
def test_the_expected_statistics_give_the_leaf_back(leaf):
    free, fixed = jax.tree.map(jnp.float32, leaf.pack(jspn.Variable(kind=leaf.kind)))
    best = leaf.maximize(free | fixed, leaf.expected_statistics(free | fixed), jnp.float32(1), jnp.float32(0))
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), best, free | leaf.normalize(free | fixed))


@pytest.mark.parametrize(("family", "least"), [(jspn.Gaussian, 0.7), (Plain, 0.7), (Centred, 0.05)])
def test_a_rare_component_survives(family, least):
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.normal(0, 1, 4950), rng.normal(8, 1, 50)])[:, None]
    circuit, truth = jspn.build(jspn.Sum([family(0, 0.0, 1.0), family(0, 8.0, 1.0)], [0.99, 0.01]))
    result = jspn.fit(
        jspn.stochastic(jspn.cccp(circuit), 0.05), truth, x, batch_size=256, max_iter=3, tol=0, devices=()
    )
    leaves = result.params.leaves[family.__name__]
    assert np.exp(leaves["log_std"]).min() > least
    assert_close(leaves["mean"], [0, 8], 0.1)


def test_an_empty_batch_changes_nothing(example):
    em = jspn.stochastic(jspn.cccp(example.circuit, 1e-6), 0.5)
    params, _ = jax.jit(em.update)(example.params, em.init(example.params), jspn.Batch(X[:4], jnp.zeros(4)))
    assert_close(params.log_weights, example.params.log_weights, 1e-4)


@pytest.mark.parametrize("room", [2**25, 2000])
@pytest.mark.parametrize(
    "make", [lambda c: jspn.stochastic(jspn.cccp(c), 0.02), lambda c: jspn.optimizer(c, optax.sgd(0.05))]
)
def test_mini_batches_respect_row_weights(make, room, monkeypatch):
    """With little room, the one heavy row has a window of its own."""
    limit_resident_bytes(monkeypatch, room)
    circuit, params = jspn.build(jspn.Bernoulli(0, 0.2))
    rows = jspn.Batch([[0]] * 999 + [[1]], [1] * 999 + [999])
    result = jspn.fit(make(circuit), params, rows, batch_size=50, max_iter=12, tol=0)
    assert_close(np.exp(jspn.log_prob(circuit, result.params, [1])), 0.5, 0.05)


def test_stochastic_keeps_the_axis_of_its_rule(example):
    em, x = jspn.stochastic(jspn.cccp(example.circuit, axis_name="rows"), 0.5), X[:6]
    state = em.init(example.params)
    copies, _ = jax.vmap(em.update, (None, None, 0), axis_name="rows")(example.params, state, x.reshape(2, 3, 2))
    assert_close(copies.log_weights, [em.update(example.params, state, x)[0].log_weights] * 2)


@pytest.mark.parametrize(
    "steps",
    [
        optax.adam(optax.warmup_cosine_decay_schedule(0.0, 0.2, 5, 80)),
        optax.adam(optax.exponential_decay(1e-9, 1, 3.0, end_value=0.2)),
        optax.MultiSteps(optax.adam(0.2), 3),
    ],
)
def test_a_warm_up_is_not_convergence(example, steps):
    result = jspn.fit(steps, example.params, [[1, 0]], circuit=example.circuit, max_iter=200)
    assert result.converged and result.history.train[-1] > -0.1


@pytest.mark.parametrize(
    "steps",
    [
        optax.noisy_sgd(0.1, key=jax.random.key(0, impl="rbg")),
        optax.adam(0.1, mu_dtype=jnp.bfloat16),
        optax.GradientTransformation(
            lambda p: None, lambda g, s, p: (jax.tree.map(lambda g: -g * (s is not None), g), jnp.int8(1))
        ),
    ],
)
def test_a_checkpoint_holds_any_state(example, steps, tmp_path):
    def run(max_iter, path):
        return jspn.fit(steps, example.params, X, circuit=example.circuit, max_iter=max_iter, tol=0, checkpoint=path)

    run(1, tmp_path / "run")
    assert_close(run(3, tmp_path / "run").history.train, run(3, None).history.train, 0)
