"""Calls whose results would fit no machine. Run as a script, it prints what each raises, within 4 GiB of memory."""

import json
import sys
from pathlib import Path

import jax
import numpy as np

import jspn

ROWS = np.random.default_rng(0).integers(2, size=(50, 16))
NO_TWO_ONES = [[0, 1], [0, -1]], [0, 1]


def key():
    return jax.random.key(0)


def chain(length, states=2, **options):
    return jspn.hmm(ROWS, states, length=length, **options)


def many_symbols():
    """It is small, since its tables are tied."""
    return chain(20_000, variables=500_000)


def dense_automaton(length):
    return jspn.automaton(np.random.default_rng(0).integers(1000, size=(1000, 500)), [0], length)


def unknown(model, count):
    return np.broadcast_to(np.nan, (count, model.circuit.num_variables))


def binomials(count=2000):
    return jspn.build(jspn.Sum([jspn.Binomial(0, 999_999, 0.5) for _ in range(count)]))


def indicators():
    leaves = [jspn.Indicator(0, value) for value in range(990_000, 10**6)]
    return jspn.build(jspn.Sum(leaves))


def deep_sdd(folder, count=20_000):
    """On a right-linear vtree, each of many decisions at the bottom is used at the top."""
    leaves = [f"L {2 * index} {index + 1}" for index in range(count)]
    inner = [f"I {2 * index + 1} {2 * index} {min(2 * index + 3, 2 * count - 2)}" for index in range(count - 2, -1, -1)]
    top = [f"L {2 * count - 1} {count + 1}", f"I {2 * count} 1 {2 * count - 1}"]
    (folder / "deep.vtree").write_text("\n".join([f"vtree {2 * count + 1}", *leaves, *inner, *top]) + "\n")
    literals = [f"L {index} {2 * count - 2} {count}" for index in range(1, count + 1)]
    elements = " ".join(f"{index} 0" for index in range(1, count + 1))
    lines = [f"sdd {count + 2}", "T 0", *literals, f"D {count + 1} {2 * count - 1} {count} {elements}"]
    (folder / "deep.sdd").write_text("\n".join(lines) + "\n")
    return folder / "deep.sdd"


def sparse_file(folder):
    with open(folder / "huge", "wb") as file:
        file.truncate(2**33)
    return folder / "huge"


def with_sizes(**sizes):
    jspn.set_sizes(**sizes)
    try:
        return jspn.expected_counts(*chain(16), ROWS)
    finally:
        jspn.set_sizes()


def wide_table():
    return np.random.default_rng(0).integers(2, size=(12, 40_000))


def grid(side):
    cells = np.arange(side * side).reshape(side, side)
    pairs = [np.stack([each[:-1].ravel(), each[1:].ravel()], 1) for each in (cells, cells.T)]
    return [(pair, [[2, 1], [1, 2]]) for pair in np.vstack(pairs).tolist()]


