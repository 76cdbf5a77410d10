"""Times an epoch of cirkit on a hidden Chow-Liu tree. Runs in an environment of its own.

Usage: cirkit_epoch.py TASK.npz, with the rows, each variable's parent, their order, and the latents.
"""

import json
import sys
import time

import numpy as np
import torch
from cirkit.pipeline import PipelineContext
from cirkit.symbolic.circuit import Circuit
from cirkit.symbolic.layers import CategoricalLayer, HadamardLayer, SumLayer
from cirkit.templates.utils import Parameterization, parameterization_to_factory
from cirkit.utils.scope import Scope


def symbolic(order: list[int], parent: list[int], latents: int) -> Circuit:
    softmax = parameterization_to_factory(Parameterization(activation="softmax", initialization="normal"))
    factors = [[CategoricalLayer(Scope([v]), latents, num_categories=2)] for v in range(len(order))]
    layers, inputs = [own[0] for own in factors], {}
    for v in reversed(order):
        states = factors[v][0]
        if len(factors[v]) > 1:
            layers.append(states := HadamardLayer(latents, arity=len(factors[v])))
            inputs[states] = list(factors[v])
        layers.append(sums := SumLayer(latents, 1 if v == order[0] else latents, weight_factory=softmax))
        inputs[sums] = [states]
        factors[parent[v]].append(sums)
    return Circuit(layers, inputs, [sums])


def main() -> None:
    task = np.load(sys.argv[1])
    context = PipelineContext(backend="torch", semiring="lse-sum", fold=True, optimize=True)
    model = context.compile(symbolic(task["order"].tolist(), task["parent"].tolist(), int(task["latents"])))
    rows, optimizer = torch.tensor(task["rows"]).long(), torch.optim.SGD(model.parameters(), 0.01)

    def epoch(batch_size: int) -> float:
        started = time.perf_counter()
        for batch in rows.split(batch_size):
            optimizer.zero_grad()
            (-model(batch).mean()).backward()
            optimizer.step()
        return time.perf_counter() - started

    best = min((256, 512, 1024), key=epoch)
    print(json.dumps({"seconds": min(epoch(best), epoch(best)), "batch_size": best}))


if __name__ == "__main__":
    main()
