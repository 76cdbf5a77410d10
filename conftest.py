"""Settings for all tests, and the names that the examples in docstrings use."""

import dataclasses
import gc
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

MOST_KEPT_BYTES = 2**30

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the workers share a GPU, if there is one

# LLVM need not optimise small programs. An unknown flag aborts XLA, and to ask which it knows would start it.
# So another process asks.
if "XLA_FLAGS" not in os.environ:
    script = Path(__file__).parent / "tests" / "compiler_options.py"
    os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, "-P", script], text=True).strip()
jax.config.update("jax_traceback_in_locations_limit", 0)  # nor need every operation record pytest's stack
gc.set_threshold(50_000, 20, 100)  # JAX's caches make each collection slow
pyplot.switch_backend("agg")
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_sessionfinish():
    gc.freeze()  # pytest's last collections would take so long that xdist interrupts its workers


@pytest.fixture(scope="module", autouse=True)
def _bounded_memory():
    """JAX keeps all that it has compiled, which over all tests comes to gigabytes."""
    yield
    if (status := Path("/proc/self/statm")).exists() and int(status.read_text().split()[1]) * 4096 > MOST_KEPT_BYTES:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def example():
    """An even mixture of two products over two bits, with all leaves at 0.9 and at 0.1."""
    return jspn.build(jspn.Sum([jspn.Product([jspn.Bernoulli(0, p), jspn.Bernoulli(1, p)]) for p in (0.9, 0.1)]))


@pytest.fixture
def native():
    if jspn.backend() != "native":
        pytest.skip("it is about the kernel")


@pytest.fixture
def xla():
    jspn.set_backend("xla")
    yield
    jspn.set_backend(None)


@pytest.fixture
def two_devices():
    """The CPU is made to count as two, but accelerators are as many as they are."""
    if jax.device_count() != 2:
        pytest.skip("it needs two devices")
    return jax.devices()


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace, example, tmp_path):
    modules = {"jax": jax, "jnp": jax.numpy, "jspn": jspn, "np": np, "optax": optax, "pd": pd}
    doctest_namespace.update(modules, dataclass=dataclasses.dataclass, folder=tmp_path, **example._asdict())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")
