"""Opens the model that a command names."""

from argparse import Namespace

from jspn.errors import message_of
from jspn.formats.load import load
from jspn.model.params import Model
from jspn.storage.text_encoding import UndecodableError


def model_of(arguments: Namespace) -> Model:
    """``--encoding`` is that of the table if the command has one, and otherwise that of the model."""
    has_table = getattr(arguments, "table", None) is not None
    encoding = arguments.model_encoding or (None if has_table else arguments.encoding)
    try:
        return load(arguments.model, encoding=encoding, table_order=arguments.table_order)
    except UndecodableError as error:
        flag = "--model-encoding" if has_table else "--encoding"
        raise UndecodableError(message_of(error, {"encoding": flag})) from None
