"""Choosing a back end, and doing without the kernel."""

import jax
import numpy as np
import pytest

import jspn
from jspn.cli.main import main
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
