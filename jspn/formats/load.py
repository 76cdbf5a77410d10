"""Tells formats apart by their content."""

import re
from collections.abc import Sequence
from pathlib import Path

from jspn.errors import FormatError
from jspn.formats import bif, cnf, deeprob, libra, native, nnf, psdd, sdd, spflow, uai, zhao
from jspn.formats.native_bytes import MAGIC
from jspn.formats.text import Source
from jspn.formats.uai_order import TableOrder
from jspn.model.params import Model
from jspn.networks.compilation import compiled_network
from jspn.settings import require_count
from jspn.storage.contents import PathLike, read_bytes
from jspn.storage.text_encoding import decode_text

PICKLE = re.compile(rb"\x80[\x02-\x05]")  # it starts with its protocol


def load(
    path: PathLike,
    *,
    columns: Sequence[str] | None = None,
    vtree: PathLike | None = None,
    num_variables: int | None = None,
    drop_zeros: bool = True,
    encoding: str | None = None,
    table_order: TableOrder | None = None,
) -> Model:
    """Reads a model file, or a circuit from another tool. No text in it is run as code.

    The formats are jspn's own, Zhao text, SPFlow equations and ref-graphs, DeeProb-kit JSON, PSDD,
    SDD, JPC, Libra arithmetic circuits, single-file SPNs and ID-SPN folders; networks
    in BIF and UAI; and formulas as the ``.nnf`` of c2d or d4, or as DIMACS ``.cnf``. Any may be gzipped.

    Args:
        path: A file, or an ID-SPN folder.
        columns: The order of the variables, for an SPFlow file that names them.
        vtree: The vtree of an SDD, if it is not the ``.vtree`` of the same name beside it.
        num_variables: Of a formula. A file of d4 does not say.
        drop_zeros: Of a network, as in `bayesian_network`.
        encoding: The codec of a text file that is not UTF-8, such as ``"cp1252"``. It also holds for an SDD's vtree.
        table_order: Whose order the entries of a UAI file's tables are in: ``"uai"`` for the competitions',
            ``"pyagrum"`` or ``"pgmpy"``. An error asks for it if the file does not show it.

    >>> _ = (folder / "coin.txt").write_text("Bernoulli(V0|p=0.25)")
    >>> print(f"{np.exp(jspn.log_prob(*jspn.load(folder / 'coin.txt'), [1])):.2f}")
    0.25
    """
    if num_variables is not None:
        require_count(1, num_variables=num_variables)
    path = Path(path)
    if path.is_dir():
        source = libra.open_member(path, "spac.m", Source(path, "", encoding))
    elif (data := read_bytes(path)).startswith(MAGIC[:5]):
        return native.read_model(path, data)[0]
    elif PICKLE.match(data):
        raise FormatError(f"{path} is a pickle, not a model file; if you trust it, open it with pickle.load or joblib")
    else:
        source = Source(path, decode_text(path, data, encoding), encoding)
    if path.name.removesuffix(".gz").endswith(".sdd") or re.match(r"(?:\s*+c.*+)*+\s*+sdd\s", source.text):
        return sdd.read(source, path, vtree)
    if bif.START.match(source.text):
        return compiled_network(bif.read(source), drop_zeros, f"the network of {path}")
    if uai.START.match(source.text):
        return compiled_network(uai.read(source, table_order), drop_zeros, f"the network of {path}")
    for formula_format in (nnf, cnf):
        if formula_format.START.match(source.text):
            formula: Model = formula_format.read(source, num_variables)
            return formula
    model = _read_text(source, path if path.is_dir() else path.parent, columns)
    source.require_few_values(sum(variable.size or 0 for variable in model.circuit.variables))
    return model


def _read_text(source: Source, folder: Path, columns: Sequence[str] | None) -> Model:
    head = source.text.lstrip()[:100_000]
    if head.startswith("##NODES##"):
        return zhao.read(source)
    if head.startswith("<") and re.search(r"<(BIF|NETWORK)\b", head, re.I):
        raise source.error("this is XMLBIF, which jspn does not read; save the network as plain BIF, as pgmpy can")
    if head.startswith("{"):
        return deeprob.read(source)
    if re.match(r"spac\s", head):
        return libra.read_folder(source, folder)
    if re.match(r"\(\s*+\d[\d \t]*+(\)|\Z)", head):
        return libra.read(source)
    if re.match(r"(c|psdd|jpc|[LTICBG])(\s|\Z)", head):
        return psdd.read(source)
    if re.match(r"\(|(\w++\s++)?\w++\(", head):
        return spflow.read(source, columns)
    raise source.error("this is no circuit format that jspn reads" if head else "the file is empty")
