"""Settings for all tests, and the names that the examples in docstrings use."""

import dataclasses
import gc
import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from matplotlib import pyplot

import jspn
from jspn.model import compiled


def quick_flags():
    """An unknown flag aborts XLA, and to ask which it knows would start it. So another process asks."""
    program = "import json; from jspn.model.compiled import known_quick_options as known; print(json.dumps(known()))"
    options = json.loads(subprocess.check_output([sys.executable, "-c", program], cwd=Path(__file__).parent))
    if "xla_cpu_parallel_codegen_split_count" in options:  # the other workers have the other cores
        options["xla_cpu_parallel_codegen_split_count"] = 1
    return " ".join(f"--{name}={json.dumps(value)}" for name, value in options.items())


# Tests spend their time compiling small programs, which LLVM need not optimise.
if "XLA_FLAGS" not in os.environ:
    os.environ["XLA_FLAGS"] = quick_flags()
compiled._quick_options = lambda effort: None  # they would override those flags; tests in subprocesses keep them
jax.config.update("jax_traceback_in_locations_limit", 0)  # nor need every operation record pytest's stack
gc.set_threshold(50_000, 20, 100)  # JAX's caches make each collection slow
os.environ["JSPN_NO_CACHE"] = "1"  # tests leave nothing in the user's cache
pyplot.switch_backend("agg")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_sessionfinish():
    gc.freeze()  # pytest's last collections would take so long that xdist interrupts its workers


@pytest.fixture(scope="session")
def example():
    """An even mixture of two products over two bits, with all leaves at 0.9 and at 0.1."""
    return jspn.build(jspn.Sum([jspn.Product([jspn.Bernoulli(0, p), jspn.Bernoulli(1, p)]) for p in (0.9, 0.1)]))


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace, example, tmp_path):
    modules = {"jax": jax, "jnp": jax.numpy, "jspn": jspn, "np": np, "optax": optax, "pd": pd}
    doctest_namespace.update(modules, dataclass=dataclasses.dataclass, folder=tmp_path, **example._asdict())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
