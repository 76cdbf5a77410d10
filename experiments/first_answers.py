"""Prints what the first calls on a circuit take in a fresh process, and then a later call on one row.

python experiments/first_answers.py CIRCUIT
"""

import json
import sys
import time
import timeit

import jax
import numpy as np

import jspn
from experiments.records import SHARED

CIRCUITS = {
    "learn_spn": ("nltcs", jspn.learn_spn),
    "hclt": ("plants", jspn.hclt),
    "psdd": ("nltcs", lambda _: jspn.load(SHARED / "models" / "psdd" / "nltcs.psdd")),
}


def main(name: str) -> None:
    dataset, make = CIRCUITS[name]
    train, key = jspn.datasets.load(dataset).train, jax.random.key(0)
    (circuit, params), rows = make(train), train[:200]
    partial_rows = np.where(np.random.default_rng(0).random(rows.shape) < 0.5, np.nan, rows)
    marks = [time.perf_counter()]
    jax.block_until_ready(jspn.log_prob(circuit, params, rows))
    jax.block_until_ready(jspn.marginals(circuit, params, partial_rows))
    jax.block_until_ready(jspn.mpe(circuit, params, partial_rows))
    jax.block_until_ready(jspn.sample(circuit, params, key, 100))
    jax.block_until_ready(jspn.fit(jspn.cccp(circuit), params, rows, max_iter=3).params)
    marks.append(time.perf_counter())
    jax.clear_caches()
    jax.block_until_ready(jax.jit(jspn.cccp(circuit).update)(params, rows))
    marks.append(time.perf_counter())
    later = timeit.repeat(lambda: jspn.log_prob(circuit, params, rows[0]).block_until_ready(), number=20, repeat=10)
    print(json.dumps(dict(zip(("five", "update"), np.diff(marks), strict=True)) | {"one row": min(later) / 20}))


if __name__ == "__main__":
    main(sys.argv[1])
