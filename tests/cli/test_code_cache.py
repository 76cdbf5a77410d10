import os
import subprocess
import sys
import time

import pytest

import jspn
from jspn.cli import code_cache


@pytest.mark.skipif(sys.platform != "linux", reason="XDG_CACHE_HOME is Linux's")
@pytest.mark.parametrize("case", ["kept", "turned off", "unwritable"])
def test_compiled_code_is_kept_where_it_may_be(example, tmp_path, case):
    jspn.save(tmp_path / "model", *example)
    if case == "unwritable":
        (tmp_path / "cache").write_text("a file, in which not even root can make a folder")
    settings = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JSPN_NO_CACHE": "1" * (case == "turned off")}
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"} | settings
    command = [sys.executable, "-m", "jspn", "info", tmp_path / "model"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    assert any(tmp_path.glob("cache/jspn/compiled/*")) == (case == "kept")


def test_the_oldest_code_is_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "MAX_BYTES", 25)
    for age in range(4):
        (tmp_path / str(age)).write_bytes(bytes(10))
        os.utime(tmp_path / str(age), (time.time() - 60 * age,) * 2)
    code_cache._drop_oldest(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0", "1"]
