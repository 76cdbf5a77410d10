"""An order whose difference is about as wide as its columns changes no variable, and is kept by rejection."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jspn
from jspn.cli.main import main
from jspn.sklearn import SPNDensity, SPNImputer
from tests.relations.trips import with_missing_cells

KEY = jax.random.key(0)


def bills(count=600):
    rng = np.random.default_rng(0)
    fare = rng.integers(1, 12, count)
    return pd.DataFrame({"toll": rng.integers(0, fare + 1), "fare": fare, "time": rng.normal(size=count)})


@pytest.fixture(scope="module")
def model():
    """Its columns are independent, so that it would break the order often."""
    return jspn.learn_spn(bills(), min_rows=10**9, variables={"time": "real"}, relations="auto")


def test_no_variable_changes(model):
    assert model.circuit.relations == ("toll <= fare",)
    assert [each.name for each in model.circuit.variables] == ["toll", "fare", "time"]
    plain = jspn.learn_spn(bills(), min_rows=10**9, variables={"toll": "adaptive", "fare": "adaptive"})
    assert jspn.log_prob(*model, {"fare": 7}) == pytest.approx(jspn.log_prob(*plain, {"fare": 7}))


@pytest.mark.parametrize("evidence", [[np.nan] * 3, [9, np.nan, np.nan]])
def test_samples_follow_the_circuit_given_the_order(model, evidence):
    toll, fare = np.mgrid[:12, :12]
    probs = np.exp(jspn.log_prob(*model, np.stack([toll, fare, toll * np.nan], axis=-1)))
    probs = probs * (toll <= fare) * (np.isnan(evidence[0]) | (toll == evidence[0]))
    drawn = jspn.sample(*model, KEY, 20_000, evidence)
    assert (drawn[:, 0] <= drawn[:, 1]).all()
    shares = np.histogram2d(drawn[:, 0], drawn[:, 1], np.arange(13) - 0.5)[0] / len(drawn)
    np.testing.assert_allclose(shares, probs / probs.sum(), atol=0.012)


def test_jit_gives_the_same_samples_and_a_derivative(model):
    circuit, params = model
    rows = jnp.array([[np.nan] * 3, [8, np.nan, np.nan], [9, 2, np.nan]])

    def drawn(params):
        return jspn.sample(circuit, params, KEY, 50, rows)

    np.testing.assert_allclose(jax.jit(drawn)(params), drawn(params), atol=1e-5)
    gradient = jax.grad(lambda params: drawn(params)[..., 2].mean())(params)
    assert gradient.leaves["Gaussian"]["mean"] == pytest.approx(1)


def test_evidence_that_no_draw_suits(model):
    with pytest.raises(jspn.DataError, match="row 1: .* keeps toll <= fare"):
        jspn.sample(*model, KEY, evidence=[[1, np.nan, 0], [5000, np.nan, 0]])


def test_it_is_saved_mixed_and_dropped_with_its_column(model, tmp_path):
    jspn.save(tmp_path / "bills.jspn", *model)
    again = jspn.learn_spn(bills(300), variables=model.circuit.variables)
    kept = jspn.load(tmp_path / "bills.jspn"), pickle.loads(pickle.dumps(model)), jspn.grow(*model)
    for own in *kept, jspn.mixture([model, again]), jspn.marginalize(*model, ["fare", "toll"]):
        assert own.circuit.relations == ("toll <= fare",)
    other = jspn.learn_spn(
        bills().assign(toll=lambda rows: rows["toll"][::-1].to_numpy()), variables=model.circuit.variables
    )
    for own in other, jspn.mixture([model, other]), jspn.marginalize(*model, ["toll", "time"]):
        assert own.circuit.relations == ()


def test_an_order_of_a_replaced_column():
    rng = np.random.default_rng(0)
    start = rng.integers(1000, size=800)
    end = start + rng.integers(1, 30, 800)
    table = pd.DataFrame({"start": start, "end": end, "paid": rng.integers(end, 1100)})
    model = jspn.learn_spn(table, min_rows=10**9, variables="adaptive", relations=["start <= end", "end <= paid"])
    assert [each.name for each in model.circuit.variables] == ["start", "end - start", "paid"]
    for draw in jspn.sample, jax.jit(jspn.sample, static_argnums=3):
        drawn = jspn.decode(model.circuit, draw(*model, KEY, 2000))
        assert (drawn["end"] <= drawn["paid"]).all()


def test_orders_too_many_for_rejection_change_variables():
    table = pd.DataFrame(np.sort(np.random.default_rng(0).integers(1000, size=(500, 14)))).add_prefix("rank")
    drawn = SPNDensity(min_rows=10**9).fit(table).sample(2000, 0).to_numpy()
    assert (np.diff(drawn) >= 0).all(1).mean() > 0.995


def test_filled_rows_keep_it():
    imputer, rows = SPNImputer(min_rows=10**9).fit(bills()), with_missing_cells(bills(300), 0.4)
    rows.loc[0] = 5000, np.nan, 0
    for filled in imputer.transform(rows), *imputer.sample(rows, 2, random_state=0):
        assert filled.where(rows.notna()).equals(rows)
        assert (filled["toll"] <= filled["fare"]).all()


def test_from_a_shell(model, tmp_path, capsys):
    jspn.save(path := str(tmp_path / "bills.jspn"), *model)
    assert main(["sample", path, "-n", "300", "--given", "toll=5..9", "-o", str(tmp_path / "drawn.csv")]) == 0
    assert len(pd.read_csv(tmp_path / "drawn.csv").query("5 <= toll <= fare")) == 300
    assert main(["sample", path, "--given", "toll=9", "--given", "fare=2"]) == 1
    assert "would break toll <= fare" in capsys.readouterr().err
    assert main(["sample", path, "--given", "toll=5000"]) == 1
    assert "keeps toll <= fare, given the conditions: toll=5000" in capsys.readouterr().err
    assert main(["query", path, "--given", "fare=7", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["log_prob"] == pytest.approx(jspn.log_prob(*model, {"fare": 7}))


@pytest.mark.parametrize(("count", "most_lost"), [(60, 0), (600, 0), (600, 2)])
def test_a_computed_column_keeps_its_sign(count, most_lost, tmp_path):
    """The sum alone lets a model sell more than there is."""
    rng = np.random.default_rng(0)
    opening, bought = rng.integers(40, size=(2, count))
    sold = rng.integers(0, opening + bought + 1)
    closing = np.maximum(opening + bought - sold - rng.integers(most_lost + 1, size=count), 0)
    stock = pd.DataFrame({"opening": opening, "bought": bought, "sold": sold, "closing": closing})
    jspn.save(tmp_path / "stock.jspn", *jspn.learn_spn(stock, variables="adaptive", relations="auto"))
    model = jspn.load(tmp_path / "stock.jspn")
    drawn = jspn.decode(model.circuit, jspn.sample(*model, jax.random.key(0), 4000))
    filled = SPNImputer().fit(stock).sample(with_missing_cells(stock, 0.5), 1, random_state=0)[0]
    for rows in drawn, filled:
        lost = rows.eval("opening + bought - sold - closing")
        assert (lost.between(0, most_lost) & (rows >= 0).all(axis=1)).mean() > 0.99
