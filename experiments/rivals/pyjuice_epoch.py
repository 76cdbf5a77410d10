"""Times a step of full-batch EM in PyJuice on a hidden Chow-Liu tree. It needs a GPU.

Usage: pyjuice_epoch.py TASK.npz, as for cirkit_epoch.py.
"""

import json
import sys

import numpy as np
import pyjuice
import torch
from torch_epochs import DEVICE, fastest


def hidden_tree(order: list[int], parent: list[int], latents: int, values: int) -> pyjuice.nodes.CircuitNodes:
    with pyjuice.set_block_size(latents):
        factors = [
            [pyjuice.inputs(v, num_node_blocks=1, dist=pyjuice.distributions.Categorical(num_cats=values))]
            for v in range(len(order))
        ]
        for v in reversed(order[1:]):
            factors[parent[v]].append(pyjuice.summate(pyjuice.multiply(*factors[v]), num_node_blocks=1))
        return pyjuice.summate(pyjuice.multiply(*factors[order[0]]), num_node_blocks=1, block_size=1)


def main() -> None:
    task = np.load(sys.argv[1])
    root = hidden_tree(*(task[name].tolist() for name in ("order", "parent", "latents", "values")))
    circuit, rows = pyjuice.compile(root, verbose=False).to(DEVICE), torch.tensor(task["rows"]).long().to(DEVICE)

    @torch.no_grad()
    def epoch(batch_size: int) -> None:
        circuit.init_param_flows(flows_memory=0.0)
        for batch in rows.split(batch_size):
            circuit(batch, record_cudagraph=True)
            circuit.backward(batch, record_cudagraph=True)
        circuit.mini_batch_em(step_size=1.0, pseudocount=0.01)

    before = circuit(rows[:1024]).mean().item()
    result = fastest(epoch)
    print(json.dumps(result | {"gain": circuit(rows[:1024]).mean().item() - before}))


if __name__ == "__main__":
    main()
