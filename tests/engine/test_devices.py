"""Sharded rows, what crosses to the host, and the sizes and lowerings of other back ends."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jspn
from jspn.engine.xla.layers import Layer
from jspn.runtime.programs import program_of
from tests.limits import CPU, accelerator, plan_as_for
from tests.oracles import assert_close, hidden_chain

X = np.random.default_rng(0).integers(2, size=(602, 9)).astype(np.float32)


@pytest.fixture(scope="module")
def chain():
    return jspn.build(hidden_chain(9, 6))


def close(*trees):
    jax.tree.map(lambda *pair: assert_close(*pair, 1e-4), *trees)


@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_sharded_rows_stay_where_they_are(chain, kind, two_devices):
    circuit, params = chain

    def work(params, batch):
        own_loss = jax.grad(lambda p: (jspn.log_prob(circuit, p, batch.x) ** 2).mean())(params)
        draws = jspn.sample(circuit, params, jax.random.key(0), None, jnp.where(batch.x == 0, jnp.nan, batch.x))
        return jspn.cccp(circuit).update(params, batch), own_loss, draws

    batch = jspn.Batch(X, np.float32(np.arange(602) % 3))
    mesh = jax.make_mesh((2,), ("rows",), (kind,), devices=two_devices)
    sharded = jax.device_put(batch, NamedSharding(mesh, PartitionSpec("rows")))
    program = jax.jit(work).lower(params, sharded).compile()
    assert "all-reduce" in program.as_text() and "all-gather" not in program.as_text()
    assert not re.search(r"\[602,9\]", program.as_text())  # no device has all rows
    close(program(params, sharded), work(params, batch))


@pytest.mark.parametrize(
    "make", [lambda c: jspn.stochastic(jspn.cccp(c), 0.3), lambda c: jspn.optimizer(c, optax.sgd(0.1, momentum=0.5))]
)
def test_fit_shards_mini_batches(chain, make, two_devices):
    optimizer, seen = make(chain.circuit), []

    def update(params, state, batch):
        jax.debug.inspect_array_sharding(batch.x, callback=seen.append)
        return optimizer.update(params, state, batch)

    options = {"batch_size": 101, "max_iter": 2, "tol": 0}
    two = jspn.fit(optimizer._replace(update=update), chain.params, X, **options)
    assert {sharding.shard_shape((102, 9)) for sharding in seen} == {(51, 9)}
    assert not two.params.log_weights.committed
    close(two.params, jspn.fit(optimizer, chain.params, X, devices=jax.devices()[:1], **options).params)


@pytest.mark.parametrize("batch_size", [None, 101])
def test_only_flags_scores_and_orders_cross_during_a_fit(chain, batch_size, monkeypatch, two_devices):
    """NumPy reads a CPU's arrays without telling JAX, so its doors are watched too."""
    to_host, marks = [], []

    def watch(owner, name):
        original = getattr(owner, name)

        def watched(*arguments, **options):
            to_host.extend(each.size for each in arguments if isinstance(each, jax.Array))
            return original(*arguments, **options)

        monkeypatch.setattr(owner, name, watched)

    for name in ("asarray", "array", "asanyarray"):
        watch(np, name)
    watch(type(jnp.zeros(1)), "__array__")
    to_device, put = [], jax.device_put

    def watched_put(tree, *others):
        to_device.extend(leaf.size for leaf in jax.tree.leaves(tree) if isinstance(leaf, np.ndarray))
        return put(tree, *others)

    monkeypatch.setattr(jax, "device_put", watched_put)
    rule = jspn.stochastic(jspn.cccp(chain.circuit), 0.3) if batch_size else jspn.eg(chain.circuit)
    options = {"max_iter": 3, "tol": 0, "batch_size": batch_size}
    jspn.fit(rule, chain.params, X, X[:50], callback=lambda _: marks.append((len(to_host), len(to_device))), **options)
    (host_from, device_from), *_, (host_to, device_to) = marks
    assert max([*to_host[host_from:host_to], *to_device[device_from:device_to], 1]) == 1
    assert max(to_device) >= X.size and max(to_host) == chain.circuit.num_weights  # the rows, and the result


