"""The Twenty Datasets of density estimation, scikit-learn's digits, and Fashion-MNIST.

The Twenty Datasets were prepared by Lowd and Davis (ICDM 2010) and by Van Haaren and Davis (AAAI 2012), and
Fashion-MNIST by Xiao, Rasul and Vollgraf (2017).
"""

import hashlib
import json
import logging
import os
import re
from importlib import resources
from operator import length_hint
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jspn.errors import DataError, FormatError
from jspn.storage.contents import read_bytes

__all__ = ["NAMES", "Splits", "load"]

NAMES = (
    *("nltcs", "msnbc", "kdd", "plants", "baudio", "jester", "bnetflix", "accidents", "tretail", "pumsb_star"),
    *("dna", "kosarek", "msweb", "book", "tmovie", "cwebkb", "cr52", "c20ng", "bbc", "ad"),
)
_SOURCE = "https://raw.githubusercontent.com/arranger1044/DEBD/850908666388f1b1c766a304b37dae14613f1e51/datasets"
_FASHION_SOURCE = "http://fashion-mnist.s3-website.eu-central-1.amazonaws.com"
_FASHION_DEBIAN = Path("/usr/share/datasets/fashion-mnist")
_FASHION_CHECKSUMS = {  # of the unpacked bytes, since copies are packed differently
    "train-images-idx3-ubyte": "c59f468a2f672dc815687fe0f83887768d799fd8a3f3276145d20f83aa44d888",
    "t10k-images-idx3-ubyte": "5b4141f0afbad91edebe8549f8fcffe087ea10ca49f1dbef5c9a5cd8815ce37b",
}
_FASHION_VALID = 3000  # the last of the training images


class Splits(NamedTuple):
    """Three arrays of shape (rows, variables): 0 and 1 as int8, or for Fashion-MNIST 0 to 255 as uint8.

    >>> jspn.datasets.load("digits").valid.shape
    (270, 64)
    """

    train: np.ndarray
    valid: np.ndarray
    test: np.ndarray


def load(name: str) -> Splits:
    """One of the twenty `NAMES`; ``"digits"``, which needs no network; or ``"fashion_mnist"``.

    Files are taken from the folder ``$JSPN_DATA`` if they are there, as ``NAME.SPLIT.data``: lines of 0 and 1
    with commas between, gzipped or not. Otherwise they are downloaded once, checked, and kept in the user's cache.
    Fashion-MNIST's files have their publisher's names, and Debian's ``dataset-fashion-mnist`` serves too.

    >>> [split.shape for split in jspn.datasets.load("digits")]
    [(1257, 64), (270, 64), (270, 64)]
    """
    if name == "digits":
        return _digits()
    if name == "fashion_mnist":
        train, test = map(_fashion_images, _FASHION_CHECKSUMS)
        return Splits(train[:-_FASHION_VALID], train[-_FASHION_VALID:], test)
    files = [f"{name}.{split}.data" for split in Splits._fields]
    lacking = [file for file in files if _local(file) is None]
    if name not in NAMES and 0 < len(lacking) < len(files):
        raise DataError(f"the folder {os.environ['JSPN_DATA']} has a part of {name!r}, but no {' or '.join(lacking)}")
    if name not in NAMES and lacking:
        raise DataError(f"there is no data set {name!r}; choose from digits, fashion_mnist, {', '.join(NAMES)}")
    return Splits(*(_read(_local(file) or _download(name, file)) for file in files))


def _digits() -> Splits:
    """8 × 8 images, with a pixel on from half intensity, in a fixed 70/15/15 split."""
    from sklearn.datasets import load_digits

    pixels = (load_digits().data >= 8).astype(np.int8)
    return Splits(*np.split(pixels[np.random.RandomState(0).permutation(len(pixels))], [1257, 1527]))


def _fashion_images(file: str) -> np.ndarray:
    packed = _FASHION_DEBIAN / f"{file}.gz"
    own = _local(file) or (packed if packed.is_file() else None)
    advice = "Fetch it into a folder, and set JSPN_DATA to that; or install Debian's dataset-fashion-mnist."
    path = own or _retrieve(f"{_FASHION_SOURCE}/{file}.gz", f"fashion-{file}.packed", None, advice)
    try:
        data = read_bytes(path)
        if hashlib.sha256(data).hexdigest() != _FASHION_CHECKSUMS[file]:
            raise FormatError(f"{path} is not Fashion-MNIST's {file}: it does not match its checksum")
    except FormatError as error:
        if own is not None:
            raise
        path.unlink()
        raise FormatError(f"{error}. The download was discarded; try again") from None
    return np.frombuffer(data, np.uint8, offset=16).reshape(-1, 28 * 28).copy()


def _local(file: str) -> Path | None:
    folder = os.environ.get("JSPN_DATA")
    paths = [Path(folder).expanduser() / each for each in (file, f"{file}.gz")] if folder else []
    return next(filter(Path.is_file, paths), None)


def _checksums() -> dict[str, str]:
    return json.loads((resources.files("jspn") / "datasets.json").read_text())


def _download(name: str, file: str) -> Path:
    advice = (
        f"Fetch {name}.train.data, {name}.valid.data and {name}.test.data from there into a folder, and set "
        "JSPN_DATA to it. 'digits' needs no network."
    )
    return _retrieve(f"{_SOURCE}/{name}/{file}", file, _checksums()[file], advice)


def _retrieve(url: str, file: str, checksum: str | None, advice: str) -> Path:
    """The file in the user's cache. It is downloaded unless it is there and has the checksum."""
    import pooch

    def download(url: str, target: str, _: None) -> None:
        """Raises only `OSError`, so that a failed download is not mistaken for a wrong checksum."""
        try:
            pooch.HTTPDownloader()(url, target, None)
        except (OSError, ValueError) as error:  # a proxy that is set wrongly gives either
            cause = re.sub(r"[^\s/@']+@", "", f"{type(error).__name__}: {error}")  # without a proxy's password
            raise OSError(f"could not download {url} ({cause}). {advice}") from None
        if re.match(rb"\s*<(!doctype|html)", Path(target).read_bytes(), re.I):
            raise OSError(f"could not download {url}: a web page came instead, as from a proxy or a login. {advice}")

    logger = pooch.get_logger()
    level = logger.level
    logger.setLevel(logging.WARNING)  # pooch would advise the user on how to call it
    try:
        return Path(pooch.retrieve(url, checksum, file, pooch.os_cache("jspn"), downloader=download))
    except ValueError:
        raise FormatError(f"{url} did not match its checksum, and was discarded; try again") from None
    finally:
        logger.setLevel(level)


def _read(path: Path) -> np.ndarray:
    """The rows of 0 and 1 in a file. Blank lines, quotation marks and commas at the end of a line are passed over."""
    lines = [line.rstrip(", \t") for line in read_bytes(path).decode("utf-8-sig", "replace").splitlines()]
    if not any(lines):
        raise FormatError(f"{path}, line 1: the file has no rows")
    unread = iter(lines)
    try:
        rows = np.loadtxt(unread, np.int8, comments=None, delimiter=",", quotechar='"', ndmin=2)
    except ValueError:
        line = len(lines) - length_hint(unread)
    else:
        is_binary = ((rows == 0) | (rows == 1)).all(axis=1)
        if is_binary.all():
            return rows
        line = [number for number, text in enumerate(lines, 1) if text][is_binary.argmin()]
    raise FormatError(f"{path}, line {line}: every row needs the same number of cells, each 0 or 1; is it truncated?")
