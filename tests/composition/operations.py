"""Each operation on models against enumeration. Whatever it gives must also keep a constraint from then on."""

import pickle
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jspn
from jspn.model.inspect import Nodes
from tests.composition.enumeration import value
from tests.composition.queries import first_row, likelihoods, other_params, tolerance
from tests.oracles import assert_close

NAN = np.nan


def assert_gives(model, rows, expected, oracle):
    """``expected`` is f(rows). If the first model was a constraint, no parameters of this one allow any other rows."""
    assert_close(value(model, rows) / expected.max(), expected / expected.max(), 1e-4)
    if oracle.model.circuit.has_hard_zeros:
        assert model.circuit.has_hard_zeros
        restart = jspn.random_params(model.circuit, jax.random.key(0))
        assert np.array_equal(value(model._replace(params=restart), rows) > 0, expected > 0)


def densities(oracle):
    return oracle.probs / oracle.widths.prod()


def values(oracle):
    return value(oracle.model, oracle.rows)


def untie(oracle):
    model = jspn.untie(*oracle.model)
    assert not model.circuit.has_ties
    assert_gives(model, oracle.rows, values(oracle), oracle)


def assert_normalized(circuit, params):
    """The sums of a network have no weights of their own, and its tables are normalised instead."""
    nodes, owners = Nodes(circuit, params), circuit.weights_read * ~(circuit.is_reader & ~circuit.graph.is_leaf)
    totals = [np.exp(nodes.log_weights(node)).sum() for node in np.flatnonzero(owners)]
    for name in circuit.names if circuit.has_network else ():
        table = jspn.get_params(circuit, params, name)["probs"]
        totals += np.ravel(table.sum(None if name.startswith("factor") else -1)).tolist()
    assert_close(totals, np.ones(len(totals)))


def normalize(oracle):
    model = oracle.model._replace(params=jspn.normalize(*oracle.model))
    assert_normalized(*model)
    assert_gives(model, oracle.rows, densities(oracle), oracle)


def new_parameters(oracle):
    circuit, params = oracle.model
    even = params._replace(log_weights=jspn.normalize_locally(circuit, np.zeros(circuit.num_weights, np.float32)))
    for new in even, jspn.random_params(circuit, jax.random.key(0)):
        assert_normalized(circuit, new)
        assert not circuit.has_hard_zeros or np.array_equal(oracle.of(new).mass > 0, oracle.mass > 0)


def mixture(oracle):
    other = oracle.of(other_params(oracle))
    expected = (densities(oracle) + 3 * densities(other)) / 4
    assert_gives(jspn.mixture([oracle.model, other.model], [1, 3]), oracle.rows, expected, oracle)


def mixture_fitted(oracle, evidence):
    other, weights = oracle.of(other_params(oracle)), likelihoods(oracle, evidence)
    found = oracle.of(jspn.mixture([oracle.model, other.model], valid=evidence.given)).log_probs(weights)
    shares = np.linspace(0, 1, 201)[:, None]
    best = np.log(shares * (weights @ oracle.probs) + (1 - shares) * (weights @ other.probs)) @ evidence.weight
    assert_close(found @ evidence.weight, best.max(), 2e-3)


def factorised(oracle, seed):
    """Its Gaussian is so wide that it has no offset."""
    rng = np.random.default_rng(seed)
    leaves = [
        jspn.Gaussian(index, 0.0, 1e9) if variable.kind == "real" else jspn.Categorical(index, rng.random(len(own)))
        for index, (variable, own) in enumerate(zip(oracle.model.circuit.variables, oracle.values, strict=True))
    ]
    return jspn.Product(leaves)


def multiply(oracle):
    prior = jspn.build(jspn.Sum([factorised(oracle, seed) for seed in (0, 1)]))
    for models in (prior, oracle.model), (oracle.model, prior):
        assert_gives(jspn.multiply(*models), oracle.rows, values(oracle) * value(prior, oracle.rows), oracle)


def square(oracle):
    assert_gives(jspn.multiply(oracle.model, oracle.model), oracle.rows, values(oracle) ** 2, oracle)


def marginalize(oracle):
    rows = np.where([True, False, True], oracle.rows, NAN)
    assert_gives(jspn.marginalize(*oracle.model, [2, 0]), rows[:, [2, 0]], value(oracle.model, rows), oracle)


def condition(oracle, evidence):
    """On the first row, without its first cell."""
    evidence = evidence._replace(cells=np.where([True, False, False], NAN, evidence.cells))
    model, weights = jspn.condition(*oracle.model, first_row(evidence)), likelihoods(oracle, evidence)[:1]
    rows, probs = oracle.rows[weights[0] > 0], oracle.posteriors(weights)[0, weights[0] > 0]
    assert_gives(model, rows[:, np.isnan(evidence.cells[0])], probs, oracle)


def prune(oracle, evidence):
    assert_gives(jspn.prune(*oracle.model, evidence.given, 0), oracle.rows, densities(oracle), oracle)
    smaller = oracle.of(jspn.prune(*oracle.model, evidence.given, 0.5))
    assert smaller.model.circuit.num_edges < oracle.model.circuit.num_edges
    assert_close(smaller.mass.sum(), 1, tolerance(oracle))
    assert not smaller.mass[oracle.mass == 0].any()


def grow(oracle):
    assert_gives(jspn.grow(*oracle.model, noise=0), oracle.rows, densities(oracle), oracle)


def save(oracle):
    with tempfile.TemporaryDirectory() as folder:
        jspn.save(Path(folder, "model.jspn"), *oracle.model)
        models = jspn.load(Path(folder, "model.jspn")), pickle.loads(pickle.dumps(oracle.model))
    for model in models:
        assert model.circuit == oracle.model.circuit
        assert_gives(model, oracle.rows, values(oracle), oracle)


def assert_exported(name, oracle):
    """An adaptive column is only approximated, and so is summed out."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Zhao's format has no histograms")
        jspn.export(Path(folder, name), *oracle.model)
        model = jspn.load(Path(folder, name))
    rows = np.where(oracle.model.circuit.schema.has_codebook, NAN, oracle.rows)
    expected = value(oracle.model, rows) / oracle.mass.sum()
    assert_close(value(model, rows) / value(model, [NAN] * 3), expected, 1e-4)


def export_to_zhao(oracle):
    assert_exported("model.txt", oracle)


def export_to_spflow(oracle):
    assert_exported("model.eq", oracle)


def export_to_deeprob(oracle):
    assert_exported("model.json", oracle)


OF_EVIDENCE = [mixture_fitted, condition, prune]
OF_A_MODEL = [
    *(untie, normalize, new_parameters, mixture, multiply, square, marginalize, grow),
    *(save, export_to_zhao, export_to_spflow, export_to_deeprob),
]
