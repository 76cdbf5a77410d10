"""The native kernel: its shortcuts against float64 in NumPy, both builds, and how JAX's transformations reach it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jspn
from jspn.engine.native import builds, call
from tests import oracles
from tests.oracles import assert_close, hidden_chain

pytestmark = pytest.mark.usefixtures("native")
NAN, KEY = np.nan, jax.random.key(0)


@pytest.fixture(scope="module", params=["baseline", "avx2"])
def build(request):
    """Each build, under a name of its own."""
    if not builds.is_built() or request.param not in ("baseline", builds.best_build()):
        pytest.skip("this machine cannot run it")
    name = f"jspn_{request.param}"
    jax.ffi.register_ffi_target(name, builds.module_of(request.param).handler(), platform="cpu")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(call, "TARGET", name)
        jax.clear_caches()
        yield


def with_gaps(x, rng):
    """In the last rows only, so that some strips are complete."""
    return np.where((rng.random(x.shape) < 0.2) & (np.arange(len(x)) > 0.7 * len(x))[:, None], NAN, x)


def responsibilities(log_densities):
    """Of an even mixture, from (rows, components, columns) with NaN at missing cells."""
    joint = np.nansum(log_densities, 2) - np.log(log_densities.shape[1])
    return special.logsumexp(joint, 1), special.softmax(joint, 1)


@pytest.mark.parametrize("is_double", [False, True])
@pytest.mark.parametrize("components, columns, rows", [(3, 5, 7), (11, 7, 300), (70, 530, 150)])
def test_a_mixture_of_bits(build, components, columns, rows, is_double):
    rng = np.random.default_rng(0)
    p = rng.uniform(0.4, 0.6, (components, columns))
    x, weight = with_gaps(rng.integers(2, size=(rows, columns)), rng), rng.uniform(0, 2, rows)
    log_prob, share = responsibilities(np.log(np.where(x[:, None] == 1, p, 1 - p)) + 0 * x[:, None])
    with jax.enable_x64(is_double):
        model = jspn.build(jspn.Sum(jspn.Product(jspn.Bernoulli(*each) for each in enumerate(own)) for own in p))
        found, tolerance = jspn.expected_counts(*model, jspn.Batch(x, weight)), 1e-11 if is_double else 2e-4
        assert_close(jspn.log_prob(*model, x), log_prob, tolerance)
        assert_close(jspn.marginals(*model, x)[..., 1], np.where(np.isnan(x), share @ p, x), tolerance)
    ones = np.einsum("r,rk,rkv->kv", weight, share, np.where(np.isnan(x[:, None]), p, x[:, None]))
    assert_close(np.asarray(found.counts)[1 : 2 * p.size : 2].reshape(p.shape), ones, tolerance)
    assert_close(np.asarray(found.counts)[2 * p.size :], weight @ share, tolerance)


def test_a_small_count_beside_a_large_one_is_exact(build):
    parts = [jspn.Product(jspn.Bernoulli(v, p) for v in range(4)) for p in (1 - 1e-6, 0.5)]
    model, x = jspn.build(jspn.Sum(parts)), np.array([[1, 1, 1, 1]] * 127 + [[0, 0, 0, 1]])
    expected = (1e-6) ** 3 / 0.5**4
    assert_close(jspn.expected_counts(*model, x).counts[0] / expected, 1, 1e-4)


@pytest.mark.parametrize("case", ["near", "a narrow leaf", "a far cell"])
@pytest.mark.parametrize("components, columns", [(20, 6), (70, 67)])
def test_a_mixture_of_gaussians(build, components, columns, case):
    rng = np.random.default_rng(0)
    mean, std = rng.normal(0, 0.3, (components, columns)), rng.uniform(0.8, 1.2, (components, columns))
    x = with_gaps(rng.normal(size=(200, columns)), rng)
    mean[0, 1], std[0, 1] = (3, 0.01) if case == "a narrow leaf" else (0, 1)
    x[5, 2] = 33 if case == "a far cell" else 0
    leaves = np.vectorize(jspn.Gaussian)(np.arange(columns), mean, std)
    model = jspn.build(jspn.Sum(map(jspn.Product, leaves)))
    log_prob, share = responsibilities(stats.norm.logpdf(x[:, None], mean, std))
    assert_close(jspn.log_prob(*model, x), log_prob, 1e-4)
    found, z = jspn.expected_counts(*model, x).leaves["Gaussian"], (x[:, None] - mean) / std
    for own, of_cells in [(found.weight, 1 + 0 * z), (found.sums["z"], z), (found.sums["square"], z**2)]:
        assert_close(own.reshape(mean.shape), np.nansum(share[..., None] * of_cells, 0), 1e-3)
    signs = rng.normal(size=len(x))
    gradient = jax.grad(lambda p: jspn.log_value(model.circuit, p, x) @ np.float32(signs))(model.params)
    expected = np.nansum((signs[:, None] * share)[..., None] * (z**2 - 1), 0)
    assert_close(gradient.leaves["Gaussian"]["log_std"].reshape(mean.shape), expected, 1e-3)


@pytest.mark.parametrize("states", [2, 7, 13, 128])
@pytest.mark.parametrize("rarest", [1e-2, 1e-30])
def test_a_hidden_markov_model(build, states, rarest):
    """The rare emissions make the matrix products underflow, where some transitions are impossible."""
    rng = np.random.default_rng(0)
    x, transition = rng.integers(3, size=(70, 9)), np.triu(rng.uniform(0.5, 1, (states, states)))
    emission = np.where(rng.random((states, 3)) < 0.5, rarest, 1)
    transition, emission = (each / each.sum(1, keepdims=True) for each in (transition, emission))
    circuit, params = jspn.hmm(x, states)
    params = jspn.set_params(circuit, params, "transition", weights=transition)
    params = jspn.set_params(circuit, params, "emission", probs=emission)
    params = jspn.set_params(circuit, params, "start", weights=np.full(states, 1 / states))
    with np.errstate(divide="ignore"):
        steps, seen = np.log(transition), np.log(emission).T[x.T]
    forward, backward = [seen[0] - np.log(states)], [np.zeros_like(seen[0])]
    for own, later in zip(seen[1:], seen[:0:-1], strict=True):
        forward.append(special.logsumexp(forward[-1][..., None] + steps, 1) + own)
        backward.insert(0, special.logsumexp(steps + (backward[0] + later)[:, None], 2))
    log_prob = special.logsumexp(forward[-1], 1)
    pairs = np.array(forward[:-1])[..., None] + steps + (seen[1:] + backward[1:])[:, :, None] - log_prob[:, None, None]
    assert_close(jspn.log_prob(circuit, params, x), log_prob, 1e-4)
    counts = jspn.expected_counts(circuit, params, x).counts
    found = jspn.get_params(circuit, params._replace(log_weights=jnp.log(counts)), "transition")["weights"]
    assert_close(found, np.exp(pairs).sum((0, 1)), 1e-3)


@pytest.fixture(scope="module")
def chain():
    return jspn.build(hidden_chain(9, 6))


X = np.where(
    np.random.default_rng(0).random((3000, 9)) < 0.3, NAN, np.random.default_rng(1).integers(2, size=(3000, 9))
)


def calls_in(function, *arguments):
    return [
        line
        for line in jax.jit(function).lower(*arguments).as_text().splitlines()
        if "@jspn_" in line and "custom_call" in line
    ]


def test_an_update_is_one_call_but_an_export_has_none(chain):
    update = jspn.cccp(chain.circuit).update
    assert len(calls_in(update, chain.params, X)) == 1
    exported = jax.export.export(jax.jit(update))(chain.params, X)
    assert "custom_call" not in exported.mlir_module()
    assert_close(exported.call(chain.params, X).log_weights, update(chain.params, X).log_weights, 1e-4)


def test_indicators_of_very_many_values_are_left_to_xla():
    """The kernel would lay out 5,000² entries for them, and half as many if their sums were folded into tables."""
    values = np.random.default_rng(0).permutation(5000).reshape(-1, 2)
    model = jspn.build(jspn.Sum(jspn.Sum(jspn.Indicator(0, int(value)) for value in own) for own in values))
    assert not calls_in(lambda x: jspn.log_value(*model, x), np.zeros((3, 1)))


def test_vmap_over_rows_or_parameters_is_one_call(chain):
    circuit, params = chain
    own = jax.vmap(lambda key: jspn.random_params(circuit, key))(jax.random.split(KEY, 5))
    by_rows, by_both = (jax.vmap(lambda p, x: jspn.log_value(circuit, p, x), (axis, 0)) for axis in (None, 0))
    (of_rows,), (of_both,) = calls_in(by_rows, params, X[:5]), calls_in(by_both, own, X[:5])
    assert "tensor<1x5x9xi8>" in of_rows and "tensor<5x1x9xi8>" in of_both
    expected = [[oracles.log_value(circuit, weights, row)[0] for row in X[:5]] for weights in own.log_weights]
    assert_close(by_both(own, X[:5]), np.diag(expected))
    assert_close(jax.vmap(by_rows, (0, None))(own, X[:5]), expected)
    assert_close(
        jax.vmap(jax.vmap(lambda p, x: jspn.log_value(circuit, p, x), (0, None)), (None, 0))(own, X[:5]).T, expected
    )


@pytest.mark.parametrize("query", [jspn.marginals, jspn.mpe, lambda *model: jspn.expected_counts(*model).counts])
def test_vmap_of_a_cond_on_each_row(chain, query):
    def answer(x):
        return jax.lax.cond(jnp.isnan(x[0, 0]), lambda: query(*chain, x), lambda: -query(*chain, x))

    batches = X[:12].reshape(4, 3, 9)
    expected = [query(*chain, x) * (1 if np.isnan(x[0, 0]) else -1) for x in batches]
    assert_close(jax.jit(jax.vmap(answer))(batches), np.array(expected))


def test_a_result_repeats_bit_for_bit(chain):
    counts = jax.jit(lambda x: jspn.expected_counts(*chain, x).counts)
    assert len({np.asarray(counts(np.tile(X, (4, 1)))).tobytes() for _ in range(20)}) == 1


@pytest.mark.parametrize("root", [hidden_chain(9, 6), oracles.random_dag(1), oracles.on_a_vtree(0)])
def test_a_key_gives_the_same_draws_in_an_export(root):
    model = jspn.build(root)
    draw = jax.jit(lambda key: jspn.sample(*model, key, 500))
    drawn = np.asarray(draw(KEY))
    assert (jax.export.export(draw)(KEY).call(KEY) == drawn).all(1).mean() > 0.99 and drawn.std(0).max() > 0.2


def test_one_row_is_checked_as_many_are(example):
    circuit, params = example
    assert jspn.log_prob(circuit, params, [1, 0]).shape == () and jspn.log_prob(circuit, params, [[1, 0]]).shape == (1,)
    assert_close(jspn.log_prob(circuit, params._replace(log_weights=params.log_weights + 1), [1, 0]), np.log(0.09))
    with pytest.raises(jspn.DataError, match="row 0, column 1"):
        jspn.log_prob(circuit, params, [1, 2])
    with pytest.raises(jspn.StructureError, match=r"log_weights\[3\] is nan"):
        jspn.log_prob(circuit, params._replace(log_weights=params.log_weights.at[3].set(NAN)), [1, 0])
    with pytest.raises(jspn.StructureError):
        jspn.log_prob(circuit, params._replace(log_weights=params.log_weights - np.inf), [1, 0])
