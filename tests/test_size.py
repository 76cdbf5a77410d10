"""Whatever would be too large is refused before it is made, and nothing recurses on the depth of its input."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jspn
from jspn.graph.size import Size
from jspn.model.circuit import size_of
from tests import absurd_calls
from tests.composition.enumeration import value
from tests.composition.kinds import loaded
from tests.oracles import assert_close

ROWS = np.random.default_rng(0).integers(3, size=(40, 12))


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    """In a process of their own, so that a call that is not refused cannot take the machine's memory."""
    command = [sys.executable, "-m", "tests.absurd_calls", str(tmp_path_factory.mktemp("absurd"))]
    lines = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1]).stdout.splitlines()
    return {name: outcome for name, *outcome in map(json.loads, lines)}


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on a process is Linux's")
@pytest.mark.parametrize("name", absurd_calls.CALLS)
@pytest.mark.slow
def test_an_absurd_size_is_refused_with_what_it_needs(name, outcomes):
    error, message = outcomes[name]
    assert error == "LimitError", message
    assert re.search(r"needs at least \S+ \w+ of memory, and the limit is 16 GiB; jspn.set_memory_limit", message)


EXACT = {
    "hmm": lambda: jspn.hmm(ROWS, 3),
    "hmm of one position": lambda: jspn.hmm(ROWS, 3, length=1, variables=jspn.Poisson),
    "hclt": lambda: jspn.hclt(ROWS, 3, variables={0: "real"}),
    "rat_spn": lambda: jspn.rat_spn(ROWS[:, :11], depth=4, repetitions=2, num_sums=2, num_leaves=3),
    "quad graph": lambda: jspn.region_graph(ROWS, shape=(2, 3, 2), num_units=2),
    "Tucker": lambda: jspn.region_graph(ROWS, "poon_domingos", shape=(3, 4), num_units=2, layer="tucker"),
    "tied leaves": lambda: jspn.region_graph(ROWS, "quad_tree", shape=(3, 4), num_units=2, tie_leaves=True),
    "mixture": lambda: jspn.mixture([jspn.hmm(ROWS, 2)] * 3),
    "grow": lambda: jspn.grow(*jspn.hmm(ROWS, 2)),
    "automaton": lambda: jspn.automaton([[0, 1, 2], [2, -1, 0], [1, 1, -1]], [1], 30),
    "SDD": loaded,
}


@pytest.mark.parametrize("name", EXACT)
def test_the_size_that_is_worked_out_is_nearly_all_of_the_result(name, monkeypatch):
    asked, require = [], Size.require
    monkeypatch.setattr(Size, "require", lambda size, what: (asked.append((what, size)), require(size, what)))
    actual = size_of(EXACT[name]().circuit).num_bytes
    beforehand = max(size.num_bytes for what, size in asked if what != "this circuit")
    assert 0.8 * actual <= beforehand <= actual * (1.3 if name == "SDD" else 1)  # some of its "true" are not used


def test_the_user_sets_the_limit(monkeypatch):
    monkeypatch.setenv("JSPN_MEMORY_LIMIT", "1e4")
    with pytest.raises(jspn.StructureError, match=r"this hmm \(.*\) needs at least .* the limit is 9.766 KiB"):
        jspn.hmm(ROWS, 8)
    try:
        jspn.set_memory_limit(math.inf)
        jspn.hmm(ROWS, 8)
        with pytest.raises(jspn.StructureError, match="32 bits number"):
            jspn.hmm(ROWS, 8, length=10**9)
        with pytest.raises(ValueError, match="limit must be a positive number of bytes"):
            jspn.set_memory_limit("16 GB")
    finally:
        jspn.set_memory_limit()
    monkeypatch.setenv("JSPN_MEMORY_LIMIT", "lots")
    with pytest.raises(ValueError, match="JSPN_MEMORY_LIMIT must be"):
        jspn.hmm(ROWS, 8)


def nested(count, kind=list, first=0):
    regions = first
    for variable in range(first + 1, count):
        regions = kind([regions, variable])
    return regions


@pytest.mark.parametrize(
    ("regions", "layer"),
    [
        (lambda: nested(1500), "cp"),
        (lambda: nested(1500), "tucker"),
        (lambda: {nested(1500, tuple), (0, nested(1500, tuple, 1))}, "cp"),
    ],
)
def test_regions_of_any_depth(regions, layer):
    model = jspn.region_graph(np.zeros((2, 1500)), regions(), num_units=1, layer=layer)
    assert model.circuit.depth > 1500
    assert_close(value(model, np.full(1500, np.nan)), [1], 1e-3)


def test_a_part_that_is_used_twice_at_every_level_is_read_once():
    regions = 0
    for variable in range(1, 60):
        regions = frozenset([(regions, variable), (variable, regions)])
    assert jspn.region_graph(np.zeros((2, 60)), regions, num_units=1).circuit.num_nodes < 600


def test_regions_that_contain_themselves():
    regions = [0]
    regions.append(regions)
    with pytest.raises(jspn.StructureError, match="contains itself"):
        jspn.region_graph(np.zeros((2, 2)), regions)
