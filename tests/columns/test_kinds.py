"""What a column is taken for."""

import numpy as np
import pytest

import jspn
from tests.oracles import two_groups


def test_kinds_are_inferred_and_overridden():
    x = np.column_stack([two_groups(500), np.zeros(500)])
    assert [(v.kind, v.size) for v in jspn.learn_spn(x).circuit.variables] == [
        ("real", None),
        ("count", None),
        ("categorical", 3),
        ("binary", 2),
    ]
    circuit = jspn.learn_spn(x, variables={0: jspn.Histogram, 1: jspn.Binomial, 2: 5, 3: "real"}).circuit
    assert [leaves.name for leaves in circuit.leaf_sets] == ["Binomial", "Gaussian", "Histogram"]
    assert circuit.variables[2].size == 5
    for variables, message in [
        ({0: jspn.Gamma}, "column 0 has the value -"),
        ({1: "binary"}, r"row \d+, column 1"),
        ({9: "real"}, "no such column"),
    ]:
        with pytest.raises(jspn.DataError, match=message):
            jspn.learn_spn(x, variables=variables)


@pytest.mark.parametrize("declared", [5, np.int64(5), jspn.Variable(kind="categorical", size=5)])
def test_one_declaration_serves_all_columns(declared):
    model = jspn.chow_liu(np.array([[0, 3], [2, 1]]), variables=declared)
    assert [variable.size for variable in model.circuit.variables] == [5, 5]
