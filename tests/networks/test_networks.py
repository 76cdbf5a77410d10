"""Compiled networks against their tables multiplied out."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest

import jspn
from jspn.graph.scopes import check_scopes
from tests.absurd_calls import grid
from tests.composition.enumeration import value
from tests.networks.random_networks import all_rows, bayesian, drawn, joint, markov, posteriors
from tests.oracles import assert_close

PARENTS = {"rain": [], "wet": ["rain"]}
TABLES = {"rain": [0.8, 0.2], "wet": [[0.9, 0.1], [0, 1]]}


@pytest.mark.parametrize("make", [bayesian, markov])
def test_the_circuit_is_the_product_of_the_tables(make):
    for seed in range(60):
        model, factors = make(seed, drop_zeros=seed % 4 > 0)
        circuit, rows = model.circuit, all_rows(model.circuit)
        check_scopes(circuit.graph, str)
        assert np.bincount(circuit.graph.children, minlength=circuit.num_nodes)[:-1].all()
        assert circuit.num_parameters == sum(table.size for _, table in factors)
        np.testing.assert_allclose(value(model, rows), joint(factors, rows), rtol=2e-5)
        np.testing.assert_allclose(value(model, rows, np.max), value(model, rows))  # so it is deterministic


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [bayesian, markov])
def test_posteriors(make, seed):
    model, factors = make(seed, count=7)
    mass = joint(factors, rows := all_rows(model.circuit))
    evidence = drawn(mass, rows, 20, 0.6)
    found = jspn.marginals(*model, evidence)
    is_value = rows[..., None] == np.arange(found.shape[-1])
    assert_close(found, np.einsum("rx,xvk->rvk", posteriors(mass, rows, evidence), is_value))


@pytest.mark.parametrize(("seed", "smoothing", "frozen"), [(0, 0, []), (1, 0.5, []), (2, 0, ["x1", "x4"])])
def test_a_step_of_cccp_is_the_textbooks_em(seed, smoothing, frozen):
    """With gaps, and with a variable that is never seen."""
    (circuit, params), factors = bayesian(seed)
    mass = joint(factors, rows := all_rows(circuit))
    evidence = drawn(mass, rows, 40, 0.3)
    evidence[:, np.argmax([variable.size for variable in circuit.variables])] = np.nan
    weight, new = (
        posteriors(mass, rows, evidence).sum(0),
        jspn.cccp(circuit, smoothing, frozen=frozen).update(params, evidence),
    )
    for scope, table in factors:
        counts, name = np.where(table > 0, smoothing, 0.0), f"x{scope[-1]}"
        np.add.at(counts, tuple(rows[:, scope].T), weight)
        counts = np.where((counts.sum(-1, keepdims=True) > 0) & (name not in frozen), counts, table)
        assert_close(jspn.get_params(circuit, new, name)["probs"], counts / counts.sum(-1, keepdims=True))


def test_a_markov_network_trains_by_gradients_and_refuses_cccp():
    circuit, params = jspn.markov_network([(("a", "b"), np.ones((2, 2))), (("b", "c"), np.ones((2, 3)))])
    rows = all_rows(circuit)
    mass = joint([((0, 1), np.array([[4, 1], [1, 2]])), ((1, 2), np.array([[1, 2, 3], [3, 1, 1]]))], rows)
    rule = jspn.optimizer(circuit, optax.adam(0.1))
    result = jspn.fit(rule, params, jspn.Batch(rows, mass), max_iter=150, tol=0)
    assert_close(np.exp(jspn.log_prob(circuit, result.params, rows)), mass / mass.sum(), 2e-3)
    with pytest.raises(jspn.StructureError, match="CCCP does not apply to a Markov network.*'factor/0'.*jspn.sma"):
        jspn.cccp(circuit)


def test_operations_keep_the_names_of_tables_and_em_only_where_it_holds():
    model = jspn.bayesian_network(PARENTS, TABLES)
    given = jspn.condition(*model, {"wet": 1})
    assert_close(jspn.get_params(*given, "rain")["probs"], TABLES["rain"])
    with pytest.raises(jspn.StructureError, match="a part or a product"):
        jspn.cccp(given.circuit)

    mixed, rows = jspn.mixture([model, jspn.bayesian_network(PARENTS, variables=2)]), [[0, 1], [1, np.nan], [0, 0]]
    history = jspn.fit(jspn.cccp(mixed.circuit, 0), mixed.params, rows, max_iter=5, tol=0).history.train
    assert (np.diff(history) > -1e-6).all() and history[-1] > history[0]
    assert jspn.get_params(*mixed, "1/wet")["probs"].shape == (2, 2)


def test_the_gradient_of_a_posterior_in_a_table():
    circuit, params = jspn.bayesian_network(PARENTS, TABLES)

    def rain_if_wet(table):
        return jspn.marginals(circuit, jspn.set_params(circuit, params, "wet", probs=table), jnp.array([jnp.nan, 1]))[
            0, 1
        ]

    expected = np.array([[0, -0.2 * 0.8], [0, 0.2 * 0.08]]) / 0.28**2  # of 0.2·t₁₁ / (0.8·t₀₁ + 0.2·t₁₁)
    expected[1, 0] = np.nan  # the entry of 0
    np.testing.assert_allclose(jax.grad(rain_if_wet)(jnp.array(TABLES["wet"])), expected, atol=1e-5)


def test_an_entry_that_was_compiled_away_cannot_be_set_unless_it_is_kept():
    with pytest.raises(jspn.StructureError, match=r"entry \[1, 0\] was 0, and was compiled away.*drop_zeros=False"):
        jspn.set_params(*jspn.bayesian_network(PARENTS, TABLES), "wet", probs=0.5)
    circuit, params = jspn.bayesian_network(PARENTS, TABLES, drop_zeros=False)
    assert_close(np.exp(jspn.log_prob(circuit, jspn.set_params(circuit, params, "wet", probs=0.5), [1, 0])), 0.1)


def test_factors_are_stacked_only_if_they_have_one_shape():
    model = jspn.markov_network([((0, 1), np.ones((2, 3))), ((1, 0), np.ones((3, 2)))])
    assert jspn.get_params(*model, "factor/1")["probs"].shape == (3, 2)
    with pytest.raises(jspn.StructureError, match="differ in shape"):
        jspn.get_params(*model, "factor")


def test_rows_give_the_values_and_declarations_those_of_a_hidden_variable():
    frame = pd.DataFrame({"id": [7, 8, 9], "size": [40, 52, None], "pet": ["cat", None, "dog"], "kind": None})
    parents = {"kind": [], "pet": ["kind"], "size": ["kind"]}
    circuit, params = jspn.bayesian_network(parents, train=frame, variables={"kind": ["a", "b", "c"]})
    assert [each.labels for each in circuit.variables] == [("a", "b", "c"), ("cat", "dog"), (40, 52)]
    assert jspn.fit(jspn.cccp(circuit), params, frame, max_iter=20).history.train[-1] > -1
    with pytest.raises(jspn.StructureError, match="which values column 'kind' has"):
        jspn.bayesian_network(parents, train=frame)
    from_codes = jspn.bayesian_network(PARENTS, train=[[0, 2], [1, np.nan]]).circuit
    assert [(each.name, each.size) for each in from_codes.variables] == [("rain", 2), ("wet", 3)]


def test_a_dict_has_only_what_was_observed():
    model = jspn.bayesian_network(PARENTS, TABLES)
    assert_close(np.exp([jspn.log_prob(*model, row) for row in ({"wet": 1}, {})]), [0.28, 1])
    with pytest.raises(jspn.DataError, match="no variable 'wt'"):
        jspn.log_prob(*model, {"wt": 1})


@pytest.mark.parametrize(
    ("parents", "tables", "message"),
    [
        ({"a": ["b"], "b": ["a"]}, None, "cycle: 'a' → 'b' → 'a'"),
        ({"a": ["c"]}, None, "the parent 'c'"),
        ({"a": [], "b": "a"}, None, "must be a list of names"),
        ({"a": ["a"]}, None, "its own parent"),
        (PARENTS, {"snow": [1, 0]}, "a table for 'snow'"),
        (PARENTS, {"wet": [0.5, 0.5]}, "needs 2 axes"),
        (PARENTS, {"wet": np.full((3, 2), 0.5)}, "axis 0 is for column 'rain', which has 2 values"),
        (PARENTS, {"wet": [[0.9, 0.2], [0.1, 0.8]]}, "'wet' given rain = 0 add up to 1.1"),
        (PARENTS, {"rain": [np.nan, 1]}, r"NaN entry at \[0\]"),
    ],
)
def test_a_faulty_bayesian_network_is_refused(parents, tables, message):
    with pytest.raises(jspn.StructureError, match=message):
        jspn.bayesian_network(parents, tables, variables=2)


@pytest.mark.parametrize(
    ("factors", "message"),
    [
        ([], "at least one"),
        ([((0, 0), np.ones((2, 2)))], "a variable twice"),
        ([(("a", 1), np.ones((2, 2)))], "all have names, or all have positions"),
        ([((1,), [1, 1])], "which values column 0 has"),
        ([((0,), [1, 0]), ((0,), [0, 1])], "no row at all is possible"),
        (grid(70), "too wide for exact inference.*cluster has over"),
    ],
)
def test_a_faulty_markov_network_is_refused(factors, message):
    with pytest.raises(jspn.StructureError, match=message):
        jspn.markov_network(factors)


def test_the_picture_shows_the_posteriors_and_its_boxes_do_not_overlap():
    for model, _ in bayesian(3, 12), markov(3, 8):
        ax = jspn.plot.network(*model)
        boxes = [patch.get_window_extent() for patch in ax.patches if patch.get_zorder() == 2]
        assert len(boxes) == model.circuit.num_variables
        assert not any(one.fully_overlaps(other) for at, one in enumerate(boxes) for other in boxes[:at])
        widths = np.array([patch.get_width() for patch in ax.patches if patch.get_zorder() == 3])
        probs = [row[: each.size] for row, each in zip(jspn.marginals(*model), model.circuit.variables, strict=True)]
        assert_close(widths / widths.sum() * len(boxes), np.concatenate(probs))
