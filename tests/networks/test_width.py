"""A network that is too wide is refused before much is spent on it."""

import numpy as np
import pytest

import jspn
from jspn.networks import orders
from jspn.networks.elimination import eliminate
from jspn.networks.network import Network
from jspn.networks.support import Support, free_values, least_edges
from tests.absurd_calls import grid
from tests.networks.random_networks import markov


def bayesian_grid(side):
    cells = list(np.ndindex(side, side))
    parents = {(i, j): [cell for cell in [(i - 1, j), (i, j - 1)] if min(cell) >= 0] for i, j in cells}
    return jspn.bayesian_network(parents, variables=2)


@pytest.mark.parametrize("make", [lambda: jspn.markov_network(grid(30)), lambda: bayesian_grid(22)])
def test_no_more_orders_are_tried_when_none_could_fit(make, monkeypatch):
    trials, greedy = [], orders._greedy
    monkeypatch.setattr(orders, "_greedy", lambda *arguments: trials.append(None) or greedy(*arguments))
    monkeypatch.delattr(Support, "of")  # no cluster may be listed
    with pytest.raises(jspn.StructureError, match="a cluster has.*needs at least"):
        make()
    assert len(trials) == orders.LEAST_TRIALS


def test_one_zero_does_not_put_off_the_refusal(monkeypatch):
    monkeypatch.setattr(orders, "MOST_TRIALS", 6)
    monkeypatch.delattr(Support, "of")
    with pytest.raises(jspn.StructureError, match="needs at least"):
        jspn.markov_network([*grid(19), ((0, 1), [[1, 0], [1, 1]])])


@pytest.mark.parametrize("zeros", [0, 0.2])
def test_the_bound_on_edges_is_never_too_high_and_exact_without_zeros(zeros):
    for seed in range(40):
        network = Network.of(*markov(seed, zeros=zeros)[0])
        sizes, scopes = network.sizes, network.linked_scopes
        is_kept = [np.asarray(np.squeeze(each.log_table) > -np.inf) for each in network.factors]
        steps = eliminate(scopes, sizes, range(len(sizes)))
        bound, edges = (
            least_edges(steps, free_values(sizes, scopes, is_kept)),
            Support.of(steps, sizes, scopes, is_kept).size().edges,
        )
        assert bound <= edges if zeros else bound == edges
