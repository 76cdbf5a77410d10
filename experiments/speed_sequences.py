"""The pieces of speed.py on an HMM's channels, its start, its filter and its guide."""

import logging
import time
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jspn
from experiments.timing import peak_gigabytes, race, update

SYMBOLS = 50_257


def filter_steps(states: int = 64, symbols: int = 100, length: int = 20_000) -> dict[str, float]:
    sequence = jnp.asarray(np.random.default_rng(0).integers(symbols, size=length))
    model = jspn.hmm(np.asarray(sequence[None, :100]), states, variables=symbols)
    follow, names = jspn.hmm_filter(*model), {"start": "weights", "transition": "weights", "emission": "probs"}
    start, transition, emission = (jnp.asarray(jspn.get_params(*model, name)[key]) for name, key in names.items())
    of_symbol = emission.T

    def by_hand(state: tuple[jax.Array, jax.Array], symbol: jax.Array) -> tuple[tuple[jax.Array, jax.Array], None]:
        joint = state[0] * of_symbol[symbol]
        return (joint / joint.sum() @ transition, state[1] + jnp.log(joint.sum())), None

    runs = {
        "by hand": jax.jit(lambda x: jax.lax.scan(by_hand, (start, 0.0), x)[0][1]),
        "jspn": jax.jit(
            lambda x: jax.lax.scan(lambda s, cell: (follow.update(s, cell), None), follow.init(), x)[0].log_prob
        ),
    }
    times = race({name: lambda run=run: run(sequence).block_until_ready() for name, run in runs.items()}, 1)
    return {name: times[name] / length for name in runs}


def lookahead(states: int) -> dict[str, float]:
    """Five phrases of one to three symbols, in strings of 32. Setting up includes the first answer."""
    rng = np.random.default_rng(0)
    model, phrases = (
        jspn.hmm([[0, 1]], states, variables=SYMBOLS),
        [rng.integers(SYMBOLS, size=n) for n in (1, 2, 3, 1, 2)],
    )
    started = time.perf_counter()
    guide = jspn.hmm_guide(*model, *jspn.containing(phrases, SYMBOLS), length=32)
    guide.lookahead(state := guide.update(guide.init(), phrases[1][0])).block_until_ready()
    first, rows = {"set up": time.perf_counter() - started}, jnp.ones((2, states))
    runs = {"jspn": partial(guide.lookahead, state), "product": partial(jnp.matmul, rows, guide.emission.plain)}
    times = race({name: lambda run=run: run().block_until_ready() for name, run in runs.items()}, 1)
    return first | times | {"peak": peak_gigabytes()}


def drawn(seed: int, states: int, channels: int, shape: tuple[int, int]) -> np.ndarray:
    """From a sticky chain whose states are unequally common, and have their own means and deviations."""
    rng = np.random.default_rng(seed)
    means, deviations = rng.normal(0, 3, (states, channels)), rng.uniform(0.3, 1.5, (states, channels))
    path, moves = rng.choice(states, shape, p=rng.dirichlet([1] * states)), rng.random(shape) < 0.2
    path = np.take_along_axis(path, np.maximum.accumulate(moves * np.arange(shape[1]), axis=1), 1)
    return rng.normal(means[path], deviations[path])


def gaussian_hmm(states: int = 16, iterations: int = 30) -> dict[str, float]:
    from hmmlearn.hmm import GaussianHMM

    logging.disable()
    x = drawn(0, states, 3, (200, 200))
    flat, lengths, started = x.reshape(-1, 3), [x.shape[1]] * len(x), time.perf_counter()
    model = jspn.hmm(x, states)
    jspn.fit(jspn.cccp(model.circuit), model.params, x, max_iter=iterations, tol=0)
    ours = time.perf_counter()
    rival = GaussianHMM(states, n_iter=iterations, tol=-np.inf, implementation="scaling", random_state=0).fit(
        flat, lengths
    )
    fits = {"fit": ours - started, "hmmlearn fit": time.perf_counter() - ours}
    rival.set_params(n_iter=1, init_params="")
    return fits | race({"jspn": update(model, x), "hmmlearn": lambda: rival.fit(flat, lengths)}, 1)


def starts(problems: int = 20) -> dict[str, float]:
    """The mean log-likelihood of a step after at most 100 iterations, with 3 to 7 states and 1 to 3 channels."""
    from hmmlearn.hmm import GaussianHMM

    logging.disable()
    scores = []
    for seed in range(problems):
        states, x = 3 + seed % 5, drawn(seed, 3 + seed % 5, 1 + seed % 3, (20, 50))
        circuit, params = jspn.hmm(x, states, seed=seed)
        params = jspn.fit(jspn.cccp(circuit), params, x, max_iter=100).params
        data = x.reshape(1000, -1), [50] * 20
        theirs = GaussianHMM(states, n_iter=100, random_state=seed).fit(*data).score(*data)
        scores.append([float(jspn.log_prob(circuit, params, x).sum()) / 1000, theirs / 1000])
    return dict(zip(("jspn", "hmmlearn"), np.mean(scores, axis=0).tolist(), strict=True))


def large_automaton() -> dict[str, float]:
    rule, started = jspn.containing([[5], [60], [700], [8000]], SYMBOLS), time.perf_counter()
    jspn.automaton(*rule, 32)
    return {"seconds": time.perf_counter() - started}


PIECES = {
    "steps/filter": filter_steps,
    "steps/lookahead 256": partial(lookahead, 256),
    "steps/lookahead 4096": partial(lookahead, 4096),
    "steps/gaussians": gaussian_hmm,
    "steps/starts": starts,
    "steps/automaton": large_automaton,
}
