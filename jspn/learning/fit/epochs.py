"""An iteration of `fit` as an epoch of an optimizer.

On several devices, a batch's rows are sharded and all else is whole on each, as under a user's own `jit`.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding

from jspn.data.batch import Batch
from jspn.door.dataset import Dataset
from jspn.learning.fit.batches import MiniBatches
from jspn.learning.fit.drivers import Driver
from jspn.learning.optimizer import Optimizer, State
from jspn.model.params import Params
from jspn.model.sharing.conditional_rows import with_normalized_rows
from jspn.runtime.devices import WHOLE, on_first_device, place
from jspn.runtime.hosts import from_shards, roll_call


class Epochs(Driver):
    is_noisy = True

    def __init__(self, optimizer: Optimizer, data: Dataset, batch_size: int | None, seed: int) -> None:
        super().__init__(data, optimizer.targets)
        self.optimizer, self.batches, self.seed = optimizer, MiniBatches(data, batch_size), seed
        self.update = jax.jit(self._update)
        self.updates = jax.jit(self._updates)

    def init(self, params: Params) -> State:
        return self.optimizer.init(params)

    def later_state(self, params: Params, state: State) -> State:
        stack, _ = next(self.batches.stacks(np.random.default_rng(0)))
        return self.update.eval_shape(params, state, stack, np.int32(0))[1]

    def score(self, params: Params) -> float:
        return float(self.problem.evaluate(params))

    def step(self, params: Params, state: State, iteration: int) -> tuple[Params, State, float]:
        params, state = self._on_all_devices((params, state))
        for stack, count in self._stacks(iteration):
            jax.block_until_ready(params)  # so that batches do not pile up in the queue
            if self.data.all_hosts:
                roll_call()
            if _types((params, state)) == _types(self.update.eval_shape(params, state, stack, np.int32(0))):
                params, state = self.updates(params, state, stack, np.int32(count))
            else:  # as at the first step of an optimizer that only then sets its state up
                for index in np.arange(count, dtype=np.int32):
                    params, state = self.update(params, state, stack, index)
        return params if self.batches.mesh is None else on_first_device(params), state, 1.0

    def first_update(self, params: Params, state: State, iteration: int) -> Params:
        params, state = self._on_all_devices((params, state))
        stack, _ = next(self._stacks(iteration))
        params = self.update(params, state, stack, np.int32(0))[0]
        return params if self.batches.mesh is None else on_first_device(params)

    def _stacks(self, iteration: int) -> Iterator[tuple[Batch, int]]:
        """The shuffled mini-batches of one iteration, which depend only on the seed and on its number."""
        return self.batches.stacks(np.random.default_rng([self.seed, iteration]))

    def _update(self, params: Params, state: State, stack: Batch, index: Array) -> tuple[Params, State]:
        params, state = self.optimizer.update(params, state, jax.tree.map(lambda array: array[index], stack))
        updated = with_normalized_rows(self.data.circuit, params), state  # a user's own optimizer may not have done so
        if self.batches.mesh is None:
            return updated
        return lax.with_sharding_constraint(updated, NamedSharding(self.batches.mesh, WHOLE))

    def _updates(self, params: Params, state: State, stack: Batch, count: Array) -> tuple[Params, State]:
        return lax.fori_loop(np.int32(0), count, lambda index, both: self.update(*both, stack, index), (params, state))

    def _on_all_devices(self, tree: tuple[Params, State]) -> tuple[Params, State]:
        own_mesh, mesh = self.batches.own_mesh, self.batches.mesh
        if own_mesh is None or mesh is None:
            return tree
        tree = place(on_first_device(tree), own_mesh)
        return jax.tree.map(lambda leaf: from_shards(leaf, mesh, WHOLE), tree) if self.data.all_hosts else tree


def _types(tree: object) -> object:
    return jax.tree.structure(tree), [(np.shape(leaf), jnp.result_type(leaf)) for leaf in jax.tree.leaves(tree)]