CALLS = {
    "hmm, length": lambda _: chain(10**9),
    "hmm, length as a NumPy integer": lambda _: chain(np.int64(2**62), np.int64(4)),
    "hmm, states": lambda _: chain(16, 10**6),
    "hmm, symbols": lambda _: chain(16, 5000, variables=10**6),
    "automaton, length": lambda _: jspn.automaton(*NO_TWO_ONES, 10**9),
    "automaton, a length past 64 bits": lambda _: jspn.automaton(*NO_TWO_ONES, 10**30),
    "automaton, a length that only its states make too great": lambda _: jspn.automaton(*NO_TWO_ONES, 10**8),
    "automaton, states": lambda _: dense_automaton(10**5),
    "containing": lambda _: jspn.containing(np.random.default_rng(0).integers(4, size=(40, 8)), 4),
    "forecast": lambda _: (follow := jspn.hmm_filter(*chain(16))).forecast(follow.init(), 10**12),
    "hclt": lambda _: jspn.hclt(ROWS, 10**5),
    "rat_spn, repetitions": lambda _: jspn.rat_spn(ROWS, repetitions=10**9),
    "rat_spn, sums": lambda _: jspn.rat_spn(ROWS, num_sums=10**5),
    "rat_spn, leaves": lambda _: jspn.rat_spn(ROWS, depth=10**9, num_leaves=10**5),
    "region_graph": lambda _: jspn.region_graph(ROWS, num_units=10**5),
    "region_graph, Tucker": lambda _: jspn.region_graph(ROWS, num_units=2000, layer="tucker"),
    "continuous_mixture, components": lambda _: jspn.continuous_mixture(ROWS, num_components=10**9),
    "continuous_mixture, dimensions": lambda _: jspn.continuous_mixture(ROWS, latent_dim=10**9),
    "learn_spn, bags": lambda _: jspn.learn_spn(ROWS, bags=10**9),
    "chow_liu, columns": lambda _: jspn.chow_liu(wide_table()),
    "bayesian_network, a table": lambda _: jspn.bayesian_network({0: [], 1: [], 2: [0, 1]}, variables=10**5),
    "markov_network, a wide grid": lambda _: jspn.markov_network(grid(24)),
    "mixture": lambda _: jspn.mixture([chain(16, 200)] * 10**6),
    "multiply": lambda _: jspn.multiply(chain(3, 1000), chain(3, 1000), max_size=10**18),
    "multiply, tables": lambda _: jspn.multiply(binomials(100), binomials(100), max_size=10**18),
    "untie": lambda _: jspn.untie(*many_symbols()),
    "grow": lambda _: jspn.grow(*many_symbols()),
    "prune": lambda _: jspn.prune(*(model := many_symbols()), unknown(model, 1)),
    "soft evidence": lambda _: jspn.log_prob(*binomials(), jspn.Soft(np.zeros((1, 10**6)))),
    "event_log_prob": lambda _: jspn.event_log_prob(*many_symbols(), {0: [1]}),
    "sample": lambda _: jspn.sample(*chain(16), key(), 10**12),
    "sample under jit": lambda _: jax.jit(lambda key: jspn.sample(*chain(16), key, 10**12))(key()),
    "entropy": lambda _: jspn.entropy(*chain(40), num_samples=10**12),
    "marginals": lambda _: jspn.marginals(*many_symbols()),
    "covariance": lambda _: jspn.covariance(*chain(10**5, 1)),
    "quantile": lambda _: jspn.quantile(*many_symbols(), 0.5),
    "an event of many values": lambda _: jspn.event_log_prob(*chain(16, variables=jspn.Poisson), {0: range(10**12)}),
    "mpe": lambda _: jspn.mpe(*(model := chain(16)), unknown(model, 10**10)),
    "most_probable": lambda _: jspn.most_probable(*chain(40), k=10**12),
    "hidden_marginals": lambda _: jspn.hidden_marginals(*(model := chain(16)), unknown(model, 10**10)),
    "cardinality": lambda _: jspn.cardinality(chain(150_000, 4).circuit),
    "posynomial": lambda _: jspn.posynomial(*chain(60_000, 1, variables="real")),
    "a chunk": lambda _: with_sizes(chunk=10**12),
    "export to SPFlow": lambda folder: jspn.export(folder / "model.eq", *chain(100)),
    "export to DeeProb-kit": lambda folder: jspn.export(folder / "model.json", *chain(50_000)),
    "export to Zhao text": lambda folder: jspn.export(folder / "model.txt", *many_symbols()),
    "export of indicators": lambda folder: jspn.export(folder / "model.eq", *indicators()),
    "load, an SDD": lambda folder: jspn.load(deep_sdd(folder)),
    "load, a file": lambda folder: jspn.load(sparse_file(folder)),
    "read_table": lambda folder: jspn.read_table(sparse_file(folder)),
}


def main(folder):
    import resource  # Windows lacks it

    jax.config.update("jax_platforms", "cpu")  # CUDA maps more than that by itself
    resource.setrlimit(resource.RLIMIT_DATA, (2**32, 2**32))
    resource.setrlimit(resource.RLIMIT_CPU, (300, 300))
    for name, call in CALLS.items():
        try:
            call(folder)
            outcome = "no error", ""
        except Exception as error:
            outcome = type(error).__name__, str(error)
        print(json.dumps([name, *outcome]), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