def test_the_user_sets_sizes(chain):
    expected = jspn.expected_counts(*chain, X)
    try:
        jspn.set_sizes(tile=24, chunk=100, step=1)
        assert program_of(chain.circuit).tile == 24
        close(jspn.expected_counts(*chain, X), expected)
        with pytest.raises(ValueError, match="tile must be"):
            jspn.set_sizes(tile=0)
    finally:
        jspn.set_sizes()


def test_sizes_follow_an_accelerators_memory(chain, monkeypatch):
    def plan_with(device):
        plan_as_for(monkeypatch, device)
        return program_of((model := jspn.build(hidden_chain(9, 6))).circuit), model

    expected, (on_cpu, _) = jspn.expected_counts(*chain, X), plan_with(CPU)
    (small, _), (large, model) = (plan_with(accelerator("gpu", memory)) for memory in (2**24, 2**36))
    assert on_cpu.tile < small.tile < large.tile
    close(jspn.expected_counts(*model, X), expected)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_the_passes_lower_for_accelerators(platform, monkeypatch):
    plan_as_for(monkeypatch, accelerator(platform, 2**36))

    def leaves(k):
        others = [jspn.Categorical(1, np.ones(300)), jspn.Histogram(2, [0, 1, 2], [1, k]), jspn.Poisson(3, k)]
        return [jspn.Bernoulli(0, 0.5), *others, *(jspn.Gaussian(v, k, 1) for v in range(4, 132))]

    cases = [jspn.Product(leaves(k)) for k in (1, 2)]
    circuit, params = jspn.build(jspn.Sum([jspn.Sum(cases, [1, k]) for k in (1, 2)]))

    def passes(params, x, key):
        tangent = jax.jvp(lambda p: jspn.log_prob(circuit, p, x), (params,), (params,))
        draws = jspn.sample(circuit, params, key, 5), jspn.mpe(circuit, params, x)
        return jspn.cccp(circuit).update(params, x), jspn.marginals(circuit, params, x), tangent, draws

    exported = jax.export.export(jax.jit(passes), platforms=[platform])(
        params, jnp.zeros((9000, 132)), jax.random.key(0)
    )
    assert exported.platforms == (platform,)
    assert program_of(circuit).tile == 8192 and "132x8192xf32" in exported.mlir_module()
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_a_gpu_gets_no_scatter_that_is_marked_as_sorted(monkeypatch):
    """XLA would add up each wide slice of such a scatter in one warp."""
    plan_as_for(monkeypatch, accelerator("cuda", 2**36))
    circuit, params = jspn.learn_spn(jspn.datasets.load("digits")[0][:300, 20:36])
    passes = jax.jit(lambda p, x: (jspn.cccp(circuit).update(p, x), jspn.mpe(circuit, p, x)))
    text = jax.export.export(passes, platforms=["cuda"])(params, jnp.zeros((4096, 16))).mlir_module()
    scatters = re.findall(r'"stablehlo.scatter".*', text)
    assert scatters and not [each for each in scatters if "indices_are_sorted = true" in each]


def test_the_slot_that_padding_reads_gets_no_flow():
    """A GPU would add those flows one after the other."""
    circuit, _ = jspn.learn_spn(jspn.datasets.load("digits")[0][:300, 20:36])
    layers = [layer for layer in program_of(circuit).layers if (np.asarray(layer.products.factor) == 0).any()]
    assert layers
    for planned in layers:
        layer = Layer(planned, None, None).at(len(planned.first_slot) - 1)
        flows = layer.passed_down(
            jnp.zeros((program_of(circuit).num_slots, 1)), jnp.ones((planned.products.terms.count, 1))
        )
        assert flows[0] == 0 and flows.sum() == (layer.planned.products.factor > 0).sum()


@pytest.mark.slow
def test_an_update_lowers_to_few_scatters_and_conditionals():
    """Scatters are atomic on a GPU, and each conditional waits for the host."""
    images = np.random.default_rng(0).integers(256, size=(8, 784))
    circuit, params = jspn.region_graph(images, shape=(28, 28), num_units=32, variables=256)
    update = jax.export.export(jax.jit(jspn.cccp(circuit).update), platforms=["cuda"])
    text = update(params, jax.ShapeDtypeStruct((4096, 784), np.float32)).mlir_module()
    counts = {name: len(re.findall(rf'stablehlo\.{name}\b"?[ (]', text)) for name in ("scatter", "case", "dot_general")}
    assert 0 < counts["scatter"] <= 44 and 0 < counts["case"] <= 16 and counts["dot_general"] >= 33, counts
