"""Two processes on loopback, with one device and with two."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

import jspn
from tests.learning import on_a_host
from tests.oracles import assert_close

ROOT = Path(__file__).parents[2]


def outputs_of(script):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, script, "--coordinator", address, "--processes", "2", "--id"]
    environment = {key: value for key, value in os.environ.items() if not key.lower().endswith("_proxy")}
    environment["JAX_PLATFORMS"] = "cpu"  # two processes cannot both own one accelerator
    processes = [
        subprocess.Popen(
            [*command, str(i)], stdout=subprocess.PIPE, env=environment | {"JAX_NUM_CPU_DEVICES": str(1 + i)}
        )
        for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=200)[0].splitlines() for process in processes]
        return [
            json.loads(next(line for line in lines if line.startswith(b"{"))) for lines in outputs
        ]  # Gloo prints too
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_the_example_script():
    train, valid, _ = jspn.datasets.load("digits")
    circuit, params = jspn.hclt(train[:500], num_latents=6)
    expected = jspn.fit(jspn.cccp(circuit), params, train, valid, max_iter=5).history
    for history in outputs_of(ROOT / "experiments" / "many_hosts.py"):
        assert_close([history["train"], history["valid"]], expected[:2])


@pytest.fixture(scope="module")
def outcomes():
    return outputs_of(on_a_host.__file__)


@pytest.mark.parametrize("name", ["even weights", "uneven weights"])
@pytest.mark.slow
def test_mini_batches_give_the_result_of_one_device(outcomes, name):
    expected = on_a_host.mini_batches(slice(None), name, devices=())
    for outcome in outcomes:
        assert_close(outcome[name], expected)


@pytest.mark.parametrize(("name", "error"), [("bad row", "DataError"), ("bad callback", "ZeroDivisionError")])
def test_an_error_ends_both(outcomes, name, error):
    assert [outcome[name].split(":")[0] for outcome in outcomes] == ["OtherFailed", error]
    assert "process 1" in outcomes[0][name]


@pytest.mark.parametrize("name", ["signal", "interrupt"])
def test_ctrl_c_ends_both_at_one_iteration(outcomes, name):
    assert [outcome[name] for outcome in outcomes] == [["interrupted", 2]] * 2
