"""Nothing makes the kernel read out of bounds or take the process down, and Ctrl-C loses no result."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jspn
from jspn.engine.native.call import Operation, Parameters, Rows, Shapes, run
from jspn.runtime.programs import program_of

pytestmark = pytest.mark.usefixtures("native")
NAN, KEY = np.nan, jax.random.key(0)
WILD = [NAN, np.inf, -np.inf, -1, -2, -3, 0.5, 2, 127, 300, 2**31, -(2**31), 1e30, -1e38]


@pytest.fixture(scope="module")
def model():
    """With every kind of unit that the kernel evaluates itself."""
    rng = np.random.default_rng(0)
    left = [jspn.Product([jspn.Bernoulli(v, rng.random()) for v in range(3)]) for _ in range(6)]
    right = [
        jspn.Product([jspn.Categorical(3, rng.random(40)), *(jspn.Gaussian(v, rng.normal(), 1) for v in range(4, 8))])
        for _ in range(9)
    ]
    pairs = [jspn.Product([one, other]) for one in left for other in right]
    sums = [jspn.Sum(pairs, rng.random(54) * (rng.random(54) < 0.5)) for _ in range(2)]
    return jspn.build(jspn.Sum([jspn.Product([own, jspn.Indicator(8, k)]) for k, own in enumerate(sums)]))


def answers(circuit, params, x):
    queries = jspn.log_prob, jspn.mpe, jspn.marginals, jspn.expected_counts
    return *(query(circuit, params, x) for query in queries), jspn.sample(circuit, params, KEY, None, x)


@pytest.fixture(scope="module")
def compiled(model):
    return jax.jit(lambda params, x: answers(model.circuit, params, x))


def test_wild_cells_under_jit_spoil_only_their_own_rows(model, compiled):
    rng = np.random.default_rng(0)
    tame = np.float32(rng.integers(2, size=(130, 9)))
    expected = compiled(model.params, tame)[0]
    for _ in range(30):
        is_wild = rng.random(tame.shape) < 0.05
        log_prob, *_ = jax.block_until_ready(
            compiled(model.params, np.float32(np.where(is_wild, rng.choice(WILD, tame.shape), tame)))
        )
        assert not np.isnan(log_prob).any()
        assert np.allclose(log_prob[~is_wild.any(1)], expected[~is_wild.any(1)], atol=1e-4)


@pytest.mark.parametrize("value", [NAN, np.inf, -np.inf, 3e38, -3e38])
def test_wild_parameters_under_jit(model, compiled, value):
    rng, x = np.random.default_rng(0), np.where(np.eye(130, 9), np.float32(NAN), np.float32(1))
    leaves, structure = jax.tree.flatten(model.params)
    for place in range(len(leaves)):
        own = [
            jnp.where((rng.random(leaf.shape) < 0.2) & (index == place), value, leaf)
            for index, leaf in enumerate(leaves)
        ]
        log_prob, *_ = jax.block_until_ready(compiled(structure.unflatten(own), x))
        assert value < np.inf or np.isnan(log_prob).all()


def test_no_rows(model):
    rows, shapes = Rows(np.zeros((0, 9), np.float32)), Shapes((0,), counts=model.params.log_weights.shape, totals=(2,))
    found = run(Operation.FLOWS, program_of(model.circuit), parameters_of(model), rows, shapes)
    assert found["log_values"].shape == (0,) and not found["counts"].any() and not found["totals"].any()


def parameters_of(model):
    return Parameters(model.params.log_weights, *(model.params.leaves["Gaussian"][key] for key in ("mean", "log_std")))


@pytest.mark.parametrize(
    "change",
    [
        {"cells": np.ones((5, 8), np.float32)},
        {"cells": np.ones((4, 9), np.float32)},
        {"cells": np.ones((5, 9), np.float16)},
        {"weight": np.ones(4, np.float32)},
        {"weight": np.ones(5, np.int8)},
        {"seeds": np.ones((5, 1), np.int32)},
        {"passed_rest": np.ones((2, 5), np.float32)},
        {"log_weights": np.zeros(7, np.float32)},
        {"means": np.zeros(3, np.float32), "log_stds": np.zeros(3, np.float32)},
        {"maximized_sums": np.ones(3, bool)},
    ],
    ids=lambda change: " ".join(f"{name} {array.dtype}{array.shape}" for name, array in change.items()),
)
def test_arrays_of_a_wrong_shape_or_type_are_refused(model, change):
    given = parameters_of(model), Rows(np.ones((5, 9), np.float32))
    given = [part._replace(**{name: array for name, array in change.items() if name in part._fields}) for part in given]
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="kernel was given wrong"):
        jax.block_until_ready(run(Operation.VALUES, program_of(model.circuit), *given, Shapes((5,))))


@pytest.mark.parametrize("operation", Operation)
def test_a_damaged_program_is_refused_or_harmless(model, operation):
    program, rng, x = program_of(model.circuit), np.random.default_rng(0), np.where(np.eye(70, 9), np.float32(NAN), 1)
    rows = Rows(x, seeds=np.ones((70, 2), np.int32), slot_flows=np.ones((program.num_input_slots, 70), np.float32))
    shapes = {
        Operation.FLOWS: {
            "slot_flows": (3, 70),
            "counts": model.params.log_weights.shape,
            "moments": (3, 36),
            "totals": (2,),
        },
        Operation.DECODE: {"leaves": x.shape, "entries": x.shape},
        Operation.MIX: {"mixtures": (9, 40, 70)},
    }.get(operation, {})
    of_sequence = jax.jit(
        lambda sequence: run(
            operation, replace(program, sequence=sequence), parameters_of(model), rows, Shapes((70,), **shapes)
        )
    )
    harmless = 0
    for _ in range(600):
        arrays = [np.array(array) for array in program.sequence]
        cells = arrays[rng.integers(len(arrays))].ravel()
        place = rng.integers(len(cells))
        cells[place] = rng.choice(
            [cells[place] + 1, cells[place] - 1, rng.choice(cells), 0, -1, 64, 2**31 - 1, -(2**31)]
        )
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError):
            jax.block_until_ready(of_sequence(type(program.sequence)(*arrays)))
            harmless += 1
    assert 100 < harmless < 500


ALONE = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}  # the sanitizer maps terabytes

OUT_OF_MEMORY = """
import resource, jax, numpy as np, jspn
model, x = jspn.hmm([[0, 1]], 64, length=6000), np.zeros((32, 6000), np.float32)
counts = jax.jit(lambda x: jspn.expected_counts(*model, x).total_weight).lower(x).compile()
limit, mapped = resource.getrlimit(resource.RLIMIT_AS), int(open("/proc/self/statm").read().split()[0])
resource.setrlimit(resource.RLIMIT_AS, (mapped * resource.getpagesize() + 50 * 2**20, limit[1]))
try:
    counts(x).block_until_ready()
