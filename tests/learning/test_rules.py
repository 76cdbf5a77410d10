import csv
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, PartitionSpec

import jspn
from tests import oracles
from tests.oracles import QUICK_SEEDS, SHARED, assert_close, assert_never_falls, needs_shared, possible_rows, random_dag

SIZES = (2, 3, 2, 2)
RULES = {"pgd": jspn.pgd, "eg": jspn.eg, "sma": jspn.sma, "cccp": jspn.cccp}


def problem(seed=QUICK_SEEDS[0], rows=60):
    root = random_dag(seed)
    return *jspn.build(root), possible_rows(root, SIZES, rows).astype(np.float32)


def by_definition(name, circuit, y, x, rate):
    y = np.asarray(y, float)
    w, counts = np.exp(y), oracles.counts(circuit, y, x)
    g = counts / len(x) - oracles.counts(circuit, y, [np.nan] * 4)
    in_w, owner = g / np.where(w > 0, w, 1), np.repeat(np.arange(circuit.num_nodes), circuit.weight_counts)
    return {
        "pgd": np.maximum(w + rate * in_w, np.minimum(w, 0.01)),
        "eg": w * np.exp(rate * in_w),
        "sma": w * np.exp(rate * g),
        "cccp": (counts + 1e-3) / np.bincount(owner, counts + 1e-3)[owner],
    }[name]


@pytest.mark.parametrize("seed", [0, 1, 2, QUICK_SEEDS[1]])
@pytest.mark.parametrize("name", RULES)
def test_one_step_equals_its_formula(name, seed):
    circuit, params, x = problem(seed)
    new, info = RULES[name](circuit, **({} if name == "cccp" else {"learning_rate": 30.0})).step(params, x)
    assert info.accepted
    assert_close(
        np.exp(new.log_weights), by_definition(name, circuit, params.log_weights, x, float(info.step_size)), 1e-4
    )
    before = oracles.objective(circuit, params.log_weights, x)
    assert_close(info.objective, before)
    assert oracles.objective(circuit, new.log_weights, x) > before
    if name != "cccp" and info.step_size < 30:  # the step before it in the search must have failed
        with np.errstate(all="ignore"):
            assert (
                not oracles.objective(
                    circuit, np.log(by_definition(name, circuit, params.log_weights, x, float(info.step_size) / 0.8)), x
                )
                > before
            )


@pytest.mark.parametrize("scores", [[-3, -3, -3], [-3, -2, -2.1], [-3, np.nan], [-3]])
def test_scores_that_do_not_rise_are_noticed(scores):
    with pytest.raises(AssertionError):
        assert_never_falls(np.array(scores))


@pytest.mark.parametrize("name", RULES)
def test_the_likelihood_never_falls(name):
    for seed in range(3):
        circuit, params, x = problem(seed)
        rule = jspn.cccp(circuit, 0) if name == "cccp" else RULES[name](circuit)
        assert_never_falls(jspn.fit(rule, params, x, max_iter=25, tol=0, devices=()).history.train)


@pytest.mark.parametrize("name", ["eg", "cccp"])
def test_a_compiled_loop_over_restarts(name):
    circuit, _, x = problem()
    rule, starts = (
        RULES[name](circuit),
        jax.vmap(lambda key: jspn.random_params(circuit, key))(jax.random.split(jax.random.key(0), 3)),
    )
    final = jax.jit(
        jax.vmap(lambda p, x: jax.lax.scan(lambda p, _: (rule.update(p, x), None), p, length=2)[0], (0, None))
    )(starts, x)
    for index in range(3):
        params = jax.tree.map(lambda a, index=index: a[index], starts)
        assert_close(final.log_weights[index], rule.update(rule.update(params, x), x).log_weights, 1e-4)


