"""What the rivals on PyTorch share: their device, and the search for their best batch size."""

import time
from collections.abc import Callable, Sequence

import torch

DEVICE = torch.device("cuda:0" if torch.cuda.is_available() else "cpu")
GPU_BATCH_SIZES = (1024, 4096, 16_384)

Epoch = Callable[[int], None]  # goes through all rows, in batches of a size


def seconds_of(epoch: Epoch, batch_size: int) -> float:
    started = time.perf_counter()
    epoch(batch_size)
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - started


def fastest(epoch: Epoch, cpu_batch_sizes: Sequence[int] = ()) -> dict[str, float]:
    """The fastest epoch at the best batch size. On a GPU each size has a first epoch, which may compile."""
    if DEVICE.type == "cpu":
        best = min(cpu_batch_sizes, key=lambda size: seconds_of(epoch, size))
        return {"seconds": min(seconds_of(epoch, best) for _ in range(2)), "batch_size": best}
    seconds = {}
    for size in GPU_BATCH_SIZES:
        try:
            seconds[size] = min(seconds_of(epoch, size) for _ in range(4))
        except torch.OutOfMemoryError:
            break
    best = min(seconds, key=seconds.__getitem__)
    return {"seconds": seconds[best], "batch_size": best}


def gradient_epoch(model: torch.nn.Module, rows: torch.Tensor) -> Epoch:
    """Forward and backward, with a step of SGD for each batch."""
    model, rows = model.to(DEVICE), rows.to(DEVICE)
    optimizer = torch.optim.SGD(model.parameters(), 0.01)

    def epoch(batch_size: int) -> None:
        for batch in rows.split(batch_size):
            optimizer.zero_grad()
            (-model(batch).mean()).backward()
            optimizer.step()

    return epoch
