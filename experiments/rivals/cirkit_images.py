"""Times an epoch of cirkit on its quad-graph with CP layers. Runs in an environment of its own.

Usage: cirkit_images.py IMAGES.npy UNITS
"""

import json
import sys
import time

import numpy as np
import torch
from cirkit.pipeline import PipelineContext
from cirkit.templates.data_modalities import image_data
from cirkit.templates.utils import Parameterization


def main() -> None:
    rows, units = torch.tensor(np.load(sys.argv[1])).long(), int(sys.argv[2])
    torch.set_num_threads(1)
    symbolic = image_data(
        (1, 28, 28),
        region_graph="quad-graph",
        input_layer="categorical",
        num_input_units=units,
        sum_product_layer="cp",
        num_sum_units=units,
        sum_weight_param=Parameterization(activation="softmax", initialization="normal"),
    )
    model = PipelineContext(backend="torch", semiring="lse-sum", fold=True, optimize=True).compile(symbolic)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)

    def epoch(batch_size: int, rows: torch.Tensor = rows) -> float:
        started = time.perf_counter()
        for batch in rows.split(batch_size):
            optimizer.zero_grad()
            (-model(batch).mean()).backward()
            optimizer.step()
        return time.perf_counter() - started

    epoch(256, rows[:256])
    best = min((64, 128, 256, 512), key=lambda size: epoch(size, rows[:1024]))
    parameters = sum(each.numel() for each in model.parameters())
    print(json.dumps({"seconds": min(epoch(best), epoch(best)), "batch_size": best, "parameters": parameters}))


if __name__ == "__main__":
    main()
