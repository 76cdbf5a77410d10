import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspn
from jspn.planner.program import DenseSums
from jspn.runtime.programs import program_of
from tests import oracles
from tests.oracles import QUICK_SEEDS, all_rows, assert_close, possible_rows, random_dag

SIZES = (2, 3, 2, 2)


DAGS = {seed: random_dag(seed) for seed in (*range(5), *QUICK_SEEDS)}


def test_the_dags_reach_dense_blocks_unrolled_levels_and_scans():
    layers = [layer for seed in QUICK_SEEDS for layer in program_of(jspn.build(DAGS[seed]).circuit).layers]
    found = {(isinstance(layer.sums, DenseSums), len(layer.first_slot) > 1) for layer in layers}
    assert found >= {(True, False), (False, False), (False, True)}


@pytest.mark.parametrize("name", DAGS)
def test_values_and_gradients_equal_brute_force(name):
    root = DAGS[name]
    circuit, params = jspn.build(root)
    rows, seen = all_rows(SIZES), possible_rows(root, SIZES, 40)
    partition = oracles.value(root, rows).sum()
    with np.errstate(divide="ignore"):
        expected = np.log(oracles.value(root, np.vstack([rows, seen])) / partition)
    assert_close(jspn.log_prob(circuit, params, np.vstack([rows, seen])), expected)
    assert_close(jspn.log_partition(circuit, params), np.log(partition))

    statistics, counts = jspn.expected_counts(circuit, params, seen), oracles.counts(circuit, params.log_weights, seen)
    assert_close(statistics.counts, counts)
    assert_close(statistics.log_value, np.log(oracles.value(root, seen)).sum())
    gradient = counts / len(seen) - oracles.counts(circuit, params.log_weights, [np.nan] * 4)
    assert_close(jspn.mean_gradient(circuit, params, statistics).log_weights, gradient)

    normal = jspn.normalize(circuit, params)
    assert_close(oracles.log_value(circuit, normal.log_weights, rows), expected[: len(rows)])
    assert_close(
        np.add.reduceat(np.exp(normal.log_weights), np.unique(circuit.weight_offsets)[:-1]),
        np.ones((circuit.weight_counts > 0).sum()),
    )


@pytest.mark.slow
def test_all_ways_to_differentiate_agree():
    root = random_dag(QUICK_SEEDS[0])
    circuit, params = jspn.build(root)
    x, signs = possible_rows(root, SIZES, 300), np.random.default_rng(0).normal(size=300)
    direction = np.random.default_rng(1).normal(size=circuit.num_weights)

    def moved(t):
        return oracles.objective(circuit, np.asarray(params.log_weights, float) + t * direction, x)

    def reference(t):
        return jspn.objective(
            circuit, params._replace(log_weights=params.log_weights + t * direction), x, engine="reference"
        )

    slope = (moved(1e-4) - moved(-1e-4)) / 2e-4
    assert_close(jax.grad(jspn.objective, 1)(circuit, params, x).log_weights @ direction, slope)
    assert_close(jax.jit(jax.grad(jspn.objective, 1))(circuit, params, x).log_weights @ direction, slope)
    assert_close(jax.jit(lambda t: jax.jvp(reference, (t,), (1.0,))[1])(0.0), slope)
    assert_close(jax.jit(jax.hessian(reference))(0.0), (moved(1e-3) - 2 * moved(0) + moved(-1e-3)) / 1e-6, 1e-4)
    fast, plain = (
        jax.jit(jax.grad(lambda p, e=engine: jspn.log_prob(circuit, p, x, engine=e) @ signs))(params)
        for engine in ("fast", "reference")
    )
    assert_close(fast.log_weights, plain.log_weights, 1e-4)


