"""Keeps compiled code within the operating system's limit on memory maps.

On a CPU, the XLA passes of a circuit take about a thousand maps. Linux allows 65,530 by default, so a process that
holds sixty such circuits at once would otherwise crash in the compiler.
"""

import gc
from pathlib import Path

import jax

from jspn.code_cache import drop_compiled_code

CROWDED_SHARE = 0.6  # of the maps, which leaves room for the passes of the largest circuits
CRITICAL_SHARE = 0.9  # beyond this share, the next few circuits would crash the process


def make_room() -> None:
    """Drops jspn's compiled programs if the maps are running out. Those still in use compile again.

    The user's own programs are dropped only if they alone fill the maps, since the process would then crash.
    """
    if _share_of_maps() > CROWDED_SHARE:
        drop_compiled_code()
        gc.collect()
        if _share_of_maps() > CRITICAL_SHARE:
            jax.clear_caches()
            gc.collect()


def _share_of_maps() -> float:
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # not Linux
        return 0.0
