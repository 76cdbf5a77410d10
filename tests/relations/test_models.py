"""Models with relations, in Python: what they draw, fill and score, and what they refuse."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jspn
from jspn.relations.conditions import rows_given
from jspn.sklearn import SPNClassifier, SPNDensity, SPNImputer
from tests.oracles import assert_close
from tests.relations.trips import BALANCES, FUNCTIONS, broken, trips, with_missing_cells

KEY, TRIPS = jax.random.key(0), trips(600)
LEARNERS = {
    "learn_spn": jspn.learn_spn,
    "chow_liu": jspn.chow_liu,
    "hclt": partial(jspn.hclt, num_latents=3),
    "rat_spn": partial(jspn.rat_spn, depth=1, repetitions=2),
    "region_graph": partial(jspn.region_graph, regions=[[*range(5)], [*range(5, 10)]], num_units=2),
}


@pytest.fixture(scope="module")
def model():
    return jspn.learn_spn(TRIPS, variables="adaptive", relations="auto")


def drawn(model, count=1000):
    return jspn.decode(model.circuit, jspn.sample(*model, KEY, count))


@pytest.mark.parametrize("learner", LEARNERS)
def test_drawn_rows_keep_to_them(learner):
    model = LEARNERS[learner](TRIPS, variables="adaptive", relations="auto")
    frame = drawn(model)
    assert list(frame) == list(TRIPS)
    assert not broken(frame).any(axis=None)
    assert np.isfinite(jspn.log_prob(*model, TRIPS)).all()


def test_tables_go_in_and_out_in_their_own_columns(model, tmp_path):
    jspn.save(tmp_path / "trips.jspn", *model)
    for own in jspn.load(tmp_path / "trips.jspn"), pickle.loads(pickle.dumps(model)):
        assert own.circuit.relations == model.circuit.relations
        again = jspn.decode(own.circuit, jspn.encode(own.circuit, TRIPS))
        assert again.astype(str).equals(TRIPS.astype(str))
        assert_close(jspn.log_prob(*own, pl.from_pandas(TRIPS[::-1])), jspn.log_prob(*model, TRIPS)[::-1])


def test_the_display_lists_them(model):
    for text in repr(model.circuit), model.circuit._repr_html_().replace("&lt;", "<"):
        assert all(relation in text for relation in FUNCTIONS + BALANCES)


def test_a_row_that_breaks_one_scores_finite_and_very_low(model):
    row = TRIPS[:1]
    wrong = [row.assign(borough="b1x" if row["borough"][0] != "b1x" else "b0x"), row.assign(total=row["total"] + 1)]
    scores = jspn.log_prob(*model, pd.concat([row, *wrong, row.assign(start=row["end"], end=row["start"])]))
    assert np.isfinite(scores).all()
    assert (scores[1:] < scores[0] - 15).all()


def test_a_label_tells_of_its_determinant(model):
    """p(zone | borough) is p(zone) within that borough."""
    labels = model.circuit.variables[2].labels
    before, after = (jspn.marginals(*model, given)[2, : len(labels)] for given in ({}, {"borough": "b3x"}))
    inside = before * np.array([int(label[1:-1]) % 6 == 3 for label in labels])
    np.testing.assert_allclose(after, inside / inside.sum(), atol=1e-5)


def test_declared_variables_bring_their_differences(model):
    other = jspn.learn_spn(trips(300, seed=1), variables=model.circuit.variables, relations="functions")
    assert set(other.circuit.relations) == {*FUNCTIONS, *BALANCES}
    assert not broken(drawn(jspn.mixture([model, other]))).any(axis=None)


def test_a_difference_without_its_operand_is_a_column(model):
    assert list(drawn(jspn.marginalize(*model, ["end - start", "fare"]))) == ["end - start", "fare"]
    assert list(drawn(jspn.marginalize(*model, ["start", "end - start"]))) == ["start", "end"]


def test_evidence_is_never_dropped_silently(model):
    rows = TRIPS[:3].assign(start=[TRIPS["start"][0], None, None])
    for query in jspn.log_prob, jspn.mpe, jspn.marginals:
        with pytest.raises(jspn.DataError, match="row 1.*'end'.*unknown without 'start'"):
            query(*model, rows)
    with pytest.raises(jspn.DataError, match="unknown without 'start'"):
        jspn.log_prob(*model, {"end": TRIPS["end"][0]})
    with pytest.raises(ValueError, match="end - start"):
        jspn.sample(*model, KEY, 3, event={"end": jspn.Interval(high=TRIPS["end"][0])})
    with pytest.warns(UserWarning, match="2 such cells are treated as missing"):
        assert np.isnan(jspn.encode(model.circuit, rows, unknown="missing")[1:, :2]).all()


def test_the_only_missing_term_of_a_sum_is_known(model):
    assert_close(jspn.log_prob(*model, TRIPS.assign(tip=np.nan)), jspn.log_prob(*model, TRIPS))


def test_weighted_draws_agree_with_enumeration():
    """p(low | high) ∝ p(low, high), which the circuit gives exactly."""
    rng = np.random.default_rng(0)
    low = rng.binomial(30, 0.4, 2000)
    frame = pd.DataFrame({"low": low, "high": low + rng.poisson(1 + low / 3)})
    model, lows = jspn.learn_spn(frame, variables="adaptive", relations=["low <= high"]), np.arange(22)
    joint = np.exp(jspn.log_prob(*model, pd.DataFrame({"low": lows, "high": 20})))
    rows = rows_given(model, np.array([np.nan, 20]), {}, KEY, 20_000)
    assert (rows[:, 1] == 20).all()
    np.testing.assert_allclose((rows[:, :1] == lows).mean(0), joint / joint.sum(), atol=0.015)


@pytest.mark.parametrize("share", [0.15, 0.6])
def test_filled_rows_keep_to_them_whichever_cells_are_known(share):
    imputer, rows = SPNImputer(relations="auto").fit(TRIPS), with_missing_cells(trips(300, seed=1), share)
    for filled in imputer.transform(rows), *imputer.sample(rows, 1, random_state=0):
        assert filled.where(rows.notna()).equals(rows)
        assert not broken(filled).any(axis=None)
        assert (filled[["fare", "tip", "toll"]] >= 0).all(axis=None)


def test_a_column_between_two_bounds():
    rng = np.random.default_rng(0)
    walks = (rng.uniform(50, 150, (800, 1)) + rng.normal(size=(800, 8)).cumsum(1)).round(2)
    prices = pd.DataFrame({"open": walks[:, 0], "high": walks.max(1), "low": walks.min(1), "close": walks[:, -1]})
    imputer = SPNImputer(relations="auto").fit(prices)
    filled = [imputer.transform(with_missing_cells(prices[:400], share)) for share in (0.3, 0.7)]
    for frame in drawn(imputer.model_), *filled:
        assert ((frame["high"] == frame.max(axis=1)) & (frame["low"] == frame.min(axis=1))).mean() > 0.995


def test_estimators_take_arrays_in_their_own_columns():
    x, y = TRIPS[["fare", "tip", "toll", "total"]].to_numpy(), TRIPS["payment"]
    rows = SPNDensity(relations="auto").fit(x).sample(200, random_state=0)
    np.testing.assert_allclose(rows[:, :3].sum(1), rows[:, 3])
    classifier = SPNClassifier(relations="auto").fit(x, y)
    assert classifier.model_.circuit.relations == ("3 = 0 + 1 + 2",)
    # A tenth of the card payments have no tip, and look like cash. So no classifier can reach more than about 0.94,
    # which is what "a card if there is a tip" reaches. This one must do as well, with the tip known only by the sum.
    by_tip = np.where(TRIPS["tip"] > 0, "card", "cash")
    assert (classifier.predict(np.where([False, True, False, False], np.nan, x)) == by_tip).mean() > 0.99


def test_a_learner_says_what_an_array_now_holds():
    with pytest.warns(UserWarning, match="column 3 is 3 - 0 - 1 - 2"):
        jspn.learn_spn(TRIPS[["fare", "tip", "toll", "total"]].to_numpy(), relations="auto")


def test_estimators_keep_all_kinds_by_default():
    assert not broken(SPNDensity().fit(TRIPS).sample(2000, 0)).any(axis=None)
    assert set(SPNImputer().fit(TRIPS).model_.circuit.relations) == {*FUNCTIONS, *BALANCES}
    assert SPNDensity(relations=[]).fit(TRIPS).model_.circuit.relations == ()


def test_the_classifier_keeps_the_columns_that_may_decide_the_class():
    is_dear = TRIPS["total"] > TRIPS["total"].median()
    classifier = SPNClassifier().fit(TRIPS, is_dear)
    assert set(classifier.model_.circuit.relations) == {*FUNCTIONS}
    assert classifier.score(TRIPS.assign(fare=np.nan, tip=np.nan), is_dear) > 0.95


@pytest.mark.parametrize("ending", ["eq", "json", "txt"])
def test_no_export_has_a_difference_for_a_column(model, tmp_path, ending):
    with pytest.raises(jspn.FormatError, match="end - start in the place of 'end'"):
        jspn.export(tmp_path / f"trips.{ending}", *model)
    assert not list(tmp_path.iterdir())


def test_a_mostly_empty_column_is_filled_from_its_own_group():
    rng = np.random.default_rng(0)
    group = rng.choice(3, 1200, p=[0.2, 0.3, 0.5])
    label = np.array([["a", "b"], ["c", "d"], ["c", "d"]], object)[group, rng.integers(2, size=1200)]
    frame = pd.DataFrame({"group": group, "label": np.where(rng.random(1200) < 0.9 / 6**group, label, None)})
    for index in range(4):  # columns that the learner would rather split on
        frame[f"x{index}"] = (noise := rng.normal(size=1200)).round(2)
        frame[f"y{index}"] = (noise + rng.normal(0, 0.1, 1200)).round(2)
    filled = SPNImputer().fit_transform(frame)
    assert filled["label"][group > 0].isin(["a", "b"]).mean() < 0.02
