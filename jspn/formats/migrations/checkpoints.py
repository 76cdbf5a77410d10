"""The checkpoints of the releases, which state no version.

They also have none of the arrays that identify a run, so only their start is checked. Their last score could not be,
since the releases scored a network's tables without normalising their rows.
"""

from typing import Any

import jax

from jspn.formats.migrations.circuits import copy_as
from jspn.learning.fit.drivers import Driver
from jspn.learning.optimizer import State
from jspn.learning.stepwise import StepwiseState
from jspn.model.circuit import Circuit
from jspn.model.params import Params


def upgraded_checkpoint(
    circuit: Circuit, params: Params, state: list[Any], driver: Driver, first_state: State
) -> tuple[Circuit, list[Any]]:
    """The saved circuit and the arrays of the saved state, as version 1 has them.

    ``driver`` and ``first_state`` are those of the run that is to go on from the checkpoint.
    """
    own = driver.data.circuit
    # Commit 6ab4420 did not save which zeros are a constraint's, and training may have added to them.
    if circuit.has_hard_zeros == own.has_hard_zeros and _without_zeros(circuit) == _without_zeros(own):
        circuit = own
    if circuit == own and isinstance(first_state, StepwiseState) and len(state) == 2:
        # Commit 3eb491b kept only these two. The leaves start from what the saved model expects.
        count, counts = state
        state = jax.tree.leaves(driver.init(params)._replace(count=count, counts=counts))
    return circuit, state


def _without_zeros(circuit: Circuit) -> Circuit:
    return copy_as(Circuit, circuit, hard_zeros=None)
