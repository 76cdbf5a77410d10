"""Times an epoch of cirkit on a hidden Chow-Liu tree. Runs in an environment of its own.

Usage: cirkit_epoch.py TASK.npz, with the rows, each variable's parent, their order, and how many latents and values.
"""

import json
import sys

import numpy as np
import torch
from cirkit.pipeline import PipelineContext
from cirkit.symbolic.circuit import Circuit
from cirkit.symbolic.layers import CategoricalLayer, HadamardLayer, SumLayer
from cirkit.templates.utils import Parameterization, parameterization_to_factory
from cirkit.utils.scope import Scope
from torch_epochs import fastest, gradient_epoch


def symbolic(order: list[int], parent: list[int], latents: int, values: int) -> Circuit:
    softmax = parameterization_to_factory(Parameterization(activation="softmax", initialization="normal"))
    factors = [[CategoricalLayer(Scope([v]), latents, num_categories=values)] for v in range(len(order))]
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
    model = context.compile(symbolic(*(task[name].tolist() for name in ("order", "parent", "latents", "values"))))
    print(json.dumps(fastest(gradient_epoch(model, torch.tensor(task["rows"]).long()), (256, 512, 1024))))


if __name__ == "__main__":
    main()
