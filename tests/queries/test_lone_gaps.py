"""`mpe` of a single missing cell is its most probable value, against enumeration and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jspn
from jspn import Bernoulli, Categorical, Gaussian, Product, Sum
from jspn.cli.main import main
from tests.composition.enumeration import value
from tests.oracles import assert_close

NAN = np.nan
WAYS = {
    "eager": lambda model, x: jspn.mpe(*model, x),
    "jit": lambda model, x: jax.jit(jspn.mpe, static_argnums=0)(*model, x),
    "vmap": lambda model, x: jax.vmap(lambda row: jspn.mpe(*model, row))(x),
    "traced parameters": lambda model, x: jax.jit(lambda params: jspn.mpe(model.circuit, params, x))(model.params),
}


def clusters(seed=0, count=6):
    """Over a label, a bit, an unbounded count and a real number."""
    rng = np.random.default_rng(seed)

    def case():
        tables = Categorical(0, rng.random(4)), Bernoulli(1, rng.random())
        return Product([*tables, jspn.Poisson(2, rng.uniform(5, 12)), Gaussian(3, rng.normal(), rng.uniform(0.7, 1))])

    return jspn.build(Sum([case() for _ in range(count)], rng.uniform(1, 2, count)))


def completions(row, values):
    return np.where(np.isnan(row), np.asarray(values, float)[:, None], row)


@pytest.mark.parametrize(("way", "backend"), [*((way, "default") for way in WAYS), ("jit", "xla")])
def test_rows_with_different_gaps_in_one_batch(way, backend, request):
    if backend == "xla":
        request.getfixturevalue("xla")
    model, rng = clusters(), np.random.default_rng(0)
    rows = np.column_stack([rng.integers([4, 2, 15], size=(40, 3)), rng.normal(size=40)]).astype(np.float32)
    rows[np.arange(32), np.arange(32) % 4] = rows[32:36, :2] = NAN
    found = np.asarray(WAYS[way](model, rows), float)
    assert (found == rows)[~np.isnan(rows)].all() and np.isin(found[:, 2], range(40)).all()
    domains = [range(4), range(2), range(40), np.linspace(-3, 3, 1201)]
    best = [value(model, completions(row, domains[at % 4])).max() for at, row in enumerate(rows[:32])]
    assert_close(value(model, found[:32]) / best, np.ones(32), 1e-4)
    assert_close(value(model, found[32:], np.max) / value(model, rows[32:], np.max), np.ones(8))


def test_more_rows_than_one_pass_takes():
    model = jspn.hclt(np.random.default_rng(0).integers(3, size=(50, 5)), 4)
    rng = np.random.default_rng(1)
    rows = np.where(rng.random((1500, 5)) < 0.2, NAN, rng.integers(3, size=(1500, 5)))
    is_lone = np.isnan(rows).sum(1) == 1
    each_value = [value(model, np.nan_to_num(rows[is_lone], nan=k)) for k in range(3)]
    for way in ("eager", "jit", "vmap"):
        found = np.asarray(WAYS[way](model, rows))[is_lone]
        assert_close(value(model, found) / np.max(each_value, axis=0), np.ones(is_lone.sum()))


def test_members_of_a_vmap_with_several_rows_and_with_parameters_of_their_own():
    models, rng = [clusters(seed, 3) for seed in (0, 1)], np.random.default_rng(0)
    rows = np.where(rng.random((2, 3, 5, 4)) < 0.3, NAN, rng.integers(2, size=(2, 3, 5, 4)))
    circuit, stacked = models[0].circuit, jax.tree.map(lambda *each: jnp.stack(each), *(each.params for each in models))
    of_batches = jax.vmap(lambda params, batch: jspn.mpe(circuit, params, batch), (None, 0))
    expected = [jspn.mpe(circuit, model.params, own) for model, own in zip(models, rows, strict=True)]
    assert_close(jax.jit(jax.vmap(of_batches))(stacked, rows), np.array(expected), 1e-3)


LINE, COUNTS = np.linspace(0.001, 12, 24_000), np.arange(3000)
MIXTURES = {
    "a summit between two Gaussians": ([Gaussian(0, 4, 1), Gaussian(0, 5.8, 1), Gaussian(0, 10, 0.8)], LINE),
    "a narrow spike": ([*(Gaussian(0, 3 + k / 10, 1) for k in range(20)), Gaussian(0, 9, 0.02)], LINE),
    "overlapping uniforms": ([jspn.Uniform(0, 1, 5), jspn.Uniform(0, 4.9, 9), jspn.Uniform(0, 10, 13)], LINE),
    "histograms": ([jspn.Histogram(0, [0, 3, 4], [0.2, 0.4]), jspn.Histogram(0, [2.9, 3.1, 9], [0.3, 0.16])], LINE),
    "skewed leaves": ([jspn.Gamma(0, 9, 2), jspn.LogNormal(0, 1.6, 0.3), jspn.Exponential(0, 0.3)], LINE),
    "large counts": ([jspn.Poisson(0, 2000), jspn.Poisson(0, 2070), jspn.Poisson(0, 1500)], COUNTS),
    "counts and a table": ([jspn.Poisson(0, 1.5), Categorical(0, [0.3, 0, 0, 0.32, 0.38])], COUNTS),
    "binomials": ([jspn.Binomial(0, 20, p) for p in (0.1, 0.5, 0.55, 0.6)], COUNTS[:21]),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_mixtures_of_parametric_leaves(name):
    leaves, values = MIXTURES[name]
    model = jspn.build(Sum(leaves))
    assert jspn.log_prob(*model, jspn.mpe(*model)) >= jspn.log_prob(*model, values[:, None]).max() - 1e-4


def test_the_mode_of_a_real_cell_has_its_digits_and_its_derivative():
    circuit, params = jspn.build(Sum([Product([Gaussian(0, k, 1), Gaussian(1, 1.5 * k, 1)]) for k in (0, 1)]))

    def by_scipy(given, mean):
        def slope(x):
            means = np.array([0, mean])
            return stats.norm.pdf(given, [0, 1]) @ (stats.norm.pdf(x, means) * (means - x))

        return optimize.brentq(slope, 0, mean)

    def mode(given, mean):
        gaussians = params.leaves["Gaussian"]
        means = jnp.where(gaussians["mean"] == 1.5, mean, gaussians["mean"])
        moved = params._replace(leaves={"Gaussian": gaussians | {"mean": means}})
        return jspn.mpe(circuit, moved, jnp.stack([given, NAN]))[1]

    found, gradient = jax.jit(jax.value_and_grad(mode, (0, 1)))(0.3, 1.5)
    assert_close(found, by_scipy(0.3, 1.5), 1e-4)
    assert_close(gradient, optimize.approx_fprime([0.3, 1.5], lambda each: by_scipy(*each), 1e-6), 1e-3)


@pytest.mark.parametrize("way", ["eager", "jit"])
def test_an_adaptive_cell(way):
    rng = np.random.default_rng(0)
    rows = np.column_stack([rng.integers(4, size=300), rng.negative_binomial(3, 0.05, 300)])
    model, given = jspn.hclt(rows, 5, variables={0: 4, 1: "adaptive"}), np.array([[k, NAN] for k in range(4)])
    best = [jspn.log_prob(*model, completions(row, range(400))).max() for row in given]
    assert_close(jspn.log_prob(*model, WAYS[way](model, given)), best)


def outvoted():
    """The best tree has the second cell 0, but p(1) = 0.4 · 0.1 + 0.6 · 0.8 = 0.52. The first cell is never 0."""
    return jspn.build(Sum([Product([Bernoulli(0, 1), Bernoulli(1, p)]) for p in (0.1, 0.8, 0.8)], [4, 3, 3]))


def test_a_soft_cell():
    def soft(odds):
        return jspn.Soft(np.log([[1, 1], [1, odds]]), [1, NAN])

    assert [jspn.mpe(*outvoted(), soft(odds))[1] for odds in (0.95, 0.9)] == [1, 0]


@pytest.mark.parametrize("way", ["jit", "traced parameters"])
def test_an_impossible_row_has_no_mode(way):
    np.testing.assert_array_equal(WAYS[way](outvoted(), np.array([[0, NAN], [1, NAN]])), [[NAN, NAN], [1, 1]])


def test_the_command_line_fills_in_the_most_probable_value(tmp_path):
    jspn.save(tmp_path / "model.jspn", *outvoted())
    (tmp_path / "rows.csv").write_text("1,\n1,0\n")
    paths = [str(tmp_path / name) for name in ("model.jspn", "rows.csv", "filled.csv")]
    main(["impute", *paths[:2], "--method", "mpe", "-o", paths[2]])
    assert (tmp_path / "filled.csv").read_text() == "1,1\n1,0\n"


@pytest.mark.parametrize(
    ("bad", "message"), [([0, NAN], "has probability zero"), ([2, NAN], "column 0"), ([0, 1], "has probability zero")]
)
def test_an_error_names_the_first_bad_row_among_all(bad, message):
    rows = [[[NAN, NAN], [1, NAN], [1, 0]], [[NAN, 1], bad, [0, NAN]]]
    with pytest.raises(jspn.DataError, match=rf"row \(1, 1\).*{message}"):
        jspn.mpe(*outvoted(), rows)
