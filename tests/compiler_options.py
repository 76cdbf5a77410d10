"""XLA options for the tests, which spend their time compiling small programs. As a script, it prints the flags."""

import json

import jax

QUICK_OPTIONS = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,  # the other workers have the other cores
    "xla_gpu_autotune_level": 0,
}


def known_quick_options():
    """XLA drops options from version to version, so each is tried by itself."""
    return {name: value for name, value in QUICK_OPTIONS.items() if is_known(name, value)}


def is_known(name, value):
    try:
        jax.jit(lambda: (), compiler_options={name: value}).lower().compile()
    except (RuntimeError, ValueError):
        return False
    return True


if __name__ == "__main__":
    print(" ".join(f"--{name}={json.dumps(value)}" for name, value in known_quick_options().items()))
