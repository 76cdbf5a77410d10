"""Leaves in the spellings that the writers of SPFlow 0.0.41 give."""

import jax
import numpy as np
import pytest

import jspn
from tests.oracles import assert_close


@pytest.fixture
def load(tmp_path):
    def loaded(text, **options):
        (tmp_path / "model").write_text(text)
        return jspn.load(tmp_path / "model", **options)

    return loaded


@pytest.mark.parametrize(
    ("text", "kind", "values"),
    [
        ("Uniform(V0|density=0.5;start=0;end=2;type=Type.REAL)", "real", {1: 0.5, 3: 0}),
        ("Uniform(V0|density=None;start=0;end=4;type=None)", "real", {1: 0.25}),
        ("Uniform(V0|density=3;start=0;end=2;type=Type.POSITIVE)", "real", {1: 3}),
        ("Uniform(V0|density=0.25;start=1;end=4;type=Type.COUNT)", "categorical", {0: 0, 1: 0.25, 4: 0.25}),
        ("Categorical(V0|p=(np.float64(0.25), np.float64(0.75)))", "binary", {1: 0.75}),
        ("Categorical(V0|p=[0.2 0.3\n 0.5])", "categorical", {2: 0.5}),
        ("CategoricalDictionary(V0|p={3.0: 0.75, np.int64(1): 0.25})", "categorical", {1: 0.25, 2: 0, 3: 0.75}),
        ("Poisson(V0|mean=0.0)", "count", {0: 1, 1: 0}),
        ("Histogram(V0|[1.,2.,5.,6.];[0.1,0.2,0.3];[1.,2.,5.])", "categorical", {0: 0, 1: 0.1, 3: 0.2, 5: 0.3}),
        ("Histogram(V0|[0.,1.,2.];[0.3,0.7];[0.5,1.5])", "real", {1.2: 0.7}),
        ("Histogram(V0|[0.,0.,0.5];[9.,2.];[0.,0.25])", "real", {0.1: 2}),
        ("Histogram(V0|[0.0, 1.0, 2.0];[0.3, 0.7];[0.0, 1.0])", "real", {1.2: 0.7}),  # as jspn once exported it
    ],
)
def test_a_leaf(load, text, kind, values):
    model = load(text)
    assert model.circuit.variables[0].kind == kind
    assert_close(np.exp(jspn.log_value(*model, np.array(list(values))[:, None])), list(values.values()))


@pytest.mark.parametrize("name", ["length (cm)", "a[0]", "f(g(x))", "1) first", "p(a|b)", "a*b + c", "größe {x}; y"])
def test_a_name_may_hold_anything(load, name):
    leaves = f"Gaussian({name}|mean=1.0;stdev=1.0)", "Bernoulli(sold|p=0.25)"
    for text in ("({} * {})".format(*leaves), "P0 ProductNode(G1, B2){{\n G1 {}\n B2 {}\n}}\n".format(*leaves)):
        model = load(text, columns=["sold", name])
        assert [variable.name for variable in model.circuit.variables] == ["sold", name]
        assert_close(jspn.mean(*model), [0.25, 1])


def test_discrete_histograms_give_their_points(load):
    model = load("(0.9*(Histogram(V0|[2,3,4];[0.3,0.7];[2,3])) + 0.1*(Histogram(V0|[2,3];[1.];[2])))")
    assert jspn.mpe(*model).tolist() == [3]
    assert set(np.ravel(jspn.sample(*model, jax.random.key(0), 100))) == {2, 3}


@pytest.mark.parametrize("first", [-1, 999_999_999])
def test_values_that_no_table_holds_are_reported(load, first):
    with pytest.warns(UserWarning, match="V0 is discrete, but is read as a density"):
        model = load(f"Histogram(V0|[{first},{first + 1},{first + 2}];[0.3,0.7];[{first},{first + 1}])")
    assert_close(np.exp(jspn.log_prob(*model, [first + 1])), 0.7)


def test_an_exported_density_stays_one(tmp_path):
    jspn.export(tmp_path / "model.eq", *jspn.build(jspn.Histogram(0, [0, 1, 2], [0.3, 0.7])))
    assert_close(jspn.mpe(*jspn.load(tmp_path / "model.eq")), [1.5])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Histogram(V0|[0.,1.,...,9.];[0.1,...,0.1];[0.,...,8.])", "set_printoptions"),
        ("PiecewiseLinear(V0|[0.,1.,2.];[0.,1.,0.])", "no leaf family PiecewiseLinear"),
        ("S0 SumNode(0.5*B0, 0.5*B0){\n B0 Bernoulli(V0|p=0.1)\n B0 Bernoulli(V0|p=0.2)\n}", "line 3: .*assign_ids"),
    ],
)
def test_what_cannot_be_read_is_named(load, text, message):
    with pytest.raises(jspn.FormatError, match=message):
        load(text)
