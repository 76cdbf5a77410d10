"""What JAX's users expect: rows on any leading axes, exports for any number of rows, and full precision."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from jax.extend.core import jaxprs_in_params

import jspn
from jspn import Gaussian, Interval, Product, Sum, named
from tests.composition.kinds import adaptive
from tests.oracles import assert_close

NAN = np.nan


def key():
    return jax.random.key(0)


def first_step(optimizer, params, x):
    return optimizer.update(params, optimizer.init(params), x)[0]


def soft(x):
    return jspn.Soft(
        jnp.sin(x)[..., None] * jnp.broadcast_to(jnp.float32([[1, 2, 3], [1, 0, 0], [0, 0, 0]]), (*x.shape, 3)), x
    )


CALLS = {
    "log_prob": jspn.log_prob,
    "its gradient": lambda c, p, x: jax.grad(lambda p: (jspn.log_prob(c, p, x) ** 2).sum())(p),
    "conditional_log_prob": lambda c, p, x: jspn.conditional_log_prob(c, p, [NAN, 1, NAN], x),
    "event_log_prob": lambda c, p, x: jspn.event_log_prob(c, p, {2: Interval(low=p.log_weights[0])}, x),
    "marginals": jspn.marginals,
    "covariance": jspn.covariance,
    "quantile": lambda c, p, x: (jspn.mean(c, p, x), jspn.quantile(c, p, 0.3, x)),
    "mpe": jspn.mpe,
    "sample": lambda c, p, x: jspn.sample(c, p, key(), 2, x),
    "entropy": lambda c, p, x: jspn.entropy(c, p, num_samples=4),
    "objective": lambda c, p, x: jspn.objective(c, p, jspn.Batch(x, jnp.ones(x.shape[:-1])), targets=0),
    "cccp": lambda c, p, x: jspn.blurred(jspn.cccp(c), [[0, 1, 2], [2, 0, 1]]).update(p, x),
    "pgd": lambda c, p, x: jspn.pgd(c).update(p, x),
    "stochastic": lambda c, p, x: first_step(jspn.stochastic(jspn.cccp(c), 0.3), p, x),
    "optimizer": lambda c, p, x: first_step(jspn.optimizer(c, optax.adam(0.1)), p, x),
    "soft evidence": lambda c, p, x: (jspn.log_prob(c, p, soft(x)), jspn.marginals(c, p, soft(x))),
    "hidden variables": lambda c, p, x: [f(c, p, x) for f in (jspn.hidden_marginals, jspn.hidden_states) if c.names],
}


def clusters():
    cases = [Product([jspn.Categorical(0, [1, 2, k]), jspn.Bernoulli(1, k / 4), Gaussian(2, k, 1)]) for k in (1, 3)]
    return jspn.build(named("cluster", Sum([Sum(cases, [1, k]) for k in (1, 2)])))


@pytest.fixture(scope="module", params=[clusters, adaptive])
def model(request):
    return request.param()


def rows(*leading):
    rng = np.random.default_rng(0)
    x = rng.integers([3, 2, 5], size=(*leading, 3))
    return np.where(rng.random(x.shape) < 0.3, NAN, x).astype(np.float32)


def any_number(axes):
    return jax.ShapeDtypeStruct((*jax.export.symbolic_shape(axes), 3), jnp.float32)


def equations(jaxpr):
    stack = [jaxpr]
    while stack:
        for equation in stack.pop().eqns:
            stack += jaxprs_in_params(equation.params)
            yield equation


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_it_traces_for_any_number_of_rows_and_asks_for_full_precision(model, name, xla):
    jaxpr = jax.make_jaxpr(lambda p, x: CALLS[name](model.circuit, p, x))(model.params, any_number("b")).jaxpr
    found = {each.params["precision"] for each in equations(jaxpr) if each.primitive.name == "dot_general"}
    assert found == {(jax.lax.Precision.HIGHEST,) * 2} or not jaxpr.outvars


@pytest.mark.slow
@pytest.mark.parametrize(("name", "axes"), [("log_prob", "a, b"), ("its gradient", "b"), ("cccp", "b"), ("mpe", "b")])
def test_an_export_takes_any_number_of_rows(name, axes):
    circuit, params = clusters()
    function = jax.jit(lambda x: CALLS[name](circuit, params, x))
    exported = jax.export.export(function)(any_number(axes))
    x = rows(300) if axes == "b" else rows(2, 150)
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), exported.call(x), function(x))
    if name == "log_prob":
        assert_close(exported.call(x[:1, :1]), function(x)[:1, :1])


def test_exported_draws_keep_their_evidence():
    model, x = adaptive(), rows(300)
    draws = np.asarray(jax.export.export(jax.jit(lambda x: CALLS["sample"](*model, x)))(any_number("b")).call(x))
    assert draws.shape == (2, 300, 3) and (np.isnan(x) | (draws == x)).all() and np.isfinite(draws).all()
    assert (draws[0] != draws[1]).any()


@pytest.mark.parametrize("name", CALLS)
def test_leading_axes_trace(name):
    model = clusters()
    flat, stacked = (jax.eval_shape(lambda x: CALLS[name](*model, x), x) for x in (rows(30), rows(2, 5, 3)))
    for one, other in zip(jax.tree.leaves(flat), jax.tree.leaves(stacked), strict=True):
        assert other.shape == sum(((2, 5, 3) if length == 30 else (length,) for length in one.shape), ())


def test_leading_axes_of_labels_and_of_both_sides_of_a_conditional():
    pets = jspn.chow_liu(pd.DataFrame({"pet": ["cat", "dog", "dog"], "home": ["flat", "farm", "flat"]}), smoothing=0)
    stack = [[["cat", "flat"], ["dog", None]], [["dog", "farm"], [None, None]]]
    assert_close(np.exp(jspn.log_prob(*pets, stack)), [[1 / 3, 2 / 3], [1 / 3, 1]])
    assert jspn.encode(pets.circuit, stack).shape == (2, 2, 2)
    found = jspn.conditional_log_prob(*pets, [[[0, NAN]], [[1, NAN]]], given=[[NAN, 0], [NAN, 1]])
    assert_close(np.exp(found), [[0, 0.5], [1, 0.5]])


def test_errors_give_a_rows_place_on_every_axis(example):
    x = np.zeros((2, 3, 2))
    x[1, 2, 0] = 5
    with pytest.raises(jspn.DataError, match=r"row \(1, 2\), column 0: 5 is outside"):
        jspn.log_prob(*example, x)
    with pytest.raises(jspn.DataError, match=r"row \(1, 0\): the evidence has probability zero"):
        jspn.mean(*jspn.build(jspn.Bernoulli(0, 0.0)), [[[0]], [[1]]])
    with pytest.raises(jspn.DataError, match=r"leading axes \(2, 3\), but the row weights have the shape \(3, 2\)"):
        jspn.objective(*example, jspn.Batch(0 * x, np.ones((3, 2))))
    with pytest.raises(jspn.DataError, match="x has 2 × 3 rows, but given has 4"):
        jspn.conditional_log_prob(*example, 0 * x, np.zeros((4, 2)))


def test_what_could_be_misread_as_a_stack_is_refused(example):
    with pytest.raises(jspn.DataError, match=r"the shape \(rows, variables\)"):
        jspn.learn_spn(np.zeros((5, 4, 4)))
    with pytest.raises(jspn.DataError, match="one table, not a list"):
        jspn.log_prob(*example, [pd.DataFrame([[0, 1]])] * 2)
