"""A product reads the parameters of its factors, under their names."""

import jax
import numpy as np
import pytest

import jspn
from jspn import Categorical, Gaussian, Product, Sum, named
from jspn.model.inspect import Nodes
from tests import oracles
from tests.composition.enumeration import value
from tests.oracles import assert_close, assert_never_falls

STRINGS = oracles.all_rows([3] * 4)
ROWS = STRINGS[~((STRINGS[:, 1:] == 1) & (STRINGS[:, :-1] == 1)).any(1)][:25]
EMISSION = np.array([[0.1, 0.2, 0.7], [0.5, 0.4, 0.1]])


def chain(seed=0, length=4):
    return jspn.hmm(STRINGS, 2, seed=seed, length=length)


def rule(length=4):
    return jspn.automaton([[0, 1, 0], [0, -1, 0]], [0, 1], length)


def unnamed():
    leaves = [Categorical(0, [1, 2, 3]), jspn.Poisson(1, 1.5), jspn.Indicator(2, 0), Categorical(3, [2, 1])]
    return jspn.build(Product(leaves))


def saved(model, folder):
    jspn.save(folder / "model.jspn", *model)
    assert jspn.load(folder / "model.jspn").circuit == model.circuit
    return jspn.load(folder / "model.jspn")


USES = {
    "under a constraint": lambda model, _: jspn.multiply(model, rule()),
    "as the second factor": lambda model, _: jspn.multiply(rule(), model),
    "times leaves of all kinds": lambda model, _: jspn.multiply(model, unnamed()),
    "multiplied twice": lambda model, _: jspn.multiply(unnamed(), jspn.multiply(model, rule())),
    "saved": lambda model, folder: saved(jspn.multiply(model, rule()), folder),
}


@pytest.mark.parametrize("use", USES)
def test_setting_a_name_in_the_product_is_setting_it_in_the_factor(use, tmp_path):
    circuit, params = chain()
    product = USES[use]((circuit, params), tmp_path)
    for name in ("emission", "transition", "start"):
        jax.tree.map(assert_close, jspn.get_params(*product, name), jspn.get_params(circuit, params, name))
    changed = product._replace(params=jspn.set_params(*product, "emission", probs=EMISSION))
    expected = value(
        USES[use]((circuit, jspn.set_params(circuit, params, "emission", probs=EMISSION)), tmp_path), STRINGS
    )
    assert_close(np.exp(jspn.log_value(*changed, STRINGS)), expected)
    assert_close(np.exp(jspn.log_value(*changed, STRINGS, engine="reference")), expected)
    assert_close(value(jspn.untie(*changed), STRINGS), expected)


def test_names_survive_further_operations():
    product, emission = jspn.multiply(chain(), rule()), jspn.get_params(*chain(), "emission")["probs"]
    others = [jspn.marginalize(*product, [0, 2]), jspn.condition(*product, [0, np.nan, np.nan, 2])]
    for model in [*others, jspn.mixture([product])]:
        assert_close(jspn.get_params(*model, "emission")["probs"], emission)
    assert_close(jspn.get_params(*jspn.mixture([product, product]), "1/emission")["probs"], emission)
    assert_close(jspn.get_params(*product, "symbols/0")["probs"], jspn.get_params(*rule(), "symbols/0")["probs"])


def test_a_product_of_tables_is_read_but_not_set():
    product = jspn.multiply(chain(), rule())
    factors = [jspn.get_params(*product, name)["probs"] for name in ("emission/0", "symbols/0")]
    assert_close(jspn.get_params(*product, "(emission/0)×(symbols/0)")["probs"], factors[0] * factors[1])
    with pytest.raises(jspn.StructureError, match="is a product of shared tables"):
        jspn.set_params(*product, "(emission/0)×(symbols/0)", probs=[1, 1, 1])


def test_a_frozen_table_stays_as_it_is():
    circuit, params = product = jspn.multiply(chain(), rule())
    for make in (jspn.cccp, jspn.sma):
        new = make(circuit, frozen="emission").update(params, ROWS)
        assert_close(jspn.get_params(circuit, new, "emission")["probs"], jspn.get_params(*product, "emission")["probs"])
        assert not np.allclose(new.log_weights, params.log_weights)


@pytest.mark.parametrize("frozen", ["emission", "symbols"])
def test_cccp_never_falls_beside_a_frozen_table(frozen):
    circuit, params = jspn.multiply(chain(), rule())
    result = jspn.fit(jspn.cccp(circuit, 0, frozen=frozen), params, ROWS, max_iter=20, tol=0, devices=())
    assert_never_falls(result.history.train[1:])
    assert_close(value(jspn.Model(circuit, result.params), STRINGS).sum(), 1, 1e-4)


@pytest.mark.parametrize("other", [rule, lambda: chain(seed=1)])
@pytest.mark.slow
def test_cccp_climbs_to_where_the_gradient_vanishes(other):
    circuit, params = jspn.multiply(chain(), other())
    result = jspn.fit(jspn.cccp(circuit, 0), params, ROWS, max_iter=150, tol=0, devices=())
    assert_never_falls(result.history.train[1:])
    assert_close(value(jspn.Model(circuit, result.params), STRINGS).sum(), 1, 1e-4)

    def among_normalised_weights(log_weights):
        normal = params._replace(log_weights=jspn.normalize_locally(circuit, log_weights))
        return jspn.objective(circuit, normal, ROWS, engine="reference")

    assert abs(jax.jit(jax.grad(among_normalised_weights))(result.params.log_weights)).max() < 3e-3


def test_a_product_with_free_sums_can_be_normalised():
    cases = [Product([named(f"die/{k}", Categorical(v, [1, k, 2])) for v in range(4)]) for k in (1, 3)]
    product = jspn.multiply(jspn.build(Sum(cases)), rule())
    normal = product._replace(params=jspn.normalize(*product))
    assert_close(value(normal, STRINGS), value(product, STRINGS) / value(product, STRINGS).sum())
    nodes = Nodes(*normal)
    totals = [np.exp(nodes.log_weights(node)).sum() for node in np.flatnonzero(normal.circuit.weights_read)]
    assert_close(totals, np.ones(len(totals)))


def test_products_of_tied_gaussians_are_tied():
    rows = np.random.default_rng(0).normal(size=(5, 4))
    model = jspn.hmm(rows, 2)
    prior = jspn.build(Product([named("prior", Gaussian(each, 1.0, 2.0)) for each in range(4)]))
    old = jspn.get_params(*model, "emission")
    precision = old["std"] ** -2 + 1 / 4
    for product in jspn.multiply(model, prior), jspn.multiply(prior, model):
        assert product.params.leaves["Gaussian"]["mean"].shape == (2,)
        assert_close(jspn.get_params(*product, "emission")["mean"], (old["mean"] / old["std"] ** 2 + 1 / 4) / precision)
        assert_close(value(product, rows), value(model, rows) * value(prior, rows))
    square = jspn.multiply(model, model)
    assert jspn.get_params(*square, "0/emission")["mean"].shape == (2, 2)
    assert_close(value(square, rows), value(model, rows) ** 2)
