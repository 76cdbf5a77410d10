"""Prints what the first calls on two tiny circuits take in a fresh process, and then a call on one row."""

import json
import time
import timeit

import jax
import numpy as np

from jspn import Bernoulli, Categorical, Product, Sum, build, cccp, fit, log_prob, marginals, mpe, sample


def five_calls(circuit, params):
    rows, started = np.random.default_rng(0).integers(2, size=(100, circuit.num_variables)), time.perf_counter()
    jax.block_until_ready(log_prob(circuit, params, rows))
    jax.block_until_ready(marginals(circuit, params))
    jax.block_until_ready(sample(circuit, params, jax.random.key(0), 10))
    jax.block_until_ready(mpe(circuit, params))
    jax.block_until_ready(fit(cccp(circuit), params, rows).params)
    return time.perf_counter() - started


if __name__ == "__main__":
    first = build(Sum([Product([Bernoulli(0, p), Bernoulli(1, p)]) for p in (0.9, 0.1)]))
    second = build(
        Sum([Product([Bernoulli(0, p), Bernoulli(1, p), Categorical(2, [1, 2, p])]) for p in (0.2, 0.5, 0.7)])
    )
    times, row = {"first": five_calls(*first), "second": five_calls(*second)}, np.array([1, 0])
    times["one row"] = min(timeit.repeat(lambda: log_prob(*first, row).block_until_ready(), number=50, repeat=10)) / 50
    many = np.tile(row, (10_000, 1))
    times["many rows"] = min(timeit.repeat(lambda: log_prob(*first, many).block_until_ready(), number=1, repeat=10))
    print(json.dumps(times))
