"""Writes circuits for other tools."""

import warnings
from pathlib import Path

from jspn.door.asking import check
from jspn.errors import FormatError, StructureError
from jspn.formats import bif, deeprob, graphviz, spflow, uai, zhao
from jspn.formats.unbinned import unbinned
from jspn.model.circuit import Circuit
from jspn.model.inspect import Nodes
from jspn.model.params import Model, Params
from jspn.model.sharing.untying import untied
from jspn.networks.network import Network
from jspn.queries.normalization import normalize
from jspn.storage.contents import PathLike
from jspn.storage.replacing import replacing
from jspn.variables.differences import Differences

WRITERS = {"zhao": zhao.write, "spflow": spflow.write, "deeprob": deeprob.write, "graphviz": graphviz.write}
NETWORK_WRITERS = {"bif": bif.write, "uai": uai.write}
NORMALIZED = {"spflow": spflow, "deeprob": deeprob}  # these tools take only normalised weights, and have no ties
ENDINGS = {
    ".txt": "zhao",
    ".zhao": "zhao",
    ".eq": "spflow",
    ".spflow": "spflow",
    ".json": "deeprob",
    ".dot": "graphviz",
    ".gv": "graphviz",
    ".bif": "bif",
    ".uai": "uai",
}


def format_of(path: PathLike) -> str | None:
    name = Path(path).name.lower().removesuffix(".gz")
    return next((format for ending, format in ENDINGS.items() if name.endswith(ending)), None)


def export(path: PathLike, circuit: Circuit, params: Params, format: str | None = None) -> None:
    """Writes a model for another tool. Names and labels are kept by `save`, and by BIF.

    Args:
        path: It is replaced atomically, and only if the format can hold the model.
        circuit: The structure.
        params: SPFlow and DeeProb-kit get them normalised, as those tools require.
        format: ``"zhao"``, ``"spflow"``, ``"deeprob"`` or ``"graphviz"``; or for a network ``"bif"`` or ``"uai"``.
            By default it follows from the ending: ``.txt``, ``.eq``, ``.json``, ``.dot``, ``.bif`` or ``.uai``.

    Raises:
        FormatError: If the format cannot hold the model. None holds a difference in the place of a column.

    >>> jspn.export(folder / "coin.eq", *jspn.build(jspn.Bernoulli(0, 0.5)))
    >>> (folder / "coin.eq").read_text()
    'Bernoulli(V0|p=0.5)\\n'
    """
    check(circuit, params)
    format = format or format_of(path)
    if format in NETWORK_WRITERS:
        return _export_network(path, Model(circuit, params), format)
    if format not in WRITERS:
        formats = ", ".join([*WRITERS, *NETWORK_WRITERS])
        raise FormatError(f"{path}: choose a format from {formats}, or an ending from {', '.join(ENDINGS)}")
    if format != "graphviz":  # a picture calls a difference by its own name
        _require_plain_columns(path, circuit)
    if format == "zhao" and any(each.codec.codebook and each.size is None for each in circuit.variables):
        warnings.warn("Zhao's format has no histograms, so each bin of a column becomes a Gaussian", stacklevel=2)
    if circuit.schema.codebooks and format != "graphviz":
        circuit, params = unbinned(Model(circuit, params), circuit.schema.has_codebook, as_gaussians=format == "zhao")
    try:
        if format in NORMALIZED:
            NORMALIZED[format].require_size(Nodes(circuit, params))
            circuit, params = untied(circuit, params)
            params = normalize(circuit, params)
        nodes = Nodes(circuit, params)
        with replacing(path) as stream:
            stream.writelines(text.encode() for text in WRITERS[format](nodes))
    except FormatError as error:
        raise type(error)(f"{path}: {error}") from None


def _require_plain_columns(path: PathLike, circuit: Circuit) -> None:
    """Another tool would take a difference for the column that it replaces, and no circuit has that column itself."""
    if differences := list(Differences.of(circuit.variables).at.values()):
        held = ", and ".join(f"{each.name} in the place of {each.replaced!r}" for each in differences)
        raise FormatError(
            f"{path}: the model has {held}, which only a .jspn file can say. To export a model of the columns "
            "themselves, learn it with relations='functions', or from a shell with --no-relations"
        )


def _export_network(path: PathLike, model: Model, format: str) -> None:
    try:
        network = Network.of(*model)
        with replacing(path) as stream:
            stream.writelines(text.encode() for text in NETWORK_WRITERS[format](network))
    except (FormatError, StructureError) as error:
        raise FormatError(f"{path}: {error}") from None