@pytest.mark.parametrize("how", ["pmap", "vmap", "shard_map", "shard_map unchecked"])
def test_shards_give_the_result_of_one_device(how, request):
    devices = None if how == "vmap" else request.getfixturevalue("two_devices")
    circuit, params = jspn.build(oracles.hidden_chain(3, 5))
    x = np.random.default_rng(0).integers(2, size=(602, 3)).astype(np.float32)
    batch = jspn.Batch(x, np.float32(np.arange(602) % 3))

    def everything(params, batch, axis=None):
        gradient = (
            jax.grad(lambda p: jspn.objective(circuit, p, batch, axis_name=axis))(params)
            if how == "shard_map"
            else None
        )
        return (
            jspn.expected_counts(circuit, params, batch, axis),
            jspn.pgd(circuit, 20.0, axis_name=axis).step(params, batch),
            gradient,
        )

    if how.startswith("shard_map"):
        specs = {
            "in_specs": (PartitionSpec(), PartitionSpec("rows")),
            "out_specs": PartitionSpec(),
            "check_vma": how == "shard_map",
        }
        result = jax.jit(
            jax.shard_map(lambda *a: everything(*a, "rows"), mesh=Mesh(np.array(devices), ("rows",)), **specs)
        )(params, batch)
    else:
        shards = jax.tree.map(lambda a: a.reshape(2, 301, *a.shape[1:]), batch)
        mapped = getattr(jax, how)(lambda *a: everything(*a, "rows"), in_axes=(None, 0), axis_name="rows")(
            params, shards
        )
        result = jax.tree.map(lambda a: np.asarray(a)[1], mapped)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), result, everything(params, batch))


@pytest.mark.parametrize("name", RULES)
def test_an_impossible_row_gives_no_nan(name):
    circuit, params = jspn.build(jspn.Sum([jspn.Categorical(0, [1, 1, 0]), jspn.Indicator(0, 2)], [1, 0]))
    assert not np.isnan(RULES[name](circuit).update(params, [[0], [2]]).log_weights).any()
    with pytest.raises(jspn.DataError, match="row 1: .*probability zero"):
        jspn.fit(RULES[name](circuit), params, [[0], [2]])


def test_an_unreached_sum_stays_a_distribution():
    circuit, params = jspn.build(jspn.Sum([jspn.Bernoulli(0, 0.5), jspn.Categorical(0, [1, 3])], [1, 0]))
    assert_close(np.exp(jspn.cccp(circuit, 0).update(params, [[1]]).log_weights), [0, 1, 0.25, 0.75, 1, 0])


@pytest.mark.parametrize("name", ["pgd", "eg"])
def test_tiny_weights_do_not_overflow(name):
    circuit, params = jspn.build(jspn.Categorical(0, [1, 1e-60]))
    assert np.isfinite(RULES[name](circuit).update(params, [[1], [0]]).log_weights).all()


def test_row_weights_count_as_repeats(example):
    rows = np.array([[1, 0], [0, 0], [1, 1]])
    for make in RULES.values():
        weighted, repeated = (
            jspn.fit(make(example.circuit), example.params, data, max_iter=3)
            for data in (jspn.Batch(rows, [3, 1, 1]), rows[[0, 0, 0, 1, 2]])
        )
        assert_close(weighted.params.log_weights, repeated.params.log_weights)


@pytest.mark.parametrize(
    "make", [lambda c: jspn.sma(c, targets=[1]), lambda c: jspn.optimizer(c, optax.adam(0.05), targets=1)]
)
def test_discriminative_training(make):
    circuit, params, x = problem()
    given = np.where(np.arange(4) == 1, np.nan, x)

    def conditional(y):
        return (oracles.log_value(circuit, y, x) - oracles.log_value(circuit, y, given)).mean()

    expected = (
        oracles.counts(circuit, params.log_weights, x) - oracles.counts(circuit, params.log_weights, given)
    ) / len(x)
    assert_close(jax.grad(lambda p: jspn.objective(circuit, p, x, targets=1))(params).log_weights, expected)
    result = jspn.fit(make(circuit), params, x, max_iter=8)
    assert_close(result.history.train[-1], conditional(result.params.log_weights))
    assert result.history.train[-1] > conditional(params.log_weights) + 0.01


