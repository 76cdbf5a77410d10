"""Code that was compiled for circuits that are gone is freed, and no other code is."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend.backend import get_backend

import jspn
from jspn.code_cache import LEAST_IDLE, CodeCache, drop_compiled_code
from jspn.runtime import code_memory


def use_a_die(sides):
    die = jspn.build(jspn.Sum([jspn.Categorical(0, [1] * sides) for _ in range(3)]))
    assert np.exp(jspn.log_prob(*die, [[0], [1]])) == pytest.approx(1 / sides)


def num_programs():
    gc.collect()
    return len(get_backend().live_executables())


def counting_traces(traces, jit=jax.jit):
    return jit(lambda array: traces.append(array.shape) or array.sum())


def test_programs_do_not_pile_up_over_many_circuits(native):
    traces = []
    own = counting_traces(traces)
    own(np.ones(2))
    for sides in range(101, 102 + LEAST_IDLE):
        use_a_die(sides)
    before = num_programs()
    for sides in range(111, 121):
        use_a_die(sides)
    assert num_programs() <= before
    assert own(np.ones(2)) == 2 and len(traces) == 1


def test_training_and_restarts_leave_no_program_that_nothing_frees(native):
    def programs_after(size):
        normals = [jspn.Gaussian(0, k, 1.0) for k in range(size)]
        circuit, _ = jspn.build(jspn.named("gate", jspn.Sum(normals)))
        params = jspn.random_params(circuit, jax.random.key(0))
        jspn.pgd(circuit, frozen="gate").update(params, [[1.0], [2.0]])
        jspn.optimizer(circuit, optax.adam(0.1)).init(params)
        jspn.stochastic(jspn.cccp(circuit), 0.3).init(params)
        drop_compiled_code()
        return num_programs()

    assert programs_after(71) >= programs_after(72)


def test_a_program_stays_while_its_first_array_lives():
    traces, kept = [], np.ones(100)
    total = counting_traces(traces, CodeCache)
    total(kept), total(np.ones(200))
    for size in range(2 * LEAST_IDLE):
        total(np.ones(size))
    assert total(kept) == 100 and total(np.ones(200)) == 200
    assert (traces.count((100,)), traces.count((200,))) == (1, 2)


def test_a_loop_over_short_lived_circuits_soon_stops_compiling():
    traces, sizes = [], range(4 * LEAST_IDLE)
    total = counting_traces(traces, CodeCache)
    for _ in range(4):
        assert [total(np.ones(size)) for size in sizes] == list(sizes)
    assert len(traces) <= 2 * len(sizes)


@pytest.mark.parametrize(("share", "num_traces"), [(0.7, 1), (0.95, 2)])
def test_when_maps_run_out_the_users_programs_go_last(monkeypatch, share, num_traces):
    of_user, of_jspn, kept = [], [], jnp.ones(3)
    functions = counting_traces(of_user), counting_traces(of_jspn, CodeCache)
    monkeypatch.setattr(code_memory, "_share_of_maps", lambda: share)
    for function in functions:
        function(kept)
    use_a_die(2)
    assert [function(kept) for function in functions] == [3, 3]
    assert (len(of_user), len(of_jspn)) == (num_traces, 2)
