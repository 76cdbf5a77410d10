"""The upgrade that the changelog gives for `Params` that commit 8c3f52b made for an HMM of length 1."""

import numpy as np
import pytest

import jspn
from tests.oracles import assert_close

# Where that release kept each weight of two states with two components, for three symbols and for readings.
PLACES = {
    3: {
        "emission": [[[0, 1, 2], [3, 4, 5]], [[6, 7, 8], [9, 10, 11]]],
        "component": [[12, 13], [16, 17]],
        "transition": [[14, 15], [18, 19]],
        "start": [20, 21],
    },
    "real": {"component": [[0, 1], [4, 5]], "transition": [[2, 3], [6, 7]], "start": [8, 9]},
}


def upgraded(params, num_states, num_components):
    weights = np.array(params.log_weights)
    rows = weights[-num_states * (num_components + num_states + 1) : -num_states]
    rows[:] = np.concatenate(np.hsplit(rows.reshape(num_states, -1), [num_components]), axis=None)
    return params._replace(log_weights=weights)


@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("declared", PLACES)
def test_upgraded_params_have_each_weight_under_its_name(declared, length):
    circuit, params = jspn.hmm([[0, 1, 2]], 2, variables=declared, num_components=2, length=length)
    weights = np.random.default_rng(0).uniform(0.1, 1, circuit.num_weights).astype(np.float32)
    params = upgraded(params._replace(log_weights=np.log(weights)), 2, 2)
    for name, places in PLACES[declared].items():
        (table,) = jspn.get_params(circuit, params, name).values()
        assert_close(table, weights[np.array(places)])
