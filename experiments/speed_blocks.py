"""The pieces of speed.py on sequences, constraints and networks."""

import logging
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jspn
from experiments.records import SHARED
from experiments.timing import on_both_back_ends, peak_gigabytes, race, update

sys.path.append(str(SHARED / "yardsticks"))


def sequences(count: int, symbols: int, length: int = 32) -> np.ndarray:
    return np.random.default_rng(0).integers(symbols, size=(count, length))


def small_hmm(states: int = 64, symbols: int = 2000) -> dict[str, float]:
    import special
    from hmmlearn.hmm import CategoricalHMM

    logging.disable()  # hmmlearn warns of so many parameters
    rows = sequences(2048, symbols)
    rival = CategoricalHMM(states, n_features=symbols, n_iter=1, implementation="scaling", random_state=0)
    rival.fit(rows[:64].reshape(-1, 1), [rows.shape[1]] * 64).set_params(init_params="")
    rival.emissionprob_ = np.full((states, symbols), 1 / symbols)
    return race(
        {
            **on_both_back_ends(jspn.hmm(rows, states, variables=symbols), rows),
            "by hand": special.hmm(rows, states, symbols),
            "hmmlearn": lambda: rival.fit(rows.reshape(-1, 1), [rows.shape[1]] * len(rows)),
        }
    )


def large_hmm(states: int = 1024, symbols: int = 50_257) -> dict[str, float]:
    import special

    rows, started = sequences(2048, symbols), time.perf_counter()
    (step := update(jspn.hmm(rows, states, variables=symbols), rows))()
    first = {"build and first step": time.perf_counter() - started, "peak": peak_gigabytes()}
    return first | race({"by hand": special.hmm(rows, states, symbols), "native": step}, 0)


def long_sequence(length: int) -> dict[str, float]:
    before, row, started = peak_gigabytes(), sequences(1, 20, length), time.perf_counter()
    circuit, params = jspn.hmm(row, 8)
    history = jspn.fit(jspn.cccp(circuit), params, row, max_iter=4, tol=0).history
    times = {"all": time.perf_counter() - started, "iteration": float(np.diff(history.seconds)[1:].min())}
    return times | {"memory": peak_gigabytes() - before}


def word_automaton(word: list[int], symbols: int) -> np.ndarray:
    """Its last state is reached once the word has appeared. ``word`` has no symbol twice."""
    after = np.zeros((len(word) + 1, symbols), int)
    after[:, word[0]], after[-1] = 1, len(word)
    after[range(len(word)), word] = range(1, len(word) + 1)
    return after


def constrained_draws(symbols: int = 2000) -> dict[str, float]:
    after, started = word_automaton([*range(19)], symbols), time.perf_counter()
    product = jspn.multiply(jspn.hmm(sequences(256, symbols), 256, variables=symbols), jspn.automaton(after, [19], 32))
    multiplied, state = time.perf_counter(), np.zeros(1000, int)
    for column in np.asarray(jspn.sample(*product, jax.random.key(0), len(state)), int).T:
        state = after[state, column]
    times = {"product": multiplied - started, "draws": time.perf_counter() - multiplied}
    return times | {"accepted": float((state == 19).mean()), "peak": peak_gigabytes()}


def parameters_for_each_row(
    is_real: bool, components: int = 16, columns: int = 20, features: int = 32
) -> dict[str, float]:
    """A gradient step on a linear network, whose outputs are the weights and the leaves of a mixture."""

    def leaf(k: int, v: int) -> object:
        return jspn.named(f"leaf/{k}/{v}", jspn.Gaussian(v, 0, 1) if is_real else jspn.Bernoulli(v, 0.5))

    products = [jspn.Product([leaf(k, v) for v in range(columns)]) for k in range(components)]
    circuit, params = jspn.build(jspn.named("gate", jspn.Sum(products)))

    def by_jspn(gate: jax.Array, outputs: jax.Array, y: jax.Array) -> jax.Array:
        values = {"mean": outputs[0], "std": jnp.exp(outputs[1])} if is_real else {"p": jax.nn.sigmoid(outputs[0])}
        own = jspn.set_params(circuit, params, "leaf", **values)
        return jspn.log_prob(circuit, jspn.set_params(circuit, own, "gate", weights=jax.nn.softmax(gate)), y)

    def by_hand(gate: jax.Array, outputs: jax.Array, y: jax.Array) -> jax.Array:
        if is_real:
            cells = jax.scipy.stats.norm.logpdf(y, outputs[0], jnp.exp(outputs[1]))
        else:
            cells = jax.nn.log_sigmoid((2 * y - 1) * outputs[0])
        return jax.nn.logsumexp(jax.nn.log_softmax(gate) + cells.sum(1))

    rng = np.random.default_rng(0)
    matrix = jnp.asarray(rng.normal(0, 0.1, (features, components * (1 + (1 + is_real) * columns))))
    x, y = jnp.asarray(rng.normal(size=(256, features))), jnp.asarray(rng.integers(2, size=(256, columns)), float)

    def step_with(log_prob: object) -> object:
        def loss(matrix: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
            gate, outputs = jnp.split(x @ matrix, [components], axis=1)
            return -jax.vmap(log_prob)(gate, outputs.reshape(len(x), -1, components, columns), y).mean()

        step = jax.jit(lambda matrix, x, y: matrix - 0.1 * jax.grad(loss)(matrix, x, y))
        return lambda: step(matrix, x, y).block_until_ready()

    return race({"by hand": step_with(by_hand), "native": step_with(by_jspn)}, 1)


PIECES = {
    "blocks/small hmm": small_hmm,
    "blocks/large hmm": large_hmm,
    "blocks/length 10000": lambda: long_sequence(10_000),
    "blocks/length 100000": lambda: long_sequence(100_000),
    "blocks/word": constrained_draws,
    "blocks/network of bits": lambda: parameters_for_each_row(False),
    "blocks/network of reals": lambda: parameters_for_each_row(True),
}
