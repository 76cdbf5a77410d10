"""Reads jspn's exports with SPFlow's and DeeProb-kit's own readers. Runs in an environment of its own.

Usage: python_tools.py spflow|deeprob MODEL ROWS.npy. Prints each row's log-likelihood, and the
seconds of one pass up and down.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np


def spflow(path: str, rows: np.ndarray) -> tuple[np.ndarray, float]:
    from spn.algorithms.Gradient import gradient_backward
    from spn.algorithms.Inference import log_likelihood
    from spn.io.Text import str_to_spn
    from spn.structure.Base import get_number_of_nodes

    root = str_to_spn(Path(path).read_text().strip())
    started = time.perf_counter()
    values = np.zeros((len(rows), get_number_of_nodes(root)))
    result = log_likelihood(root, rows, lls_matrix=values)
    gradient_backward(root, values)
    return result, time.perf_counter() - started


def deeprob(path: str, rows: np.ndarray) -> tuple[np.ndarray, float]:
    from deeprob.spn.algorithms.gradient import eval_backward
    from deeprob.spn.algorithms.inference import log_likelihood
    from deeprob.spn.structure.io import load_spn_json

    root = load_spn_json(path)
    started = time.perf_counter()
    result, values = log_likelihood(root, rows.astype(np.float32), return_results=True)
    eval_backward(root, values)
    return result, time.perf_counter() - started


if __name__ == "__main__":
    result, seconds = {"spflow": spflow, "deeprob": deeprob}[sys.argv[1]](
        sys.argv[2], np.load(sys.argv[3]).astype(float)
    )
    print(json.dumps({"seconds": seconds, "log_likelihoods": result.ravel().tolist()}))
