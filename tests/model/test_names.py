"""Names, ties and frozen nodes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jspn
from jspn import Bernoulli, Categorical, Gaussian, Product, Sum, named
from tests import oracles
from tests.oracles import assert_close, assert_never_falls

NAN, SIZES = np.nan, (2, 3, 2, 2)


@pytest.mark.parametrize("seed", oracles.QUICK_SEEDS)
def test_tied_circuits_against_enumeration(seed):
    root = oracles.tied_dag(seed)
    model, rows = jspn.build(root), oracles.possible_rows(root, SIZES, 30, seed)
    free = jspn.untie(*model)
    assert model.circuit.num_parameters < free.circuit.num_parameters
    for engine in ("fast", "reference"):
        assert_close(jspn.log_value(*model, rows, engine=engine), np.log(oracles.value(root, rows)))

    # Tied counts are the sums of the untied ones, which the oracle has.
    counts = oracles.counts(free.circuit, free.params.log_weights, rows)
    numbered = model.params._replace(log_weights=jnp.arange(model.circuit.num_weights, dtype=float))
    source = np.asarray(jspn.untie(model.circuit, numbered).params.log_weights, int)
    assert_close(jspn.expected_counts(*model, rows).counts, np.bincount(source, counts), 1e-4)

    evidence = np.array([NAN, NAN, rows[~np.isnan(rows[:, 2])][0, 2], NAN])
    every, probs = oracles.posterior(root, SIZES, evidence)
    assert_close(jspn.mean(*model, evidence), probs @ every)
    assert_close(jspn.marginals(*model, evidence)[1], np.bincount(every[:, 1].astype(int), probs))
    assert_close(np.exp(jspn.event_log_prob(*model, {0: 1, 3: 0}, evidence)), probs @ (every[:, 0] > every[:, 3]))
    drawn = np.ravel_multi_index(np.asarray(jspn.sample(*model, jax.random.key(0), 20_000, evidence), int).T, SIZES)
    assert_close(np.bincount(drawn, minlength=len(probs)) / 20_000, probs, 0.015)
    best = oracles.value(root, jspn.mpe(*model, evidence), np.maximum.reduce)
    assert_close(best, oracles.value(root, evidence, np.maximum.reduce))


def sensors():
    """Two sensors with the same error, which read one of two levels."""
    cases = [Product([named(f"level/{k}", Gaussian(v, 3.0 * k, 1.5)) for v in (0, 1)]) for k in (0, 1)]
    return jspn.build(named("gate", Sum(cases, [0.4, 0.6])))


def readings():
    rng = np.random.default_rng(0)
    x = rng.normal(4 * rng.integers(2, size=(200, 1)), 0.7, (200, 2))
    return np.where(rng.random(x.shape) < 0.1, NAN, x)


def test_tied_gaussians_pool_their_cells():
    (circuit, params), x = sensors(), readings()
    assert circuit.num_parameters == 6 and params.leaves["Gaussian"]["mean"].shape == (2,)
    shares = np.nanprod(stats.norm.pdf(x[..., None], [0, 3], 1.5), axis=1) * [0.4, 0.6]
    shares /= shares.sum(1, keepdims=True)
    means = np.nansum(x, 1) @ shares / ((~np.isnan(x)).sum(1) @ shares)
    assert_close(jspn.get_params(circuit, jspn.cccp(circuit).update(params, x), "level")["mean"], means)


def trainers(circuit, frozen):
    rules = {name: getattr(jspn, name)(circuit, frozen=frozen) for name in ("cccp", "pgd", "eg", "sma")}
    adam = jspn.optimizer(circuit, optax.adamw(0.05, weight_decay=0.1), frozen=frozen)
    return rules | {"adamw": adam, "stepwise": jspn.stochastic(rules["cccp"], 0.5)}


@pytest.mark.parametrize("name", ["cccp", "pgd", "eg", "sma", "adamw", "stepwise"])
def test_frozen_nodes_stay_while_tied_ones_learn(name):
    circuit, params = sensors()
    result = jspn.fit(trainers(circuit, ["gate", "level/0"])[name], params, readings(), max_iter=4, tol=0)
    assert_never_falls(result.history.train)
    assert np.array_equal(result.params.log_weights, params.log_weights)
    levels = jspn.get_params(circuit, result.params, "level")
    assert levels["mean"][0] == 0 and levels["mean"][1] > 3.05
    assert_close(levels["std"][0], 1.5, 1e-7)


@pytest.mark.parametrize("seed", oracles.QUICK_SEEDS[:2])
def test_em_with_ties_never_falls_once_nodes_are_normalised(seed):
    root = oracles.tied_dag(seed)
    circuit, params = jspn.build(root)
    result = jspn.fit(jspn.cccp(circuit, 0), params, oracles.possible_rows(root, SIZES, 50, seed), max_iter=10, tol=0)
    assert_never_falls(result.history.train[1:])


LEAVES = [
    (Bernoulli(0, 0.3), Bernoulli(0, 1.0), ["p"]),
    (Categorical(0, [1, 3]), Categorical(0, [0, 2]), ["probs"]),
    (Gaussian(0, 1e6, 2.0), Gaussian(0, 1e6 + 0.01, 3.0), ["mean", "std"]),
    (jspn.Gamma(0, 2.0, 3.0), jspn.Gamma(0, 5.0, 3.0), ["shape", "rate"]),
    (jspn.LogNormal(0, 1.0, 2.0), jspn.LogNormal(0, -1.0, 0.5), ["mean", "std"]),
    (jspn.Exponential(0, 2.0), jspn.Exponential(0, 0.1), ["rate"]),
    (jspn.Poisson(0, 2.0), jspn.Poisson(0, 7.0), ["rate"]),
    (jspn.Binomial(0, 4, 0.2), jspn.Binomial(0, 4, 0.0), ["p"]),
    (jspn.Geometric(0, 0.2), jspn.Geometric(0, 0.9), ["p"]),
    (jspn.Histogram(0, [0, 1, 3], [1, 2]), jspn.Histogram(0, [0, 1, 3], [0, 5]), ["densities"]),
]


@pytest.mark.parametrize(("old", "new", "keys"), LEAVES, ids=lambda each: type(each).__name__)
def test_parameters_are_in_the_terms_of_the_constructor(old, new, keys):
    circuit, params = jspn.build(named("leaf", old))
    changed = jspn.set_params(circuit, params, "leaf", **{key: getattr(new, key) for key in keys})
    for leaf, own in [(old, params), (new, changed)]:
        found = jspn.get_params(circuit, own, "leaf")
        assert sorted(found) == sorted(keys)
        assert all(np.allclose(found[key], getattr(leaf, key), rtol=0, atol=1e-5) for key in keys)
    again = jax.jit(lambda own: jspn.set_params(circuit, own, 0, **jspn.get_params(circuit, own, "leaf")))(params)
    jax.tree.map(lambda before, after: assert_close(after, before), params, again)


def test_each_row_has_parameters_of_its_own():
    cases = [Product([named(f"pixel/{k}/{v}", Bernoulli(v, 0.5)) for v in range(11)]) for k in range(2)]
    circuit, params = jspn.build(named("gate", Sum(cases)))
    rng = np.random.default_rng(0)
    x, logits, gates = rng.integers(2, size=(5, 11)), rng.normal(size=(5, 2, 11)), rng.normal(size=(5, 2))

    def by_jspn(logits, gate, x):
        own = jspn.set_params(circuit, params, "pixel", p=jax.nn.sigmoid(logits))
        return jspn.log_prob(circuit, jspn.set_params(circuit, own, "gate", log_weights=gate), x)

    def by_hand(logits, gate, x):
        return jax.nn.logsumexp(jax.nn.log_softmax(gate) + jax.nn.log_sigmoid((2 * x[None] - 1) * logits).sum(1))

    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(each, (0, 1))))(logits, gates, x) for each in (by_jspn, by_hand)
    )
    jax.tree.map(assert_close, found, expected)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (Bernoulli(0, 0.5), Bernoulli(1, 0.4), "'a' at root.children.0. and .* start at different values"),
        (Bernoulli(0, 0.5), Categorical(1, [1, 1, 1]), "different shapes"),
        (Gaussian(0, 0, 1), jspn.LogNormal(1, 0, 1), "different kinds"),
        (Gaussian(0, 0, 1), Gaussian(1, 0, 2), "different values"),
    ],
)
def test_unlike_nodes_cannot_be_tied(first, second, message):
    with pytest.raises(jspn.StructureError, match=message):
        jspn.build(Product([named("a", first), named("a", second)]))


def test_mistakes_are_named():
    model = sensors()
    for call, message in [
        (lambda: jspn.get_params(*model, "levle"), "the nearest are 'level'"),
        (lambda: jspn.cccp(model.circuit, frozen=["gates"]), "the nearest are 'gate'"),
        (lambda: jspn.get_params(*model, 99), "there is no node 99"),
        (lambda: jspn.set_params(*model, "level", sigma=1), "takes .*std.*; not sigma"),
        (lambda: jspn.set_params(*model, "level", std=0), "cannot have this std"),
        (lambda: jspn.set_params(*model, "gate", weights=[1, 2, 3]), r"have the shape \(2,\), not \(3,\)"),
        (lambda: jspn.set_params(*model, "gate", weights=[1, -2]), "negative"),
        (lambda: jspn.log_partition(model.circuit, model.params._replace(log_weights=jnp.full(2, NAN))), r"\('gate'\)"),
    ]:
        with pytest.raises(jspn.StructureError, match=message):
            call()


def test_tied_leaves_of_columns_far_apart_mean_the_same():
    far = Sum([named("a", Gaussian(1, 1000, 1)), Gaussian(1, 0, 1)])
    root = Product([named("a", Gaussian(0, 1000, 1)), far])
    assert_close(jspn.log_value(*jspn.build(root), [[1001, 999]]), np.log(oracles.value(root, [1001, 999])))


def test_normalize_keeps_a_tie_or_says_why_not():
    def gate(variable, mass):
        return named("gate", Sum([Categorical(variable, [1, mass]), Categorical(variable, [1, 1])], [1, 3]))

    model = jspn.build(Product([gate(0, 2), gate(1, 2)]))
    assert_close(jspn.log_value(model.circuit, jspn.normalize(*model), [0, 1]), jspn.log_prob(*model, [0, 1]))
    with pytest.raises(jspn.StructureError, match="'gate'.* is tied .* jspn.untie"):
        jspn.normalize(*jspn.build(Product([gate(0, 2), gate(1, 5)])))


def test_files_keep_names_and_exports_untie(tmp_path):
    model, x = sensors(), readings()
    jspn.save(tmp_path / "model.jspn", *model)
    assert jspn.load(tmp_path / "model.jspn").circuit == pickle.loads(pickle.dumps(model.circuit)) == model.circuit
    for ending in ("txt", "eq", "json"):
        jspn.export(tmp_path / f"model.{ending}", *model)
        assert_close(jspn.log_prob(*jspn.load(tmp_path / f"model.{ending}"), x), jspn.log_prob(*model, x))
    jspn.export(tmp_path / "model.dot", *model)
    assert (tmp_path / "model.dot").read_text().count('xlabel="level/1"') == 2
    assert {"gate", "level/0"} <= {text.get_text() for text in jspn.plot.circuit(*model).texts}


def test_mixtures_keep_names_apart_and_editing_unties():
    (circuit, params), x = sensors(), readings()[:5]
    both = jspn.mixture([(circuit, params), (circuit, jspn.set_params(circuit, params, "level", mean=[7, 8]))])
    assert both.circuit.num_parameters == 14
    assert_close(jspn.get_params(*both, "1/level")["mean"], [7, 8])
    for edited in (jspn.grow(circuit, params, 0), jspn.prune(circuit, params, x, 0)):
        assert_close(jspn.log_prob(*edited, x), jspn.log_prob(circuit, params, x))