except Exception as error:
    print(error)
resource.setrlimit(resource.RLIMIT_AS, limit)
print(counts(x))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit on a process is Linux's")
def test_running_out_of_memory_is_an_error():
    message, total = subprocess.check_output([sys.executable, "-c", OUT_OF_MEMORY], text=True, env=ALONE).splitlines()
    assert "jspn's kernel is out of memory" in message and total == "32.0"


INTERRUPTED = """
import signal, sys, time, jax, numpy as np, jspn
signal.signal(signal.SIGINT, signal.default_int_handler)
circuit, params = jspn.hmm([[0, 1]], 200, length=64)
x = np.zeros((int(sys.argv[2]), 64), np.int8)
update = jspn.cccp(circuit).update
step = update if sys.argv[1] == "eager" else jax.jit(update).lower(params, x).compile()
update(params, x[:9])
try:
    print("started", flush=True)
    params = step(params, x)
    jax.block_until_ready(params)
    time.sleep(100)
except KeyboardInterrupt:
    print(np.exp(jspn.log_prob(circuit, params, x[0])))
"""


def after_ctrl_c(calling, rows, timeout):
    """The probability of a row of zeros, under the parameters that a step on such rows has left behind."""
    command = [sys.executable, "-c", INTERRUPTED, calling, str(rows)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=ALONE) as process:
        try:
            assert process.stdout.readline() == "started\n"
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            return float(process.communicate(timeout=timeout)[0])
        finally:
            process.kill()


def test_ctrl_c_ends_an_eager_step_that_would_take_minutes():
    assert 0 < after_ctrl_c("eager", 3_000_000, timeout=60) < 0.01


def test_a_compiled_step_keeps_its_result_after_ctrl_c():
    assert after_ctrl_c("compiled", 20_000, timeout=200) == pytest.approx(1, abs=1e-3)
