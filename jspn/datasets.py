"""The Twenty Datasets of density estimation, and scikit-learn's digits.

The Twenty Datasets were prepared by Lowd and Davis (ICDM 2010) and by Van Haaren and Davis (AAAI 2012).
"""

import json
import os
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jspn.errors import DataError, FormatError
from jspn.tables.files import read_bytes
from jspn.tables.read_table import read_table

__all__ = ["NAMES", "Splits", "load"]

NAMES = (
    *("nltcs", "msnbc", "kdd", "plants", "baudio", "jester", "bnetflix", "accidents", "tretail", "pumsb_star"),
    *("dna", "kosarek", "msweb", "book", "tmovie", "cwebkb", "cr52", "c20ng", "bbc", "ad"),
)
_SOURCE = "https://raw.githubusercontent.com/arranger1044/DEBD/850908666388f1b1c766a304b37dae14613f1e51/datasets"


class Splits(NamedTuple):
    """Three arrays of 0 and 1, each of shape (rows, variables) and type int8.

    >>> jspn.datasets.load("digits").valid.shape
    (270, 64)
    """

    train: np.ndarray
    valid: np.ndarray
    test: np.ndarray


def load(name: str) -> Splits:
    """One of the twenty `NAMES`, or ``"digits"``, which needs no network.

    Files are taken from the folder ``$JSPN_DATA`` if they are there, as ``NAME.SPLIT.data``,
    gzipped or not. Otherwise they are downloaded once, checked, and kept in the user's cache.

    >>> [split.shape for split in jspn.datasets.load("digits")]
    [(1257, 64), (270, 64), (270, 64)]
    """
    if name == "digits":
        return _digits()
    files = [f"{name}.{split}.data" for split in Splits._fields]
    if name not in NAMES and not all(map(_local, files)):
        raise DataError(f"there is no data set {name!r}; choose from digits, {', '.join(NAMES)}")
    return Splits(*(_read(_local(file) or _download(name, file)) for file in files))


def _digits() -> Splits:
    """8 × 8 images, with a pixel on from half intensity, in a fixed 70/15/15 split."""
    from sklearn.datasets import load_digits

    pixels = (load_digits().data >= 8).astype(np.int8)
    return Splits(*np.split(pixels[np.random.RandomState(0).permutation(len(pixels))], [1257, 1527]))


def _local(file: str) -> Path | None:
    folder = os.environ.get("JSPN_DATA")
    paths = [Path(folder).expanduser() / each for each in (file, f"{file}.gz")] if folder else []
    return next(filter(Path.is_file, paths), None)


def _checksums() -> dict[str, str]:
    return json.loads((resources.files("jspn") / "datasets.json").read_text())


def _download(name: str, file: str) -> Path:
    import pooch

    url = f"{_SOURCE}/{name}/{file}"
    try:
        return Path(pooch.retrieve(url, f"sha256:{_checksums()[file]}", file, pooch.os_cache("jspn")))
    except ValueError:
        raise FormatError(f"{url} did not match its checksum, and was discarded; try again") from None
    except OSError as error:
        raise OSError(
            f"could not download {url} ({type(error).__name__}). Fetch {name}.train.data, {name}.valid.data and "
            f"{name}.test.data from there into a folder, and set JSPN_DATA to it. 'digits' needs no network."
        ) from None


def _read(path: Path) -> np.ndarray:
    """Files of single digits are sliced as bytes; anything else goes through `read_table`."""
    data = read_bytes(path)
    width = data.find(b"\n") + 1
    if width and not width % 2 and not len(data) % width:
        text = np.frombuffer(data, np.uint8).reshape(-1, width)
        cells = text[:, ::2] - ord("0")
        if cells.max() <= 1 and (text[:, 1:-1:2] == ord(",")).all() and (text[:, -1] == ord("\n")).all():
            return cells.astype(np.int8)
    table = read_table(path, header=False, delimiter=",")
    for index, column in enumerate(table.columns):
        bad = [cell.strip() not in ("0", "1") for cell in column.cells]
        if any(bad) and table.lines is not None:
            raise FormatError(
                f"{path}, line {table.lines[bad.index(True)]}: column {index} is not 0 or 1; is the file truncated?"
            )
    return np.asarray(table, np.int8)
