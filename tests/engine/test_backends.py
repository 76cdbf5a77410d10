"""Choosing a back end, and doing without the kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jspn
from jspn.cli.main import main
from jspn.engine import backends
from jspn.engine.native import builds, library
from tests.oracles import assert_close


@pytest.fixture
def afresh(monkeypatch):
    """As in a new process on a CPU, with nothing chosen."""
    monkeypatch.delenv("JSPN_BACKEND", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    library.kernel.cache_clear()
    yield monkeypatch
    library.kernel.cache_clear()
    jspn.set_backend(None)


def version(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    return capsys.readouterr().out


def has_kernel(example):
    return "jspn_kernel" in jax.jit(lambda x: jspn.log_prob(*example, x)).lower(np.ones(2)).as_text()


def test_the_user_chooses(native, afresh, example, capsys):
    assert has_kernel(example) and "back end: native (the kernel's" in version(capsys)
    jspn.set_backend("xla")
    assert jspn.backend() == "xla" and not has_kernel(example)
    assert_close(jspn.log_prob(*example, [1, 1]), np.log(0.41))
    afresh.setenv("JSPN_BACKEND", "xla")
    jspn.set_backend("native")
    assert has_kernel(example)
    jspn.set_backend(None)
    assert "back end: xla ($JSPN_BACKEND chose it)" in version(capsys)


def test_a_wrong_name_is_refused(afresh):
    with pytest.raises(ValueError, match="set_backend takes 'native' or 'xla', not 'cuda'"):
        jspn.set_backend("cuda")
    afresh.setenv("JSPN_BACKEND", "fast")
    with pytest.raises(ValueError, match="JSPN_BACKEND takes 'native' or 'xla', not 'fast'"):
        jspn.backend()


def raising(error):
    def function(*_, **__):
        raise error

    return function


@pytest.mark.parametrize(
    "owner, name, replacement, reason",
    [
        (builds, "is_built", lambda: False, "the kernel was not built"),
        (builds, "module_of", raising(ImportError("a symbol is missing")), "does not load (a symbol is missing)"),
        (jax.ffi, "register_ffi_target", raising(RuntimeError("too old")), "does not take the kernel (too old)"),
        (jax, "default_backend", lambda: "gpu", "JAX runs on a GPU"),
    ],
)
def test_without_a_kernel_xla_runs_and_the_version_says_why(native, afresh, capsys, owner, name, replacement, reason):
    afresh.setattr(owner, name, replacement)
    library.kernel.cache_clear()
    assert jspn.backend() == "xla" and reason in version(capsys)
    with pytest.raises(ValueError, match="asks for the native back end, but"):
        jspn.set_backend("native")


def test_without_the_internal_that_tells_of_an_export_xla_runs(native, afresh, example, capsys):
    may_call_kernel = backends._may_call_kernel
    afresh.setattr(backends, "_lowering_fault", None)
    afresh.setattr(backends, "_may_call_kernel", lambda _: may_call_kernel(SimpleNamespace(module_context=None)))
    assert "back end: xla (JAX" in (shown := version(capsys)) and "lowering_parameters" in shown
    afresh.setattr(backends, "_lowering_fault", None)
    normal = jspn.build(jspn.Sum([jspn.Gaussian(0, mean, 1.0) for mean in range(-5, 6)]))
    lowered = jax.jit(lambda x: jspn.log_prob(*normal, x)).lower(np.ones((7, 1)))
    assert "jspn_kernel" not in lowered.as_text()
    assert_close(np.exp(lowered.compile()(np.ones((7, 1)))), [1 / 11] * 7, 1e-4)


@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("make")), reason="it runs CMake")
def test_the_version_shows_the_error_of_a_failed_build(afresh, capsys, tmp_path):
    source, build = Path(__file__).parents[2] / "cmake" / "failed_build", tmp_path / "build"
    environment = os.environ | {"CXX": str(tmp_path / "absent++")}
    subprocess.run(
        ["cmake", "-S", source, "-B", build, f"-DPython_EXECUTABLE={sys.executable}"], env=environment, check=True
    )
    subprocess.run(["cmake", "--install", build, "--prefix", tmp_path], check=True)
    afresh.setattr(builds, "is_built", lambda: False)
    afresh.setattr(jspn.engine.native, "__path__", [str(tmp_path / "jspn" / "engine" / "native")])
    shown = version(capsys)
    assert "its build failed" in shown and "absent++" in shown
