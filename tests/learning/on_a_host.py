"""What each process of test_hosts.py does. The second one meets the faults, and both then go on to the next fit."""

import json
import signal
import sys

import jax
import numpy as np

import jspn

X = (np.random.default_rng(0).random((300, 2)) < [0.2, 0.7]).astype(int)
WEIGHTS = {"even weights": np.ones(300), "uneven weights": np.arange(300.0) % 7}


def model():
    return jspn.build(jspn.Sum([jspn.Product([jspn.Bernoulli(0, p), jspn.Bernoulli(1, p)]) for p in (0.9, 0.1)]))


def mini_batches(own, name, **options):
    circuit, params = model()
    em, rows = jspn.stochastic(jspn.cccp(circuit), 0.3), jspn.Batch(X[own], WEIGHTS[name][own])
    return jspn.fit(em, params, rows, batch_size=64, max_iter=2, tol=0, **options).history.train.tolist()


def interrupt():
    raise KeyboardInterrupt


def outcome(rows, fault=lambda: None):
    def callback(result):
        if jax.process_index() == 1 and result.iterations == 2:
            fault()

    circuit, params = model()
    try:
        result = jspn.fit(jspn.cccp(circuit), params, rows, max_iter=1000, tol=0, callback=callback)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return result.reason, result.iterations


if __name__ == "__main__":
    address, index = sys.argv[2], int(sys.argv[-1])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits it as ignored
    jax.distributed.initialize(address, 2, index, coordinator_bind_address=address)
    results = {name: mini_batches(slice(200, None) if index else slice(200), name) for name in WEIGHTS}
    results["bad row"] = outcome(X + 5 * index)
    results["bad callback"] = outcome(X, lambda: 1 / 0)
    results["signal"] = outcome(X, lambda: signal.raise_signal(signal.SIGINT))
    results["interrupt"] = outcome(X, interrupt)
    print(json.dumps(results))
