"""A row has one answer, whether it comes alone, in chunks or traced; and the model is checked on each of those ways."""

import jax
import numpy as np
import pytest
from scipy import stats

import jspn

WEIGHTS, MEANS, HEADS = np.array([1.0, 3.0]), [0.0, 2.0], [0.2, 0.7]


def model():
    parts = [
        jspn.Product([jspn.Gaussian(0, mean, 1), jspn.Bernoulli(1, p)]) for mean, p in zip(MEANS, HEADS, strict=True)
    ]
    return jspn.build(jspn.Sum(parts, WEIGHTS))


def rows(count):
    rng = np.random.default_rng(count)
    x = np.column_stack([rng.normal(1, 2, count), rng.integers(2, size=count)])
    return np.where(rng.random(x.shape) < 0.3, np.nan, x)


def expected(x):
    real = np.nan_to_num(stats.norm.pdf(x[..., :1], MEANS), nan=1)
    coin = np.nan_to_num(stats.bernoulli.pmf(x[..., 1:], HEADS), nan=1)
    return np.log(real * coin @ WEIGHTS / WEIGHTS.sum())


@pytest.fixture
def chunks_of_eight():
    jspn.set_sizes(chunk=8)
    yield
    jspn.set_sizes()


def test_any_number_of_rows_around_the_size_of_a_chunk(chunks_of_eight):
    circuit, params = model()
    for count in (1, 2, 6, 7, 8, 9, 14, 15, 16, 17):
        x = rows(count)
        np.testing.assert_allclose(jspn.log_prob(circuit, params, x), expected(x), atol=1e-5)
        np.testing.assert_allclose(jspn.log_value(circuit, params, x), expected(x) + np.log(4), atol=1e-5)


@pytest.mark.parametrize("leading", [(), (1,), (1, 1)])
def test_a_single_row_keeps_its_axes(leading):
    circuit, params = model()
    x = np.reshape([0.5, 1], (*leading, 2))
    for found in jspn.log_prob(circuit, params, x), jax.jit(jspn.log_prob)(circuit, params, x):
        assert isinstance(found, jax.Array) and found.shape == leading
        np.testing.assert_allclose(found, expected(x), atol=1e-5)


@pytest.mark.parametrize("x", [[0.5, 1], [[0.5, 1]] * 3])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_parameter_is_named(x, bad):
    circuit, params = model()
    gaussians = params.leaves["Gaussian"]
    for spoilt, message in [
        (params._replace(log_weights=params.log_weights.at[-1].set(bad)), r"log_weights\[5\]"),
        (params._replace(leaves={"Gaussian": gaussians | {"mean": gaussians["mean"].at[0].set(bad)}}), "the mean"),
        (params._replace(leaves={"Gaussian": gaussians | {"log_std": gaussians["log_std"].at[0].set(bad)}}), "log_std"),
    ]:
        with pytest.raises(jspn.StructureError, match=message):
            jspn.log_prob(circuit, spoilt, x)
        with pytest.raises(jspn.StructureError, match=message):
            jax.jit(lambda x, spoilt=spoilt: jspn.log_prob(circuit, spoilt, x))(np.array(x))


def test_a_bad_log_weight_is_quoted_inside_jit():
    circuit, params = model()
    spoilt = params._replace(log_weights=params.log_weights.at[-1].set(np.inf))
    with pytest.raises(jspn.StructureError, match=r"log_weights\[5\] is inf"):
        jax.jit(lambda x: jspn.log_prob(circuit, spoilt, x))(np.array([0.5, 1]))


@pytest.mark.parametrize("x", [[1], [[1]], [[1], [2]]])
def test_a_bad_parameter_that_leaves_the_answer_finite_is_named(x):
    """Another component explains the row, so the answer shows nothing of the infinite one."""
    circuit, params = jspn.build(jspn.Sum([jspn.Geometric(0, 0.5), jspn.Geometric(0, 0.2)]))
    spoilt = params._replace(leaves={"Geometric": {"logit": np.array([0, np.inf], np.float32)}})
    with pytest.raises(jspn.StructureError, match="the logit of this Geometric"):
        jspn.log_prob(circuit, spoilt, x)


def test_condition_says_that_its_evidence_cannot_be_traced():
    circuit, params = model()
    with pytest.raises(TypeError, match="condition cannot be traced"):
        jax.jit(lambda x: jspn.condition(circuit, params, x))(np.array([0.5, np.nan]))
