"""Times an epoch of cirkit on its quad-graph with CP layers. Runs in an environment of its own.

Usage: cirkit_images.py IMAGES.npy UNITS
"""

import json
import sys

import numpy as np
import torch
from cirkit.pipeline import PipelineContext
from cirkit.templates.data_modalities import image_data
from cirkit.templates.utils import Parameterization
from torch_epochs import fastest, gradient_epoch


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
    parameters = sum(each.numel() for each in model.parameters())
    print(json.dumps(fastest(gradient_epoch(model, rows), (64, 128, 256, 512)) | {"parameters": parameters}))


if __name__ == "__main__":
    main()
