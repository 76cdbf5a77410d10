import contextlib
import functools
import gzip
import hashlib
import http.server
import re
import threading

import pooch
import pytest

import jspn
from jspn import datasets
from tests.oracles import SHARED, needs_shared

TEXT = b"0,1\n1,1\n"
FILES = [f"nltcs.{split}.data" for split in datasets.Splits._fields]


def test_the_local_folder_comes_first(tmp_path, monkeypatch):
    monkeypatch.setenv("JSPN_DATA", str(tmp_path))
    monkeypatch.setattr(datasets, "_download", None)
    for name, content in zip(
        [*FILES[:2], FILES[2] + ".gz"], [TEXT, TEXT.replace(b"\n", b"\r\n"), gzip.compress(TEXT)], strict=True
    ):
        (tmp_path / name).write_bytes(content)
    assert [split.tolist() for split in datasets.load("nltcs")] == [[[0, 1], [1, 1]]] * 3
    (tmp_path / FILES[0]).write_bytes(TEXT[:-2])
    with pytest.raises(jspn.FormatError, match="line 2"):
        datasets.load("nltcs")
    with pytest.raises(jspn.DataError, match="choose from digits, fashion_mnist, nltcs"):
        datasets.load("nlcts")


@contextlib.contextmanager
def serving(folder, source, monkeypatch):
    server = http.server.HTTPServer(
        ("127.0.0.1", 0), functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.delenv("JSPN_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(datasets, source, f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr(pooch, "os_cache", lambda _: folder / "cache")
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


def test_fashion_mnist_is_checked_unpacked(tmp_path, monkeypatch):
    content = bytes(16) + bytes(range(196)) * 4 * 3
    for file in (files := list(datasets._FASHION_CHECKSUMS)):
        (tmp_path / f"{file}.gz").write_bytes(gzip.compress(content))
    monkeypatch.setattr(datasets, "_FASHION_DEBIAN", tmp_path / "absent")
    monkeypatch.setattr(datasets, "_FASHION_VALID", 1)
    with serving(tmp_path, "_FASHION_SOURCE", monkeypatch):
        with pytest.raises(jspn.FormatError, match="checksum. The download was discarded"):
            datasets.load("fashion_mnist")
        assert not list((tmp_path / "cache").iterdir())
        monkeypatch.setattr(datasets, "_FASHION_CHECKSUMS", dict.fromkeys(files, hashlib.sha256(content).hexdigest()))
        assert [len(split) for split in datasets.load("fashion_mnist")] == [2, 1, 3]
    assert datasets.load("fashion_mnist").test[1, 195] == 195  # from the cache
    monkeypatch.setenv("JSPN_DATA", str(tmp_path))
    (tmp_path / files[0]).write_bytes(content[:-1])
    with pytest.raises(jspn.FormatError, match="is not Fashion-MNIST's"):
        datasets.load("fashion_mnist")
    assert (tmp_path / files[0]).exists()


def test_downloads_from_a_server_on_loopback(tmp_path, monkeypatch):
    (tmp_path / "nltcs").mkdir()
    for name in FILES:
        (tmp_path / "nltcs" / name).write_bytes(TEXT)
    with serving(tmp_path, "_SOURCE", monkeypatch):
        with pytest.raises(jspn.FormatError, match="checksum"):
            datasets.load("nltcs")
        real = datasets._checksums()
        monkeypatch.setattr(
            datasets, "_checksums", lambda: real | dict.fromkeys(FILES, hashlib.sha256(TEXT).hexdigest())
        )
        assert datasets.load("nltcs").test.shape == (2, 2)
    assert datasets.load("nltcs").train.shape == (2, 2)  # from the cache
    with pytest.raises(OSError, match="set JSPN_DATA"):
        datasets.load("plants")


@pytest.mark.parametrize("name", ["nltcs", "fashion_mnist"])
@pytest.mark.parametrize("proxy", ["http://ann:secret@127.0.0.1:no-port", "http://", "gopher://127.0.0.1:1"])
def test_a_proxy_that_is_set_wrongly_is_no_wrong_checksum(name, proxy, tmp_path, monkeypatch):
    monkeypatch.setattr(datasets, "_FASHION_DEBIAN", tmp_path / "absent")
    with serving(tmp_path, "_SOURCE" if name == "nltcs" else "_FASHION_SOURCE", monkeypatch):
        for variable in ("no_proxy", "NO_PROXY", "HTTP_PROXY"):
            monkeypatch.delenv(variable, raising=False)
        monkeypatch.setenv("http_proxy", proxy)
        with pytest.raises(OSError, match="could not download") as caught:
            datasets.load(name)
    assert not re.search(r"checksum|secret|\b404\b", str(caught.value))  # the server's port may have those digits


def test_a_web_page_is_no_wrong_checksum(tmp_path, monkeypatch):
    (tmp_path / "nltcs").mkdir()
    (tmp_path / "nltcs" / FILES[0]).write_text("<!DOCTYPE html><p>Please log in.")
    with serving(tmp_path, "_SOURCE", monkeypatch), pytest.raises(OSError, match="a web page came instead"):
        datasets.load("nltcs")


@needs_shared
def test_the_checksums_are_those_of_the_data():
    for name, checksum in datasets._checksums().items():
        assert hashlib.sha256(gzip.decompress((SHARED / "data" / f"{name}.gz").read_bytes())).hexdigest() == checksum
    assert len(datasets._checksums()) == 3 * len(datasets.NAMES) == 60


def own_files(folder, content, monkeypatch):
    monkeypatch.setenv("JSPN_DATA", str(folder))
    for split in datasets.Splits._fields:
        (folder / f"own.{split}.data").write_bytes(content)


@pytest.mark.parametrize(
    "content",
    [b"0,1\n1,1", b"\xef\xbb\xbf0,1\r1,1\r", b"\n0, 1\n \n,\n 1 ,1\n\n", b"0,1,\n1,1,\n", b'"0","1"\n"1","1"\n'],
)
def test_untidy_files_give_the_same_rows(content, tmp_path, monkeypatch):
    own_files(tmp_path, content, monkeypatch)
    train = datasets.load("own").train
    assert (train.tolist(), train.dtype) == ([[0, 1], [1, 1]], "int8")


@pytest.mark.parametrize("row", [b"0", b"0,1,1", b",1", b"0,2", b"0,-1", b"0,0.5", b"a,b", b"0,\xff", b"#0,1"])
def test_a_wrong_row_is_named_by_its_line(row, tmp_path, monkeypatch):
    own_files(tmp_path, b"0,1\n\n" + row + b"\n" + TEXT, monkeypatch)
    with pytest.raises(jspn.FormatError, match="own.train.data, line 3: "):
        datasets.load("own")


def test_an_empty_file_is_refused(tmp_path, monkeypatch):
    own_files(tmp_path, b"\n", monkeypatch)
    with pytest.raises(jspn.FormatError, match="no rows"):
        datasets.load("own")


def test_a_cached_file_is_downloaded_again_only_if_it_is_damaged(tmp_path, monkeypatch):
    for folder in "cache", "nltcs":
        (tmp_path / folder).mkdir()
    for name in FILES[1:]:
        (tmp_path / "cache" / name).write_bytes(TEXT)  # the server does not have these
    (tmp_path / "cache" / FILES[0]).write_bytes(TEXT[:4])
    (tmp_path / "nltcs" / FILES[0]).write_bytes(TEXT)
    monkeypatch.setattr(datasets, "_checksums", lambda: dict.fromkeys(FILES, hashlib.sha256(TEXT).hexdigest()))
    with serving(tmp_path, "_SOURCE", monkeypatch):
        assert [split.tolist() for split in datasets.load("nltcs")] == [[[0, 1], [1, 1]]] * 3
    assert {path.name for path in (tmp_path / "cache").iterdir()} == set(FILES)


def test_the_lacking_file_of_a_data_set_of_your_own_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("JSPN_DATA", str(tmp_path))
    for split in "train", "test":
        (tmp_path / f"own.{split}.data").write_bytes(TEXT)
    with pytest.raises(jspn.DataError, match=r"but no own\.valid\.data$"):
        datasets.load("own")