def test_the_gradient_in_real_cells():
    model = jspn.build(jspn.Product([jspn.Gaussian(0, 1.0, 2.0), jspn.Bernoulli(1, 0.5)]))
    x = np.column_stack([np.linspace(-2, 2, 300), np.ones(300)]).astype(np.float32)  # the last tile overlaps
    slopes = jax.grad(lambda x: jspn.log_prob(*model, x).sum())(x)
    assert_close(slopes, np.column_stack([(1 - x[:, 0]) / 4, np.zeros(300)]))


@pytest.mark.parametrize(("leaf", "probs"), [(jspn.Bernoulli(0, 0.25), [0.75, 0.25]), (jspn.Indicator(0, 1), [0, 1])])
def test_a_lone_leaf(leaf, probs):
    circuit, params = jspn.build(leaf)
    assert_close(np.exp(jspn.log_prob(circuit, params, [[0], [1], [np.nan]])), [*probs, 1])
    assert_close(np.exp(jspn.log_prob(circuit, jspn.cccp(circuit, 0).update(params, [[1]]), [[0], [1]])), [0, 1])


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.float16, np.float64])
def test_any_numeric_type(example, dtype):
    assert_close(jspn.log_prob(*example, np.array([[1, 1], [0, 1]], dtype)), np.log([0.41, 0.09]))


def test_a_single_row_is_unbatched(example):
    assert jspn.log_prob(*example, [1, 1]).shape == ()
    assert_close(jax.vmap(lambda row: jspn.log_prob(*example, row))(jnp.array([[1, 1], [0, 1]])), np.log([0.41, 0.09]))


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ([[0, 1, 1]], "3 columns, but the circuit has 2"),
        (np.zeros((0, 2)), "empty"),
        ([[0, 1], [1]], "row 1: it has 1 cells"),
        ([[0, 1], [2, 0]], "row 1, column 0: 2 is outside"),
        ([[0, -1]], "row 0, column 1: -1 is outside"),
        ([[0, 256]], "row 0, column 1: 256 is outside"),
        ([[0.5, 1]], "row 0, column 0: 0.5 is outside"),
        ([[0, np.inf]], "row 0, column 1: inf is outside"),
        (jspn.Batch([[0, 1]], [1, 1]), "1 rows, but the row weights"),
        (jspn.Batch([[0, 1], [0, 1]], [1, -1]), "row 1: its weight"),
        (jspn.Batch([[0, 1]], [0]), "every row has weight 0"),
    ],
)
def test_bad_rows_are_named(example, batch, message):
    with pytest.raises(jspn.DataError, match=message):
        jspn.objective(*example, batch)


@pytest.mark.parametrize("engine", ["fast", "reference"])
def test_a_traced_value_outside_the_domain_is_impossible(example, engine):
    score = jax.jit(lambda x: jspn.log_prob(*example, x, engine=engine))
    assert_close(score(jnp.array([[2, 0], [-1, 0], [0.5, 0], [np.inf, 0], [1, 1]])), [-np.inf] * 4 + [np.log(0.41)])
    assert score(jnp.array([[-1, 0]], jnp.int8)) == -np.inf


def test_padding_may_hold_anything(example):
    batch = jspn.Batch(np.array([[1, 1], [7, np.inf]]), np.array([2.0, 0.0]))
    for function in (jspn.objective, jax.jit(jspn.objective)):
        assert_close(function(*example, batch), np.log(0.41))


def test_sums_over_many_rows_do_not_drift(example):
    statistics = jax.jit(jspn.expected_counts)(*example, jnp.ones((3_000_001, 2), jnp.int8))
    assert statistics.total_weight == 3_000_001
    assert_close(statistics.log_value / 3_000_001, np.log(0.41), 1e-6)
    assert_close(statistics.counts[-2] / 3_000_001, 81 / 82, 2e-6)


def test_float64():
    root = random_dag(QUICK_SEEDS[1])
    rows = possible_rows(root, SIZES, 20)
    with jax.enable_x64():
        assert_close(jspn.log_value(*jspn.build(root), rows), np.log(oracles.value(root, rows)), 1e-12)
