"""Each way to evaluate leaves equals the reference pass, with missing cells and zero weights."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jspn
from jspn.planner.program import GaussianLayer, HistogramLayer, LookupLayer, OneHotLayer
from jspn.runtime.programs import program_of
from tests import oracles
from tests.oracles import assert_close

KEY, NAN = jax.random.key(0), np.nan


@dataclass(frozen=True, eq=False)
class Cauchy(jspn.Family):
    centre: float

    def pack(self, column):
        return {"centre": self.centre}, {}

    @classmethod
    def log_density(cls, p, x):
        return -jnp.log(jnp.pi * (1 + (x - p["centre"]) ** 2))


def weights(rng, count):
    return rng.uniform(0.1, 1, count) * ((rng.random(count) > 0.1) | (np.arange(count) == 0))


def mixture(rng, leaf, columns, components):
    """Two products share the leaves of the last column."""
    products = [[leaf(v) for v in range(columns)] for _ in range(components)]
    products[1][-1] = products[0][-1]
    return jspn.Sum(map(jspn.Product, products), weights(rng, components))


def whole_tables(rng):
    return mixture(rng, lambda v: jspn.Categorical(v, weights(rng, [90, 2, 100][v])), 3, 70), (90, 2, 100)


def ragged_tables(rng):
    def leaf(v):
        is_indicator = rng.random() < 0.3
        return (
            jspn.Indicator(v, int(rng.integers(100)))
            if is_indicator
            else jspn.Categorical(v, weights(rng, rng.integers(80, 101)))
        )

    whole = jspn.Product([jspn.Categorical(v, np.ones(100) / 50) for v in range(2)])
    return jspn.Sum([mixture(rng, leaf, 2, 9), whole]), (100, 100)


def sums_of_indicators(rng):
    shared = [[jspn.Indicator(v, k) for k in range(100)] for v in range(2)]
    summed = mixture(rng, lambda v: jspn.Sum([shared[v][k] for k in rng.permutation(100)[:90]], weights(rng, 90)), 2, 6)
    return jspn.Sum([summed, jspn.Product([shared[0][99], shared[1][99]])]), (100, 100)


def gaussians(rng):
    """One leaf in three is too narrow for the matrix."""
    return mixture(rng, lambda v: jspn.Gaussian(v, rng.uniform(0, 4), rng.choice([0.05, 1, 2])), 6, 90), (4,) * 6


def wide_gaussians(rng):
    return mixture(rng, lambda v: jspn.Gaussian(v, rng.uniform(0, 4), rng.choice([0.5, 1, 2])), 6, 90), (4,) * 6


def histograms(rng):
    def leaf(v):
        bins = rng.choice([3, 40])
        return jspn.Histogram(v, np.linspace(0, rng.choice([3, 4]), bins + 1), weights(rng, bins))

    return mixture(rng, leaf, 2, 70), (5, 5)


def many_families(rng):
    makers = [
        lambda v: jspn.Poisson(v, rng.uniform(1, 9)),
        lambda v: jspn.Poisson(v, 3) if rng.random() < 0.5 else jspn.Categorical(v, weights(rng, 90)),
        lambda v: Cauchy(v, rng.normal()),
        lambda v: Cauchy(v, 1.0) if rng.random() < 0.5 else jspn.Gaussian(v, rng.normal(), 2),
    ]
    return mixture(rng, lambda v: makers[v](v), 4, 100), (9, 95, 3, 3)


WAYS = {
    whole_tables: lambda program: set(map(type, program.tables)) == {LookupLayer, OneHotLayer},
    ragged_tables: lambda program: isinstance(program.tables[-1], LookupLayer),
    sums_of_indicators: lambda program: program.source is not None and len(program.is_padding) < 20,
    gaussians: lambda program: isinstance(program.families[0], GaussianLayer),
    wide_gaussians: lambda program: isinstance(program.families[0], GaussianLayer),
    histograms: lambda program: (
        isinstance(program.families[0], HistogramLayer) and len(program.families[0].grid_leaf) == 8
    ),
    many_families: lambda program: len(program.families) == 3 and len(program.is_padding) == 100,
}


def rows_for(circuit, sizes, rng):
    """The first tile has no missing cell."""
    x = rng.uniform(0, sizes, (600, len(sizes)))
    x = np.where(circuit.schema.is_discrete, np.floor(x), x).astype(np.float32)
    x[256:][rng.random(x[256:].shape) < 0.2] = NAN
    return x


@pytest.mark.parametrize("make", WAYS)
def test_values_counts_and_gradients(make):
    rng = np.random.default_rng(0)
    root, sizes = make(rng)
    circuit, params = jspn.build(root)
    assert WAYS[make](program_of(circuit))
    x = rows_for(circuit, sizes, rng)
    expected = jspn.log_value(circuit, params, x, engine="reference")
    assert_close(jax.jit(jspn.log_value)(circuit, params, x), expected)

    x = x[np.isfinite(expected)]
    assert len(x) > 300
    gradient = jax.jit(jax.grad(lambda p: jspn.log_value(circuit, p, x, engine="reference").sum()))(params)
    statistics = jax.jit(jspn.expected_counts)(circuit, params, x)
    jax.tree.map(lambda *pair: assert_close(*pair, 3e-4), statistics.gradient, gradient)


@pytest.mark.parametrize("make", [whole_tables, ragged_tables, sums_of_indicators])
def test_queries_on_lookups(make):
    root, sizes = make(np.random.default_rng(1))
    model, evidence = jspn.build(root), np.array([NAN] * (len(sizes) - 1) + [7])
    rows, p = oracles.posterior(root, sizes, evidence)
    first = np.bincount(rows[:, 0].astype(int), p, 100)
    assert_close(jspn.marginals(*model, evidence)[0], first)
    assert_close(jspn.mean(*model, evidence), p @ rows, 1e-4)
    assert_close(np.exp(jspn.event_log_prob(*model, {0: jspn.Interval(10, 30)}, evidence)), first[10:31].sum())
    unknown = np.full(len(sizes), NAN)
    best = oracles.value(root, np.vstack([jspn.mpe(*model), unknown]), np.maximum.reduce)
    assert_close(best[0], best[1])
    likeliest = rows[p.argmax()]
    assert_close(jspn.mpe(*model, [NAN, *likeliest[1:]]), likeliest)
    assert_close(jspn.log_value(model.circuit, jspn.normalize(*model), rows[:500]), jspn.log_prob(*model, rows[:500]))
    for draws in jspn.sample(*model, KEY, 8000, evidence), jspn.sample(*model, KEY, None, np.tile(evidence, (8000, 1))):
        counts = np.bincount(np.asarray(draws[:, 0], int), minlength=100)
        assert stats.chisquare(counts[first > 0], 8000 * first[first > 0]).pvalue > 1e-4


def test_a_step_on_gaussians_is_em_in_float64():
    """The narrow component is 5,000 of its deviations from the centre."""
    rng = np.random.default_rng(0)
    mean, std = np.vstack([rng.normal(size=(39, 8)), np.full(8, 5)]), np.append(np.ones(39), 1e-3)[:, None]
    x = np.vstack([rng.normal(size=(900, 8)), rng.normal(5, 1e-3, (100, 8))]).astype(np.float32)
    leaves = [[jspn.Gaussian(v, m, s) for v, m in enumerate(own)] for own, (s,) in zip(mean, std, strict=True)]
    circuit, params = jspn.build(jspn.Sum(map(jspn.Product, leaves)))
    assert isinstance(program_of(circuit).families[0], GaussianLayer)
    joint = np.exp(stats.norm.logpdf(x[:, None].astype(float), mean, std).sum(2)) / 40
    assert_close(jspn.log_prob(circuit, params, x), np.log(joint.sum(1)), 1e-5)

    share = joint / joint.sum(1, keepdims=True)
    share /= share.sum(0)
    new_mean = share.T @ x
    new_std = np.sqrt(np.einsum("rk,rkv->kv", share, (x[:, None] - new_mean) ** 2))
    new = jspn.cccp(circuit, 0).update(params, x).leaves["Gaussian"]
    assert_close(new["mean"], new_mean.ravel())
    assert_close(new["log_std"], np.log(new_std).ravel(), 2e-4)

    flat = np.asarray(share.T @ np.ones(len(x)) / 40)
    assert_close(jspn.mean(circuit, params), flat @ mean)
    event = jspn.event_log_prob(circuit, params, {0: jspn.Interval(low=1)})
    assert_close(np.exp(event), stats.norm.sf(1, mean[:, :1], std).mean())
    slope = jax.grad(lambda p: jspn.mean(circuit, p)[0])(params).leaves["Gaussian"]["mean"]
    assert_close(slope.reshape(40, 8)[:, 0], flat)


def test_a_cell_on_a_break_is_in_the_bin_that_starts_there():
    model = jspn.build(jspn.Histogram(0, [-1, 0, 1, 2], [0.2, 0.3, 0.5]))
    x = np.array([-1.5, -1, -0.0, 0, 1, np.nextafter(np.float32(2), 0), 2])[:, None]
    assert_close(np.exp(jspn.log_prob(*model, x)), [0, 0.2, 0.3, 0.3, 0.5, 0.5, 0])


def test_a_rule_gets_only_what_it_needs():
    seen = []

    @dataclass(frozen=True, eq=False)
    class Watched(jspn.Exponential):
        @classmethod
        def statistics(cls, p, x):
            seen.append(x)
            return super().statistics(p, x)

    circuit, params = jspn.build(Watched(0, 1.0))
    jax.eval_shape(lambda p: jax.grad(jspn.objective, 1)(circuit, p, jnp.ones((3, 1))), params)
    assert not seen
    jax.eval_shape(jspn.cccp(circuit).update, params, jnp.ones((3, 1)))
    assert seen


@pytest.mark.parametrize("second", [5, NAN])
def test_tables_that_are_larger_than_the_rows(second):
    circuit, params = jspn.build(jspn.Product([jspn.Categorical(v, np.full(40_000, 0.5)) for v in range(2)]))
    statistics = jax.jit(jspn.expected_counts)(circuit, params, np.array([[3, second]]))
    assert_close(statistics.log_value, np.log(0.5 * (20_000 if np.isnan(second) else 0.5)))
    expected = np.full(40_000, 1 / 40_000) if np.isnan(second) else np.arange(40_000) == 5
    assert_close(statistics.counts, np.append(np.arange(40_000) == 3, expected), 1e-6)


def large_tables(rng):
    return mixture(rng, lambda v: jspn.Categorical(v, rng.uniform(0.1, 1, 40_000)), 2, 3), (40_000, 40_000)


@pytest.mark.parametrize("make", [large_tables, sums_of_indicators, gaussians, histograms])
def test_shards_give_the_update_of_one_device(make, two_devices):
    rng, mesh = np.random.default_rng(0), jax.sharding.Mesh(np.array(two_devices), ("rows",))
    root, sizes = make(rng)
    (circuit, params), whole, split = jspn.build(root), jax.P(), jax.P("rows")
    x, sharded = rows_for(circuit, sizes, rng), jspn.cccp(circuit, axis_name="rows")

    def on_shard(params, x):
        return sharded.update(params, x), jspn.sample(circuit, params, KEY, 2, x[0]), jspn.mpe(circuit, params, x)

    mapped = jax.shard_map(on_shard, mesh=mesh, in_specs=(whole, split), out_specs=(whole, split, split))
    x[[0, 300], 0] = x[[0, 300], 1] = NAN
    new, draws, best = jax.jit(mapped)(params, x)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-3), new, jax.jit(jspn.cccp(circuit).update)(params, x))
    assert np.isfinite(np.vstack([draws, best[:1]])).all()
