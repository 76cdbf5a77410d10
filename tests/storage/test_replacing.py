"""A file is replaced whole or not at all, and no part of one stays for ever."""

import subprocess
import sys

import pytest

from jspn.storage.replacing import replacing

WRITER = """
import sys
from jspn.storage.replacing import replacing
with replacing(sys.argv[1]) as stream:
    stream.write(b"half")
    stream.flush()
    print(flush=True)
    input()
"""


def test_the_part_of_a_killed_writer_goes_and_that_of_a_living_one_stays(tmp_path):
    def parts_after_writing():
        with replacing(tmp_path / "rows.csv") as stream:
            stream.write(b"whole")
        return len(list(tmp_path.glob(".*.part")))

    command = [sys.executable, "-c", WRITER, tmp_path / "rows.csv"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert parts_after_writing() == 1
        writer.kill()
    assert parts_after_writing() == 0
    assert (tmp_path / "rows.csv").read_bytes() == b"whole"


def test_a_failure_leaves_the_old_file_alone(tmp_path):
    (target := tmp_path / "rows.csv").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(target) as stream:
        stream.write(bytes(1 // 0))
    assert [*tmp_path.iterdir()] == [target] and target.read_text() == "old"