@pytest.mark.parametrize("transformation", [optax.adamw(0.05), optax.lamb(0.05)])
def test_weight_decay_leaves_zero_weights_alone(transformation):
    circuit, params = jspn.build(jspn.Categorical(0, [1, 3, 0]))
    result = jspn.fit(transformation, params, [[0], [0], [1]], circuit=circuit, max_iter=10)
    assert result.params.log_weights[2] == -np.inf
    assert result.history.train[-1] > result.history.train[0]


@pytest.mark.parametrize("name", RULES)
def test_a_stochastic_rule_with_all_rows_and_a_full_step_is_the_rule(name, example):
    (circuit, params), x = example, jnp.array([[1, 0], [1, 1], [0, 0]])
    rule = RULES[name](circuit, **({} if name == "cccp" else {"line_search": False}))
    stochastic = jspn.stochastic(rule, optax.constant_schedule(1.0))
    assert_close(
        stochastic.update(params, stochastic.init(params), x)[0].log_weights, rule.update(params, x).log_weights
    )


def test_bad_settings_are_named(example):
    for make, message in [
        (lambda c: jspn.cccp(c, -1), "smoothing"),
        (lambda c: jspn.sma(c, 0), "learning_rate"),
        (lambda c: jspn.eg(c, shrink=1), "shrink"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(example.circuit)


@needs_shared
@pytest.mark.parametrize(("x64", "tolerance"), [(False, 1e-4), (True, 1e-6)])
def test_the_trajectories_of_the_authors_program(x64, tolerance, monkeypatch):
    monkeypatch.setenv("JSPN_DATA", str(SHARED / "data"))
    runs = {}
    for row in csv.DictReader((SHARED / "oracle" / "trajectories.csv").read_text().splitlines()):
        runs.setdefault((row["model"], row["dataset"], row["rule"], row["learning_rate"]), []).append(
            [float(row["train_ll"]), float(row["valid_ll"])]
        )
    assert len(runs) == 5
    with jax.enable_x64(x64):
        for (file, dataset, name, rate), expected in runs.items():
            (circuit, params), (train, valid, _) = jspn.load(SHARED / "models" / file), jspn.datasets.load(dataset)
            rule = (
                jspn.cccp(circuit, 2.220446049250313e-16)
                if name == "cccp"
                else RULES[name](circuit, float(rate), line_search=False)
            )
            history = jspn.fit(rule, params, train, valid, len(expected) - 1, tol=0, devices=()).history
            np.testing.assert_allclose(
                np.column_stack([history.train, history.valid]), expected, rtol=0, atol=tolerance
            )


def test_an_explicit_mesh_leaves_the_circuit_usable_outside_it(two_devices):
    circuit, params = jspn.build(
        jspn.Sum([jspn.Product([jspn.Bernoulli(0, p), jspn.Gaussian(1, p, 1)]) for p in (0.3, 0.6)])
    )
    x = np.float32(np.random.default_rng(0).integers(2, size=(10, 2)))
    mesh = jax.make_mesh((2,), ("rows",), devices=two_devices)
    specs = {"in_specs": (PartitionSpec(), PartitionSpec("rows")), "out_specs": PartitionSpec()}
    with jax.set_mesh(mesh):
        shards = jax.device_put(x, PartitionSpec("rows"))
        new = jax.jit(jax.shard_map(jspn.cccp(circuit, axis_name="rows").update, **specs))(params, shards)
        inside = jspn.fit(jspn.cccp(circuit), params, shards, max_iter=1).params
    outside = jspn.cccp(circuit).update(params, x)
    jax.tree.map(assert_close, (new, inside), (outside, outside))
    assert_close(jspn.log_prob(circuit, new, x), jspn.log_prob(circuit, outside, x))
    assert_close(jax.jit(jspn.cccp(circuit).update)(params, shards).log_weights, outside.log_weights)
    assert_close(jspn.eg(circuit).update(new, x).log_weights, jspn.eg(circuit).update(outside, x).log_weights)


def test_a_new_rule_may_transform_evaluate(example):
    def apply(params, statistics, evaluate):
        gradient = jax.grad(evaluate)(params)
        tries = jax.vmap(lambda rate: jax.tree.map(lambda y, g: y + rate * g, params, gradient))(
            jnp.array([0.1, 2, 50])
        )
        best = jax.vmap(evaluate)(tries).argmax()
        return jax.tree.map(lambda a: a[best], tries)

    (circuit, params), x = example, np.array([[1, 0], [1, 1], [0, 0]])
    expected = jspn.sma(circuit, 2.0, line_search=False).update(params, x).log_weights
    rule = jspn.make_rule(circuit, apply)
    assert_close(jspn.fit(rule, params, [x[:1], x[1:]], max_iter=1).params.log_weights, expected)
    assert_close(jax.jit(rule.update)(params, x).log_weights, expected)
    with pytest.raises(TypeError, match="keep the shapes"):
        jspn.make_rule(circuit, lambda params, *_: params._replace(log_weights=jnp.zeros(3))).update(params, x)


def test_float32_parameters_stay_so_when_float64_is_enabled(example):
    x = np.array([[1, 0], [1, 1]])
    with jax.enable_x64():
        for make in (jspn.cccp, jspn.pgd):
            assert jax.jit(make(example.circuit).update)(example.params, x).log_weights.dtype == np.float32
            assert jspn.fit(make(example.circuit), example.params, x, max_iter=1).params.log_weights.dtype == np.float32


def test_a_sum_whose_weights_are_all_zero():
    dead = jspn.Sum([jspn.Bernoulli(0, 0.1), jspn.Bernoulli(0, 0.2)], [0, 0])
    circuit, params = jspn.build(jspn.Sum([dead, jspn.Bernoulli(0, 0.7)]))
    for new, p in [(jspn.normalize(circuit, params), 0.7), (jspn.cccp(circuit, 0).update(params, [[1], [0]]), 0.5)]:
        assert_close(np.exp(oracles.log_value(circuit, new.log_weights, [[0], [1]])), [1 - p, p])


@pytest.mark.parametrize("smoothing", [0, 0.5])
def test_cccp_on_very_many_weights(smoothing):
    circuit, params = jspn.build(jspn.Categorical(0, np.ones(2**17)))
    counts = np.bincount([3, 3, 8], minlength=2**17) + smoothing
    new = jspn.cccp(circuit, smoothing).update(params, [[3], [3], [8]])
    assert_close(np.exp(new.log_weights) * counts.sum(), counts)


@pytest.mark.parametrize("keep_zeros", [False, True])
def test_only_smoothing_revives_a_zero(keep_zeros):
    bins = jspn.Histogram(1, [0, 1, 2, 3], [1, 0, 1])
    circuit, params = jspn.build(jspn.Product([jspn.Categorical(0, [1, 0, 1]), bins]))
    new = jspn.cccp(circuit, 1.0, keep_zeros=keep_zeros).update(params, [[0, 0.5]] * 2)
    expected = [3 / 4, 0, 1 / 4] if keep_zeros else [3 / 5, 1 / 5, 1 / 5]
    assert_close(np.exp([new.log_weights, new.leaves["Histogram"]["log_mass"][0]]), [expected] * 2)
    assert (new.log_weights[1] == -np.inf) == keep_zeros


@pytest.mark.parametrize("name", RULES)
def test_a_rule_pickles(name, example):
    rule, x = RULES[name](example.circuit), [[1, 0], [1, 1]]
    expected = rule.update(example.params, x)
    assert_close(pickle.loads(pickle.dumps(rule)).update(example.params, x).log_weights, expected.log_weights, 0)
    assert pickle.loads(pickle.dumps(jspn.stochastic(rule, 0.1))).circuit == example.circuit
