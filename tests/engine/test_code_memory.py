import subprocess
import sys

import pytest

SCRIPT = """
import jax, jspn
from jspn.runtime import code_memory

jax.config.update("jax_platforms", "cpu")
jspn.set_backend("xla")  # the kernel compiles next to nothing

def maps_after(size, score):
    model = jspn.build(jspn.Sum([jspn.Categorical(0, [1] * size) for _ in range(size)]))
    assert abs(jax.numpy.exp(score(*model, jax.numpy.zeros(1))) - 1 / size) < 1e-6
    return len(open("/proc/self/maps").readlines())

before = [maps_after(size, jspn.log_prob) for size in (2, 3, 4)]
code_memory.MAX_SHARE = 0
print(before[-1], maps_after(5, jax.jit(jspn.log_prob)))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_new_circuit_frees_old_code_when_maps_run_out():
    before, after = map(int, subprocess.check_output([sys.executable, "-c", SCRIPT]).split())
    assert after < before
