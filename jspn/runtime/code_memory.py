"""Keeps compiled code within the operating system's limit on memory maps.

On a CPU, a circuit's passes take about a thousand maps, which JAX's caches hold for good. Linux
allows 65,530 by default, so a search over sixty structures would otherwise crash in the compiler.
"""

import gc
from pathlib import Path

import jax

MAX_SHARE = 0.6


def make_room() -> None:
    """Drops JAX's compiled programs if the maps are running out. Those still in use compile again."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # not Linux
        return
    if used > MAX_SHARE * limit:
        jax.clear_caches()
        gc.collect()
